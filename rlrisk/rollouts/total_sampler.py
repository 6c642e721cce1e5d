"""A table policy that sees the total so far, sampled in a compiled loop."""

from functools import cache, partial
from typing import Any

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import (
    FLOAT,
    FLOATS,
    FLOATS_2D,
    FLOATS_3D,
    INT,
    INTS,
    Kernel,
    kernel,
    specialised,
)
from rlrisk.compiled.random import start_streams, uniform
from rlrisk.compiled.threads import shares, together
from rlrisk.errors import RlriskError
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.simulator import Simulator
from rlrisk.rollouts.batches import Totals, Transitions
from rlrisk.rollouts.compiled_sampler import LOTS
from rlrisk.rollouts.sampler import BATCH_BYTES, Sampler

# `_loop_for` gives these their values.
reset: Any = None
step: Any = None


@kernel()
def _nearest(totals: Floats, low: int, high: int, total: float) -> int:
    """`TotalTable.row`, among the rows from low to high."""
    while low < high:
        middle = (low + high) >> 1
        if (totals[middle] + totals[middle + 1]) / 2 < total:
            low = middle + 1
        else:
            high = middle
    return low


@kernel()
def _drawn(probs: Floats, left: float) -> int:
    """The choice that a linear policy makes with this uniform number, if it is possible."""
    chosen = 0
    for choice in range(len(probs)):
        if probs[choice] > 0.0 and left >= 0.0:
            chosen = choice
        left -= probs[choice]
    return chosen


def _returns(
    reals: Floats,
    ints: Ints,
    first_row: Ints,
    totals: Floats,
    states: int,
    probs: Floats,
    gamma: float,
    seeds: Ints,
    step_weights: Floats,
    cost_signals: Ints,
    outcomes: Floats,
    costs: Floats,
    bounds: Ints,
    signal_totals: Floats,
) -> int:
    """Run lots of trajectories as `total_trajectories` does, on the same random streams."""
    world, chooser = np.zeros(1, np.uint64), np.zeros(1, np.uint64)
    state, action = np.zeros(1), np.zeros(1, np.int64)
    signal = np.zeros(signal_totals.shape[1] - 1)
    last_layer, steps = (len(first_row) - 1) // states - 1, 0
    for lot in range(len(signal_totals)):
        for number in range(bounds[lot], bounds[lot + 1]):
            policy, trajectory = divmod(number, outcomes.shape[1])
            start_streams(world, chooser, seeds[policy], trajectory)
            reset(reals, ints, state, world)
            total, discount = 0.0, 1.0
            for time, weight in enumerate(step_weights):
                place = min(time, last_layer) * states + int(state[0])
                row = _nearest(totals, first_row[place], first_row[place + 1] - 1, total)
                action[0] = _drawn(probs[policy, row], uniform(chooser))
                ended = step(reals, ints, state, action, world, signal)
                steps += 1
                total += discount * signal[0]
                discount *= gamma
                outcomes[policy, trajectory] += weight * signal[0]
                for k in range(len(signal)):
                    signal_totals[lot, k] += signal[k]
                for k in range(len(cost_signals)):
                    costs[k, policy, trajectory] += weight * signal[cost_signals[k]]
                if ended:
                    signal_totals[lot, -1] += 1.0
                    break
    return steps


@cache
def _loop_for(reset: Kernel, step: Kernel) -> Kernel:
    signature = INT(
        FLOATS,
        INTS,
        INTS,
        FLOATS,
        INT,
        FLOATS_3D,
        FLOAT,
        INTS,
        FLOATS,
        INTS,
        FLOATS_2D,
        FLOATS_3D,
        INTS,
        FLOATS_2D,
    )
    return specialised(_returns, signature, reset=reset, step=step)


class TotalSampler(Sampler):
    """Measures whole returns on a table's simulator. A learner explores with its own sampler."""

    policy: Any

    def __init__(self, simulator: Simulator, criterion: Criterion, policy: TotalPolicy) -> None:
        super().__init__(criterion, simulator.signals, simulator.can_end)
        self.simulator, self.policy = simulator, policy

    @property
    def largest_batch(self) -> int:
        return BATCH_BYTES // (8 * 16)

    def start_states(self, count: int, seed: int) -> Floats:
        raise _only_returns()

    def transitions(self, *_: Any, **__: Any) -> Transitions:
        raise _only_returns()

    def totals(
        self,
        thetas: Floats,
        seeds: Ints,
        trajectories: int,
        step_weights: Floats,
        states: Floats | None = None,
        draws: int = 0,
    ) -> Totals:
        """Each of `thetas` is a set of probabilities for the rows of the policy's present table."""
        if states is not None:
            raise _only_returns()
        simulator, table = self.simulator, self.policy.table
        sums = self._empty_sums(len(seeds), trajectories, draws)
        run = partial(
            _loop_for(simulator.reset, simulator.step),
            simulator.reals,
            simulator.ints,
            table.first_row,
            table.totals,
            table.states,
            np.ascontiguousarray(thetas).reshape(len(seeds), *table.probs.shape),
            self.criterion.gamma,
            seeds,
            step_weights,
            self.cost_signals,
            sums.values,
            sums.costs,
        )
        count = sums.values.size
        signals = np.zeros((min(LOTS, count), len(sums.signals)))
        bounds = np.arange(len(signals) + 1) * count // len(signals)
        ranges = shares(len(signals), count * len(step_weights))
        steps = sum(together([partial(run, bounds[a:], signals[a:b]) for a, b in ranges]))
        sums.signals[:] = signals.sum(0)
        return self._totals(sums, steps, step_weights)


def _only_returns() -> RlriskError:
    return RlriskError(
        "This method cannot train a table that sees the total so far. Use algorithm exact or "
        "actor-critic, use policy mlp, or remove policy.accumulated."
    )
