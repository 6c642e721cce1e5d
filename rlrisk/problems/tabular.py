"""The simulator of a tabular model. The state is its number; by default a pair has its own weight.

ints:  states, pairs, outcomes, first_pair..., first_outcome..., next_state..., any blocks...
reals: cumulative probability within each pair..., reward..., each named cost..., any feature
       values..., cumulative start probability...
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import kernel
from rlrisk.compiled.random import Stream, uniform
from rlrisk.errors import listing
from rlrisk.problems.model import TabularModel
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator import (
    ACTION_FEATURES,
    FIXED,
    RESET,
    STATE_FEATURES,
    STEP,
    Regime,
    Simulator,
)

FIRST_PAIR = 3
SHORT = 12
MOST_NAMED = 4


@kernel()
def _first_above(cumulative: Floats, low: int, high: int, draw: float) -> int:
    """The first place in low..high whose cumulative probability exceeds the draw, or else high."""
    while high - low > SHORT:
        middle = (low + high) >> 1
        if cumulative[middle] > draw:
            high = middle
        else:
            low = middle + 1
    # Counting needs no branch that depends on the draw, which the processor could not predict.
    passed = 0
    for place in range(low, high):
        passed += cumulative[np.uint64(place)] <= draw
    return low + passed


@kernel(RESET)
def _reset(reals: Floats, ints: Ints, state: Floats, stream: Stream) -> None:
    first = len(reals) - ints[0]
    state[0] = _first_above(reals, first, first + ints[0] - 1, uniform(stream)) - first


@kernel(STEP)
def _step(
    reals: Floats, ints: Ints, state: Floats, action: Ints, stream: Stream, signals: Floats
) -> bool:
    first_outcome = FIRST_PAIR + ints[0] + 1
    entry = first_outcome + ints[FIRST_PAIR + int(state[0])] + action[0]
    outcome = _first_above(reals, ints[entry], ints[entry + 1] - 1, uniform(stream))
    following = ints[first_outcome + ints[1] + 1 + outcome]
    state[0] = following
    for signal in range(len(signals)):
        signals[signal] = reals[(1 + signal) * ints[2] + outcome]
    return ints[FIRST_PAIR + following] == ints[FIRST_PAIR + following + 1]


@kernel(ACTION_FEATURES)
def _action_features(
    reals: Floats, ints: Ints, state: Floats, blocks: Ints, values: Floats
) -> None:
    first, end = ints[FIRST_PAIR + int(state[0])], ints[FIRST_PAIR + int(state[0]) + 1]
    for slot in range(len(blocks)):
        blocks[slot] = first + slot if first + slot < end else -1
        values[slot, 0] = 1.0


@kernel(ACTION_FEATURES)
def _listed_features(
    reals: Floats, ints: Ints, state: Floats, blocks: Ints, values: Floats
) -> None:
    first, end = ints[FIRST_PAIR + int(state[0])], ints[FIRST_PAIR + int(state[0]) + 1]
    for slot in range(len(blocks)):
        pair = min(first + slot, end - 1)
        blocks[slot] = ints[len(ints) - ints[1] + pair] if first + slot < end else -1
        values[slot, 0] = reals[len(reals) - ints[0] - ints[1] + pair]


@kernel(STATE_FEATURES)
def _state_features(reals: Floats, ints: Ints, state: Floats, values: Floats) -> int:
    values[0] = 1.0
    return int(state[0])


def _constants(model: TabularModel) -> tuple[Floats, Ints]:
    running = np.cumsum(model.probability)
    before_pair = np.r_[0.0, running][model.first_outcome[:-1]]
    probs, start = running - before_pair[model.outcome_pair], np.cumsum(model.start)
    sizes = [len(model.states), model.pairs, len(model.reward)]
    blocks, values = model.pair_features or (np.empty(0, np.int64), np.empty(0))
    ints = np.r_[sizes, model.first_pair, model.first_outcome, model.next_state, blocks]
    reals = [probs, model.reward, *model.costs.values(), values, start / start[-1]]
    return np.concatenate(reals), ints.astype(np.int64)


def _described(model: TabularModel) -> str:
    def counted(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'s' * (count != 1)}"

    def named(states: Sequence[int], noun: str) -> str:
        if len(states) > MOST_NAMED:
            return counted(len(states), noun)
        names = listing(f"'{model.states[state]}'" for state in states)
        return f"{noun}{'s' * (len(states) > 1)} {names}" if states else f"no {noun}"

    ends = [end for end in np.flatnonzero(model.terminal).tolist() if end not in model.dead_ends]
    parts = [
        f"{counted(len(model.states), 'state')}, {counted(len(model.actions), 'action')}, "
        f"{counted(model.pairs, 'legal pair')}",
        named(np.flatnonzero(model.start).tolist(), "start state"),
        named(ends, "terminal state"),
        *[named(sorted(model.dead_ends), "dead end")] * bool(model.dead_ends),
        "rewards to maximise" if model.sign > 0 else "costs to minimise",
        *[f"named costs: {listing(model.costs)}"] * bool(model.costs),
    ]
    return f"{model.source}: {'; '.join(parts)}"


def tabular_problem(model: TabularModel) -> Problem:
    (reals, ints), weights = _constants(model), model.pairs
    if model.pair_features:
        blocks = model.pair_features[0]
        weights = int(blocks[blocks < FIXED].max()) + 1
    simulator = Simulator(
        _reset,
        _step,
        _listed_features if model.pair_features else _action_features,
        _state_features,
        reals=reals,
        ints=ints,
        state_size=1,
        heads=1,
        slots=int(model.action_counts.max()),
        policy_shape=(weights, 1),
        critic_shape=(len(model.states), 1),
        signals=("reward", *model.costs),
        can_end=int(model.terminal.sum()) > len(model.dead_ends),
        state_of_parameter=None if model.pair_features else model.pair_state,
        earlier=tuple(Regime(until, *_constants(form)) for until, form in model.earlier),
    )

    def encode_state(name: Any) -> Floats:
        return np.array([float(model.acting_state(str(name)))])

    def action_names(state: Floats) -> list[str]:
        first, end = model.first_pair[int(state[0]) : int(state[0]) + 2]
        return [model.actions[action] for action in model.pair_action[first:end]]

    return Problem(
        simulator, model.sign, encode_state, action_names, model, description=_described(model)
    )
