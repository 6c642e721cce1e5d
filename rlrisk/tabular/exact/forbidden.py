"""Actions that a huge penalty marks as forbidden, as a reward of −∞ would.

Left in, such an action could be taken once in 1e12 steps, or always for its variance of 0.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import reachable, state_graph

# A penalty is this many times as large as every other amount of its kind.
PENALTY = 1e5
# It forbids an action only if its expectation is this many times as large. Else it is a rare risk.
EXPECTED_PENALTY = 1e3


def allowed_pairs(
    model: TabularModel, criterion: Criterion, constraints: Mapping[str, float]
) -> Bools | None:
    """[stage, pair], or None if nothing is forbidden. Penalties that cannot be avoided are not.

    A state with no way round a penalty keeps all its actions, and those that lead to it go.
    """
    kinds = [(model.reward, -1, 0), *((model.costs[key], 1, at) for key, at in constraints.items())]
    allowed, taken = None, np.zeros(len(model.reward))
    for amounts, sign, level in kinds:
        for penalties in _penalties(amounts, sign, abs(level)):
            if (found := _avoiding(model, criterion, np.maximum(taken, penalties))) is not None:
                allowed, taken = found, np.maximum(taken, penalties)
                break
    return None if allowed is None or allowed.all() else allowed


def _penalties(amounts: Floats, sign: int, level: float) -> Iterator[Floats]:
    """For each wide gap in the losses, lowest first, those above it in units of what forbids."""
    lowest, highest = sorted((sign * amounts.min(), sign * amounts.max()))
    if highest < PENALTY * (least := max(-lowest, level)):
        return
    losses = sign * amounts
    sizes = np.unique(np.r_[least, losses[losses > least]])
    for ordinary in sizes[:-1][(sizes[:-1] > 0) & (sizes[1:] >= PENALTY * sizes[:-1])]:
        yield np.where(losses > ordinary, losses / (EXPECTED_PENALTY * ordinary), 0.0)


def _avoiding(model: TabularModel, criterion: Criterion, penalties: Floats) -> Bools | None:
    """The pairs that keep clear of the penalties, or None if the start cannot."""
    own, size = model.expected(penalties), len(model.states)
    ahead: Floats = np.zeros(size)

    def look_back(ahead: Floats) -> tuple[Bools, Floats]:
        """The clear pairs, and the least penalty of each state that has none."""
        risks, least = own + criterion.gamma * (model.transitions @ ahead), np.zeros(size)
        least[~model.terminal] = np.minimum.reduceat(risks, model.first_pair[:-1][~model.terminal])
        return risks < 1, least * (least >= 1)

    rows = []
    if criterion.staged:
        for _ in range(criterion.horizon):
            clear, ahead = look_back(ahead)
            rows.append(clear | (ahead > 0)[model.pair_state])
    else:
        while True:
            clear, found = look_back(ahead)
            if criterion.must_end:
                moves = state_graph(
                    model, (clear | (found > 0)[model.pair_state])[model.outcome_pair]
                )
                found[~reachable(moves.T.tocsr(), model.terminal)] = penalties.max()
            if not (new := (found > 0) & (ahead == 0)).any():
                break
            ahead[new] = found[new]
        rows.append(clear | (ahead > 0)[model.pair_state])
    return None if model.start @ ahead >= 1 else np.stack(rows[::-1])


def with_pairs(model: TabularModel, kept: Bools) -> TabularModel:
    """The model with only the `kept` pairs, in their order."""
    outcomes = kept[model.outcome_pair]
    return replace(
        model,
        first_pair=np.r_[0, np.cumsum(kept)][model.first_pair],
        pair_action=model.pair_action[kept],
        first_outcome=np.r_[0, np.cumsum(np.diff(model.first_outcome)[kept])],
        next_state=model.next_state[outcomes],
        probability=model.probability[outcomes],
        reward=model.reward[outcomes],
        costs={name: cost[outcomes] for name, cost in model.costs.items()},
        pair_features=None,
    )
