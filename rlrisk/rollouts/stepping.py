"""The loop that steps many copies at once, with one call of the network a tick."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import (
    BOOL,
    BOOLS,
    BOOLS_2D,
    FLOAT,
    FLOATS,
    FLOATS_2D,
    INT,
    INTS,
    STREAM,
    kernel,
)
from rlrisk.compiled.random import Stream, start_streams
from rlrisk.errors import RlriskError
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.spaces import LARGEST
from rlrisk.problems.vector_env import VectorEnv

KEPT = "The last checkpoint is kept."


class Steps(NamedTuple):
    """Transitions of several trajectories. `seen` has the encoder's raw rows."""

    trajectory: Ints
    time: Ints
    signals: Floats
    seen: Floats
    masks: Bools
    actions: Any


class Ends(NamedTuple):
    trajectory: Ints
    seen: Floats
    terminal: Bools
    truncated: Bools
    states: Floats


@kernel(STREAM(STREAM, INTS, INTS, INTS), allocates=True)
def _start(choosers: Stream, rows: Ints, seeds: Ints, numbers: Ints) -> Stream:
    worlds = np.zeros(len(rows), np.uint64)
    for place, row in enumerate(rows):
        start_streams(worlds[place:], choosers[row:], seeds[place], numbers[place])
    return worlds


@kernel(BOOL(FLOATS_2D, INTS, FLOATS, FLOATS, FLOATS_2D))
def _look(observations: Floats, rows: Ints, low: Floats, high: Floats, seen: Floats) -> bool:
    """Copy the rows' observations, and say whether all lie in their spaces."""
    inside = True
    for place, row in enumerate(rows):
        for column in range(len(low)):
            value = seen[place, column] = observations[row, column]
            inside &= (value >= low[column]) & (value <= high[column])
    return inside


@kernel(BOOL(BOOLS_2D, BOOLS))
def _any_masked(masks: Bools, existing: Bools) -> bool:
    masked = False
    for row in range(len(masks)):
        for column in range(len(existing)):
            masked |= masks[row, column] != existing[column]
    return masked


@kernel(BOOL(FLOATS_2D))
def _all_finite(values: Floats) -> bool:
    finite = True
    for value in values.flat:
        finite &= bool(abs(value) < LARGEST)
    return finite


@kernel(INT(FLOATS_2D, BOOLS, BOOLS, BOOLS, FLOAT, INT, INTS, FLOATS))
def _advance(
    signals: Floats,
    terminal: Bools,
    truncated: Bools,
    waiting: Bools,
    gamma: float,
    length: int,
    time: Ints,
    accumulated: Floats,
) -> int:
    """Move each copy's time and reward on, and count those that are over."""
    over = 0
    for place in range(len(time)):
        if waiting[place]:
            continue
        accumulated[place] += signals[place, 0] * (1.0 if gamma == 1 else gamma ** time[place])
        time[place] += 1
        over += terminal[place] | truncated[place] | (time[place] >= length)
    return over


class Stepper:
    def __init__(
        self,
        copies: VectorEnv,
        policy: NetworkPolicy,
        criterion: Criterion,
        source: str,
        signals: tuple[str, ...],
    ) -> None:
        self.copies, self.policy, self.criterion = copies, policy, criterion
        self.source, self.signals = source, signals
        self.choosers = np.zeros(len(copies.masks), np.uint64)
        self.runs = 0
        """How often `run` has taken the copies, and so ended whatever episodes they were in."""

    def run(
        self,
        thetas: Floats,
        seeds: Ints,
        each: int,
        length: int,
        states: Floats | None = None,
        go_on: bool = False,
    ) -> Iterator[tuple[Steps, Ends | None]]:
        """`each` trajectories for every θ, handed to copies as they fall free.

        They set out from `states`, from a reset or, with `go_on`, from where the copies are.
        Under `average` an episode's end leads to a reset, which is no transition of its own.
        Nor is the step of a copy that is waiting for its episode.
        """
        copies, count, gamma = self.copies, len(seeds) * each, self.criterion.gamma
        outputs, self.runs = self.policy.acting(thetas), self.runs + 1

        def begin(rows: Ints, numbers: Ints) -> None:
            worlds = _start(self.choosers, rows, seeds[numbers // each], numbers % each)
            if not go_on:
                copies.reset(rows, worlds, None if states is None else states[numbers])

        rows = np.arange(min(len(self.choosers), count))
        trajectory, begun = rows.copy(), len(rows)
        time, accumulated = np.zeros(begun, np.int64), np.zeros(begun)
        nobody = np.zeros(begun, bool)
        if not go_on:
            copies.restart()
        begin(rows, trajectory)
        while len(rows):
            seen, masks = self.seen(rows, time, accumulated), copies.masks.take(rows, 0)
            actions = self.draw(outputs(seen, trajectory // each), seen, masks, rows)
            waiting = nobody if copies.waiting is None else copies.waiting[rows]
            signals, terminal, truncated = copies.step(rows, actions)
            self.check(signals)
            steps = Steps(trajectory, time.copy(), signals, seen, masks, actions)
            if waiting is not nobody and waiting.any():
                steps = Steps._make(part[~waiting] for part in steps)
            if not _advance(
                signals, terminal, truncated, waiting, gamma, length, time, accumulated
            ):
                yield steps, None
                continue
            over = terminal | truncated
            if self.criterion.name == "average" and over.any():
                copies.reset(rows[over], ~self.choosers[rows[over]])
                over[:] = terminal[:] = truncated[:] = False
            if not len(done := np.flatnonzero(over | (time >= length))):
                yield steps, None
                continue
            unused = terminal[done] | (self.criterion.name in ("episodic", "finite-horizon"))
            last = self.seen(rows[done], time[done], accumulated[done], unused)
            left_in = copies.states[rows[done]]
            yield steps, Ends(trajectory[done], last, terminal[done], truncated[done], left_in)

            trajectory = trajectory.copy()
            trajectory[done], time[done], accumulated[done] = begun + np.arange(len(done)), 0, 0.0
            if len(again := done[trajectory[done] < count]):
                begin(rows[again], trajectory[again])
            begun, wanted = begun + len(again), trajectory < count
            rows, trajectory = rows[wanted], trajectory[wanted]
            time, accumulated = time[wanted], accumulated[wanted]

    def streams(self, rows: Ints, seed: int, first: int) -> Stream:
        """Seed the rows' choices as trajectories from number `first`, and give their worlds'."""
        return _start(self.choosers, rows, np.full(len(rows), seed), first + np.arange(len(rows)))

    def seen(
        self, rows: Ints, time: Ints, accumulated: Floats, unused: Bools | None = None
    ) -> Floats:
        """Nothing acts on or values the `unused` rows, so they may lie outside their space."""
        observations, spaces = self.copies.observations, self.copies.spaces
        seen = np.empty((len(rows), observations.shape[1] + 2))
        seen[:, -2], seen[:, -1] = self.criterion.clock(time), accumulated
        if not _look(observations, rows, *spaces.ranges, seen):
            if unused is not None:
                seen[unused, :-2] = spaces.starts
            if fault := spaces.fault_in(seen[:, :-2]):
                raise RlriskError(f"{self.source}: {fault}. Mend the environment. {KEPT}")
        return seen

    def draw(self, outputs: Floats, seen: Floats, masks: Bools, rows: Ints) -> Any:
        spaces = self.policy.spaces
        if not _all_finite(outputs):
            raise RlriskError(
                f"the network's output is not finite. Lower algorithm.actor.rate. {KEPT}"
            )
        actions = self.policy.draw(outputs, masks, self.choosers, rows)
        if _any_masked(masks, spaces.existing):
            if actions.min() < 0:
                raise RlriskError(
                    f"{self.source}: an action mask allows nothing, though the episode goes on. "
                    f"End it there, or allow an action. {KEPT}"
                )
            self.policy.masked.fill_(True)
            if spaces.listed:
                self.policy.legal.numpy()[seen[:, 0].astype(np.int64) - spaces.starts[0]] = masks
        return actions

    def check(self, signals: Floats) -> None:
        if not _all_finite(signals):
            row, column = np.argwhere(~(abs(signals) < LARGEST))[0]
            value = str(signals[row, column]).replace("nan", "NaN")
            raise RlriskError(
                f"{self.source}: a step's {self.signals[column]} is {value}, and should be finite. "
                f"Mend the environment. {KEPT}"
            )
