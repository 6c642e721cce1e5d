"""The loop that steps many copies at once, with one call of the network a tick."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import (
    BOOL,
    BOOLS,
    BOOLS_2D,
    FLOATS,
    FLOATS_2D,
    INT,
    INTS,
    STREAM,
    kernel,
)
from rlrisk.compiled.random import Stream, start_streams
from rlrisk.errors import RlriskError
from rlrisk.models.network_policy import Acting, NetworkPolicy
from rlrisk.models.seen import CLOCK, Seen, indexed
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.spaces import LARGEST
from rlrisk.problems.vector_env import VectorEnv

KEPT = "The last checkpoint is kept."


class Tick(NamedTuple):
    """One step of some copies, a row each."""

    seen: Seen
    time: Ints
    """The step's number in its episode."""
    weights: Floats
    """γ to the power of the time."""
    actions: Any
    signals: Floats
    terminal: Bools
    truncated: Bools
    waiting: Bools
    """Whether the step does not count, since the copy's episode has yet to begin."""
    done: Ints
    """The places of the copies whose episodes ended, or reached the greatest length."""


class Steps(NamedTuple):
    """Transitions of several trajectories."""

    trajectory: Ints
    time: Ints
    signals: Floats
    seen: Seen
    actions: Any


class Ends(NamedTuple):
    trajectory: Ints
    seen: Seen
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


@kernel(
    INTS(FLOATS_2D, INTS, FLOATS, BOOLS, BOOLS, BOOLS, INT, INTS, INTS, FLOATS_2D), allocates=True
)
def _advance(
    signals: Floats,
    columns: Ints,
    weights: Floats,
    terminal: Bools,
    truncated: Bools,
    waiting: Bools,
    length: int,
    rows: Ints,
    time: Ints,
    totals: Floats,
) -> Ints:
    """Move the rows' time and totals on, and give the places of those that are over."""
    done, count = np.empty(len(rows), np.int64), 0
    for place, row in enumerate(rows):
        if waiting[place]:
            continue
        for total, column in enumerate(columns):
            totals[row, total] += weights[place] * signals[place, column]
        totals[row, -1] += weights[place] * signals[place, 0] ** 2
        time[row] += 1
        if terminal[place] or truncated[place] or time[row] >= length:
            done[count] = place
            count += 1
    return done[:count]


class Stepper:
    """Steps copies of a problem with a policy, and keeps each copy's time, totals and memory.

    Every step is taken by `tick`. `run` makes whole trajectories of ticks, and
    `ContinuingRollouts` makes batches of a fixed length.
    """

    def __init__(
        self,
        copies: VectorEnv,
        policy: NetworkPolicy,
        criterion: Criterion,
        source: str,
        signals: tuple[str, ...],
    ) -> None:
        self.copies, self.policy, self.criterion = copies, policy, criterion
        self.source, self.signals, count = source, signals, len(copies.masks)
        self.columns = np.array([0, *(signals.index(name, 1) for name in criterion.costs)])
        """Those of the reward and of each limited cost, among the signals."""
        self.choosers = np.zeros(count, np.uint64)
        """The random stream of each copy's actions."""
        self.time = np.zeros(count, np.int64)
        self.totals = np.zeros((count, len(self.columns) + 1))
        """Each open episode's discounted reward, costs and squared reward."""
        self.memory = np.zeros((count, policy.memory_size), np.float32)
        self.runs = 0
        """How often `run` has taken the copies, and so ended whatever episodes they were in."""
        # The first of these is only a place for the clock.
        self._context_totals = np.array([0, 0, *(1 + n for n in criterion.risky_totals)])
        self._nobody = np.zeros(count, bool)

    def tick(
        self, rows: Ints, act: Acting, owners: Ints, length: int, random_copies: int = 0
    ) -> Tick:
        """Take one step of each of the `rows`. The first `random_copies` act at random.

        Nothing is reset here, so the caller can still observe where an episode ended.
        """
        copies, time = self.copies, self.time.take(rows)
        observations = self.observations(rows)
        seen = self._with_context(observations, rows, time)
        outputs, memory = act(seen, owners)
        if random_copies:
            outputs[:random_copies] = 0.0
        actions = self.draw(outputs, observations, seen.masks, rows)
        waiting = self._nobody[: len(rows)] if copies.waiting is None else copies.waiting[rows]
        signals, terminal, truncated = copies.step(rows, actions)
        self.check(signals)

        if memory is not None:
            self.memory[rows] = np.where(waiting[:, None], 0.0, memory)
        weights = np.power(self.criterion.gamma, time)
        done = _advance(
            signals,
            self.columns,
            weights,
            terminal,
            truncated,
            waiting,
            length,
            rows,
            self.time,
            self.totals,
        )
        return Tick(seen, time, weights, actions, signals, terminal, truncated, waiting, done)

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
        copies, criterion, count = self.copies, self.criterion, len(seeds) * each
        act, self.runs = self.policy.acting(thetas), self.runs + 1

        def begin(rows: Ints, numbers: Ints) -> None:
            worlds = _start(self.choosers, rows, seeds[numbers // each], numbers % each)
            self.clear_totals(rows)
            if not go_on:
                self.reset(rows, worlds, None if states is None else states[numbers])

        rows = np.arange(min(len(self.choosers), count))
        trajectory, begun = rows.copy(), len(rows)
        if not go_on:
            copies.restart()
        begin(rows, trajectory)
        while len(rows):
            tick = self.tick(rows, act, trajectory // each, length)
            steps = Steps(trajectory, tick.time, tick.signals, tick.seen, tick.actions)
            if copies.waiting is not None and tick.waiting.any():
                steps = indexed(steps, ~tick.waiting)
            done, terminal, truncated = tick.done, tick.terminal, tick.truncated
            if criterion.long_run and len(done) and len(ended := rows[terminal | truncated]):
                self.reset(ended, ~self.choosers[ended])
                terminal = truncated = self._nobody
                done = done[self.time[rows[done]] >= length]
            if not len(done):
                yield steps, None
                continue
            last = self.observe(rows[done], unused=terminal[done] | (not criterion.cut_has_future))
            left_in = copies.states[rows[done]]
            yield steps, Ends(trajectory[done], last, terminal[done], truncated[done], left_in)

            trajectory = trajectory.copy()
            trajectory[done] = begun + np.arange(len(done))
            if len(again := done[trajectory[done] < count]):
                begin(rows[again], trajectory[again])
            begun, wanted = begun + len(again), trajectory < count
            rows, trajectory = rows[wanted], trajectory[wanted]

    def streams(self, rows: Ints, seed: int, first: int) -> Stream:
        """Seed the rows' choices as trajectories from number `first`, and give their worlds'."""
        return _start(self.choosers, rows, np.full(len(rows), seed), first + np.arange(len(rows)))

    def reset(self, rows: Ints, worlds: Stream, states: Floats | None = None) -> None:
        """Begin new episodes, of which the policy remembers nothing yet."""
        self.copies.reset(rows, worlds, states)
        self.memory[rows] = 0.0

    def clear_totals(self, rows: Ints) -> None:
        """Begin new outcomes, at time 0. Under `average` one outcome spans several episodes."""
        self.time[rows], self.totals[rows] = 0, 0.0

    def observe(self, rows: Ints, unused: Bools | None = None) -> Seen:
        """What the policy would be given in these copies now."""
        return self._with_context(self.observations(rows, unused), rows, self.time.take(rows))

    def observations(self, rows: Ints, unused: Bools | None = None) -> Floats:
        """The flat observations. Nothing values the `unused`, so they may lie outside the space."""
        spaces = self.copies.spaces
        found = np.empty((len(rows), len(spaces.levels)))
        if not _look(self.copies.observations, rows, *spaces.ranges, found):
            if unused is not None:
                found[unused] = spaces.starts
            if fault := spaces.fault_in(found):
                raise RlriskError(f"{self.source}: {fault}. Mend the environment. {KEPT}")
        return found

    def _with_context(self, observations: Floats, rows: Ints, time: Ints) -> Seen:
        context = self.totals.take(rows, 0).take(self._context_totals, 1)
        context[:, CLOCK] = self.criterion.clock(time)
        return Seen(
            observation=self.copies.spaces.unflatten(observations),
            context=context,
            memory=self.memory.take(rows, 0) if self.memory.size else None,
            masks=self.copies.masks.take(rows, 0),
        )

    def draw(self, outputs: Floats, observations: Floats, masks: Bools, rows: Ints) -> Any:
        """Draw the actions, and note for the saved policy which were masked."""
        spaces = self.policy.spaces
        if not _all_finite(outputs):
            raise RlriskError(
                f"the network's output is not finite. Lower algorithm.actor.rate. {KEPT}"
            )
        actions = self.policy.draw(outputs, masks, self.choosers, rows)
        if not spaces.continuous and _any_masked(masks, spaces.existing):
            if actions.min() < 0:
                raise RlriskError(
                    f"{self.source}: an action mask allows nothing, though the episode goes on. "
                    f"End it there, or allow an action. {KEPT}"
                )
            self.policy.masked.fill_(True)
            if spaces.listed:
                states = observations[:, 0].astype(np.int64) - spaces.starts[0]
                self.policy.legal.numpy()[states] = masks
        return actions

    def check(self, signals: Floats) -> None:
        if not _all_finite(signals):
            row, column = np.argwhere(~(abs(signals) < LARGEST))[0]
            value = str(signals[row, column]).replace("nan", "NaN")
            raise RlriskError(
                f"{self.source}: a step's {self.signals[column]} is {value}, and should be finite. "
                f"Mend the environment. {KEPT}"
            )
