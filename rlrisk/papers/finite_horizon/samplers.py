"""Samples that start from any stage and state.

Such a simulator keeps the state's number first in its state. If the state is longer, the stage
comes second, and zeros in the rest leave the simulator to fill them in.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba import types

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import (
    FLOAT,
    FLOATS,
    FLOATS_2D,
    FLOATS_3D,
    INT,
    INTS,
    INTS_2D,
    VOID,
    Kernel,
    KernelPointer,
    kernel,
)
from rlrisk.compiled.random import Stream, start_streams, uniform
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.criteria import Criterion
from rlrisk.papers.finite_horizon.action_spaces import ActionSpace, ContinuousActions, Play
from rlrisk.papers.finite_horizon.policies import StagedPolicy
from rlrisk.problems.simulator import RESET, STEP, Simulator
from rlrisk.rollouts.batches import Totals
from rlrisk.rollouts.compiled_sampler import CompiledSampler

_WORLD = (types.FunctionType(RESET), types.FunctionType(STEP), FLOATS, INTS, INT, INT)
_PLAY = (INT[:, :, ::1], FLOATS_3D)


@kernel()
def _place(state: Floats, stage: int, number: int) -> None:
    for k in range(len(state)):
        state[k] = number if k == 0 else stage if k == 1 else 0.0


@kernel()
def _draw(actions: Ints, probs: Floats, row: int, column: int, stream: Stream) -> int:
    left, choice = uniform(stream), 0
    for k in range(actions.shape[2] - 1):
        left -= probs[row, column, k]
        choice += left >= 0.0
    return actions[row, column, choice]


@kernel(VOID(*_WORLD, *_PLAY, INTS, INT, INT, INT, FLOAT, FLOATS_2D, FLOATS_2D), allocates=True)
def _sweep(
    reset: Kernel,
    step: Kernel,
    reals: Floats,
    ints: Ints,
    state_size: int,
    signal_count: int,
    actions: Ints,
    probs: Floats,
    acting: Ints,
    seed: int,
    passes: int,
    samples: int,
    rate: float,
    values: Floats,
    means: Floats,
) -> None:
    world, chooser = np.zeros(1, np.uint64), np.zeros(1, np.uint64)
    state, action, signals = np.zeros(state_size), np.zeros(1, np.int64), np.zeros(signal_count)
    count = 0
    for _ in range(passes):
        for stage in range(len(means) - 1, -1, -1):
            for number in acting:
                total = 0.0
                for _ in range(samples):
                    start_streams(world, chooser, seed, count)
                    count += 1
                    _place(state, stage, number)
                    action[0] = _draw(actions, probs, stage, number, chooser)
                    step(reals, ints, state, action, world, signals)
                    total += signals[0] + values[stage + 1, int(state[0])]
                means[stage, number] = total / samples
                values[stage, number] += rate * (total / samples - values[stage, number])


@kernel(INT(*_WORLD, *_PLAY, INT, INT, INTS_2D, *_PLAY, FLOATS_2D), allocates=True)
def _follow(
    reset: Kernel,
    step: Kernel,
    reals: Floats,
    ints: Ints,
    state_size: int,
    signal_count: int,
    actions: Ints,
    probs: Floats,
    stages: int,
    seed: int,
    starts: Ints,
    first_actions: Ints,
    first_probs: Floats,
    returns: Floats,
) -> int:
    """Policy p has the `stages` rows of `actions` from p × `stages`. Returns the steps taken."""
    world, chooser = np.zeros(1, np.uint64), np.zeros(1, np.uint64)
    state, action, signals = np.zeros(state_size), np.zeros(1, np.int64), np.zeros(signal_count)
    steps = 0
    for policy in range(len(returns)):
        for trajectory in range(returns.shape[1]):
            start_streams(world, chooser, seed, trajectory)
            first, total = 0, 0.0
            if len(starts):
                first = starts[trajectory, 0]
                _place(state, first, starts[trajectory, 1])
            else:
                reset(reals, ints, state, world)
            for stage in range(first, stages):
                if len(starts) and stage == first:
                    action[0] = _draw(first_actions, first_probs, 0, trajectory, chooser)
                else:
                    row = policy * stages + stage
                    action[0] = _draw(actions, probs, row, int(state[0]), chooser)
                ended = step(reals, ints, state, action, world, signals)
                total += signals[0]
                steps += 1
                if ended:
                    break
            returns[policy, trajectory] = total
    return steps


def _in_three_axes(play: Play) -> list[np.ndarray]:
    return [np.ascontiguousarray(part).reshape(-1, *part.shape[-2:]) for part in play]


@dataclass(frozen=True)
class Layout:
    """What a method may know of a problem besides its samples."""

    states: Sequence[str]
    places: Floats
    """Where each state lies on a line."""
    actions: ActionSpace
    rules_of_thumb: Callable[[], Floats] | None = None
    """A few policies that the problem suggests, as positions by policy, stage and state."""


class StagedSampler(CompiledSampler):
    """Calls with one seed meet the same random numbers, whatever is played."""

    def __init__(
        self, simulator: Simulator, criterion: Criterion, policy: LinearPolicy, layout: Layout
    ) -> None:
        super().__init__(simulator, criterion, policy)
        self.layout, self.acting = layout, np.flatnonzero(layout.actions.acting)
        self._world = (
            KernelPointer(simulator.reset),
            KernelPointer(simulator.step),
            simulator.reals,
            simulator.ints,
            simulator.state_size,
            len(simulator.signals),
        )

    def sweep(
        self, play: Play, values: Floats, seed: int, samples: int, rate: float, passes: int = 1
    ) -> Floats:
        """Equation 8, from the last stage to the first, each time on the mean of `samples`.

        `values` move at `rate`. Returns the last means of reward plus next value.
        """
        means = np.zeros_like(values[:-1])
        work = (self.acting, seed, passes, samples, rate, values, means)
        _sweep(*self._world, *_in_three_axes(play), *work)
        return means

    def returns(self, plays: Play, trajectories: int, seed: int) -> tuple[Floats, int]:
        """From the start, one row for each policy along the first axis; and the steps taken."""
        tables, stages = _in_three_axes(plays), self.criterion.stages
        returns = np.empty((len(tables[0]) // stages, trajectories))
        no_starts = np.empty((0, 2), np.int64)
        return returns, _follow(*self._world, *tables, stages, seed, no_starts, *tables, returns)

    def returns_after(self, first: Play, starts: Ints, play: Play, seed: int) -> tuple[Floats, int]:
        """From each (stage, state) of `starts`, taking its `first` action and then `play`."""
        returns = np.empty((1, len(starts)))
        steps = _follow(
            *(*self._world, *_in_three_axes(play), self.criterion.stages, seed),
            *(starts, *_in_three_axes(first), returns),
        )
        return returns[0], steps


class ContinuousSampler(StagedSampler):
    """Measures `actor` in the ordinary loop, on a simulator that reads its actions from `ints`.

    That loop's Boltzmann policy has a single action, and so nothing to decide or to save.
    """

    def __init__(
        self,
        simulator: Simulator,
        criterion: Criterion,
        policy: LinearPolicy,
        layout: Layout,
        actor: StagedPolicy,
    ) -> None:
        super().__init__(simulator, criterion, policy, layout)
        assert isinstance(layout.actions, ContinuousActions)
        self.actor, self.space = actor, layout.actions
        self._scripted = CompiledSampler(
            replace(simulator, ints=simulator.ints.copy()), criterion, policy
        )

    def rates(self) -> Floats:
        """The actor's actions by stage and state, in the user's units."""
        return self.space.values(self.actor.decisions)

    def totals(self, thetas: Floats, *arguments: Any, **options: Any) -> Totals:
        """`thetas` can only be the actor's own."""
        assert np.array_equal(thetas[0], self.actor.theta_array)
        script = self.space.nearest(self.actor.decisions).actions.ravel()
        self._scripted.simulator.ints[-len(script) :] = script
        return self._scripted.totals(self.policy.theta_array[None], *arguments, **options)
