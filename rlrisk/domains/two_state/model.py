"""The example of Les Cahiers du GERAD G-2003-51, Section 7: three actions and two named costs."""

from dataclasses import replace

import numpy as np

from rlrisk.domains.two_state.settings import TwoStateSettings
from rlrisk.problems.model import TabularModel

# One row a state and one column an action.
COST = -np.array([[50.0, 200, 10], [3, 500, 0]])
NAMED_COSTS = {
    "beta1": np.array([[20.0, 100, -8], [-3, 4, -10]]),
    "beta2": np.array([[10.0, -20, 22], [-19, 17, -15]]),
}
TO_STATE_0 = np.array([[0.9, 0.3, 0.5], [0.2, 0.6, 0.1]])
TO_STATE_0_AFTER_SWITCH = np.array([[0.5, 0.9, 0.5], [0.5, 0.1, 0.45]])


def build(settings: TwoStateSettings) -> TabularModel:
    if settings.switch is None:
        return _model(TO_STATE_0)
    earlier = ((settings.switch, _model(TO_STATE_0)),) if settings.switch else ()
    return replace(_model(TO_STATE_0_AFTER_SWITCH), earlier=earlier)


def _model(to_first: np.ndarray) -> TabularModel:
    return TabularModel.from_rows(
        "two-state",
        states=("0", "1"),
        actions=("0", "1", "2"),
        indices=np.array(list(np.ndindex(2, 3, 2))),
        probability=np.stack([to_first, 1 - to_first], axis=-1).ravel(),
        payoff=COST.repeat(2),
        sign=-1,
        costs={name: cost.repeat(2) for name, cost in NAMED_COSTS.items()},
    )
