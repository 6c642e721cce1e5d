"""From settings to the method."""

from collections.abc import Callable

from rlrisk.algorithms.method import Method
from rlrisk.papers.finite_horizon.polynomial import PolynomialActor
from rlrisk.papers.finite_horizon.samw import MultiplicativeWeights
from rlrisk.papers.finite_horizon.tables import DeterministicActor, RandomisedActor
from rlrisk.runs.setup import Setup

_METHODS: dict[str, Callable[..., Method]] = {
    "aca": DeterministicActor,
    "dpafa": DeterministicActor,
    "rpafa": RandomisedActor,
    "p-aca": PolynomialActor,
    "samw": MultiplicativeWeights,
}


def make_method(setup: Setup) -> Method:
    config = setup.config
    return _METHODS[config.algorithm.name](
        config.algorithm, setup.sampler, config.steps, config.seed
    )
