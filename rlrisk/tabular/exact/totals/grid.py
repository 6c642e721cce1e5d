"""Evenly spaced totals for each stage and state, and the lattice that rewards may lie on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.problems.model import TabularModel

FINEST_LATTICE = 10**6
FAR = 2**60
# Stages times outcomes. Each takes some 30 bytes.
MOST_MOVES = 30_000_000

Nodes = tuple[Ints, Ints]
"""A stage's first entry for each state, and each state's lowest node."""


def lattice_step(rewards: Floats) -> float | None:
    """The largest step that divides all differences between the rewards, up to their rounding."""
    values = np.unique(rewards)
    span, size = float(np.ptp(values)), float(np.abs(values).max())
    if span == 0:
        return size or 1.0
    places, parts = (values - values[0]) / span, 1
    rounding = 4 * np.finfo(float).eps * size / span + 1e-14
    while len(off := places[np.abs(places - np.rint(places * parts) / parts) > rounding]):
        # The simplest fraction that fits: a finer one could fit the rounding itself.
        for limit in (10, 100, 1000, 10**4, 10**5, FINEST_LATTICE):
            if abs((fraction := Fraction(off[0]).limit_denominator(limit)) - off[0]) <= rounding:
                break
        finer = math.lcm(parts, fraction.denominator)
        if finer == parts or finer > FINEST_LATTICE:
            return None
        parts = finer
    return span / parts


def check_stages(model: TabularModel, stages: int) -> None:
    if stages * len(model.reward) > MOST_MOVES:
        raise too_large(model, f"{stages:,} stages of {len(model.reward):,} outcomes each")


def too_large(model: TabularModel, what: str) -> RlriskError:
    return RlriskError(
        f"{model.source}: following the total so far takes {what}, which would not fit in memory. "
        "Use fewer states, a shorter horizon or a lower gamma, or leave out `policy.accumulated`."
    )


@dataclass(frozen=True, eq=False)
class Course:
    """The stages for which the total is followed, and the pairs that may be taken in each."""

    model: TabularModel
    gamma: float
    allowed: list[Bools]

    @property
    def stages(self) -> int:
        return len(self.allowed)

    @cached_property
    def arrays(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The model as the kernels take it."""
        model = self.model
        indices = (model.first_pair, model.first_outcome, model.next_state)
        first_pair, first_outcome, next_state = (np.array(each, np.int64) for each in indices)
        return first_pair, first_outcome, next_state, np.array(model.probability, np.float64)

    @cached_property
    def live(self) -> list[Ints]:
        """The outcomes that can happen at each stage."""
        model, found = self.model, []
        reached = model.start > 0
        for allowed in self.allowed:
            found.append(np.flatnonzero((allowed & reached[model.pair_state])[model.outcome_pair]))
            reached = np.bincount(model.next_state[found[-1]], minlength=len(reached)) > 0
        return found

    @cached_property
    def rewards(self) -> Floats:
        """Those of all outcomes that can happen."""
        met = np.zeros(len(self.model.reward), bool)
        for outcomes in self.live:
            met[outcomes] = True
        return self.model.reward[met]

    @cached_property
    def may_end(self) -> bool:
        """Whether a terminal state can come before the last stage."""
        ends = self.model.terminal[self.model.next_state]
        starts_ended = self.model.start[self.model.terminal].any()
        return bool(starts_ended or any(ends[outcomes].any() for outcomes in self.live[:-1]))

    @cached_property
    def usual_reward(self) -> float:
        values, counts = np.unique(self.rewards, return_counts=True)
        return float(values[counts.argmax()])

    def lattice(self, through_zero: bool = False) -> float | None:
        """The step of the totals' lattice. `through_zero` makes all stages share one."""
        if self.gamma < 1 and self.stages > 1:
            return None
        return lattice_step(np.r_[self.rewards, 0.0] if through_zero else self.rewards)

    @cached_property
    def span(self) -> float:
        """No two totals of a stage are further apart."""
        weight = float(np.sum(self.gamma ** np.arange(self.stages)))
        return weight * (float(np.ptp(self.rewards)) or abs(self.usual_reward) or 1.0)


class Grid:
    """Node j of stage n stands for the total origin[n] + j · step.

    Args:
        course: The stages and their pairs.
        step: The distance between nodes.
        split: Whether a total between two nodes is shared between them, keeping its mean, and not
            rounded to the nearer.
        starts: The lowest and highest node at the start.
        settled: For each state, the totals below and above which nothing is left to
            decide once the process stops there. Nodes that are sure to end so are left out.
        switches: For each stage and state, a total from which nodes are kept all the same.
    """

    def __init__(
        self,
        course: Course,
        step: float,
        split: bool,
        starts: tuple[int, int] = (0, 0),
        settled: tuple[Floats, Floats] | None = None,
        switches: list[Floats] | None = None,
    ) -> None:
        self.course, self.step = course, step
        weights = course.gamma ** np.arange(course.stages)
        self.origin = course.usual_reward * np.r_[0.0, np.cumsum(weights)]
        self.moves: list[tuple[Ints, Floats]] = []
        self.rounding = np.zeros((course.stages, 2))
        """[stage, least and most]: by how many steps a reward exceeds its shift."""
        model, whole = course.model, np.zeros(len(course.model.reward))
        steps = (model.reward - course.usual_reward) / step
        noise = 8 * np.finfo(float).eps * np.abs(course.rewards).max() + 1e-13 * course.span
        for stage, (weight, live) in enumerate(zip(weights, course.live, strict=True)):
            exact = np.clip(weight * steps, -1e15, 1e15)
            exact = np.where(np.abs(exact - np.rint(exact)) * step <= noise, np.rint(exact), exact)
            shift = np.floor(exact) if split else np.rint(exact)
            self.moves.append((shift.astype(np.int64), exact - shift if split else whole))
            if len(live):
                self.rounding[stage] = (exact - shift)[live].min(), (exact - shift)[live].max()
        self.nodes = self._windows(starts, self._undecided(settled, switches) if settled else None)

    @property
    def is_exact(self) -> bool:
        return not self.rounding.any()

    @property
    def size(self) -> int:
        return sum(int(first[-1]) for first, _ in self.nodes)

    def work(self, outcomes: Floats) -> float:
        """The updates in one pass, given how many a node of each state takes."""
        return float(sum(np.diff(first) @ outcomes for first, _ in self.nodes))

    def stage(self, stage: int) -> tuple[object, ...]:
        """The first arguments of every kernel."""
        return self.course.arrays, *self.moves[stage], *self.nodes[stage : stage + 2]

    def entries(self, stage: int, states: Bools) -> tuple[Ints, Ints, Ints]:
        """The entry, state and number of each node of these states."""
        first, low = self.nodes[stage]
        widths = np.diff(first)[states]
        state = np.repeat(np.flatnonzero(states), widths)
        within = np.arange(len(state)) - np.repeat(np.cumsum(widths) - widths, widths)
        return first[state] + within, state, low[state] + within

    def total(self, stage: int, nodes: Ints) -> Floats:
        return self.origin[stage] + nodes * self.step

    def stopping(self, stage: int) -> Bools:
        """The states in which the total is followed no further."""
        return self.course.model.terminal | (stage == self.course.stages)

    def _undecided(
        self, settled: tuple[Floats, Floats], switches: list[Floats] | None
    ) -> list[Nodes]:
        model, found = self.course.model, list[Nodes]()
        for stage in reversed(range(self.course.stages + 1)):
            below, above = (
                np.clip((edge - self.origin[stage]) / self.step, -FAR, FAR) for edge in settled
            )
            low, high = np.floor(below).astype(np.int64) - 1, np.ceil(above).astype(np.int64) + 1
            if found:
                live, (shift, share) = self.course.live[stage], self.moves[stage]
                state, to = model.outcome_state[live], model.next_state[live]
                low[state], high[state] = FAR, -FAR
                np.minimum.at(low, state, found[-1][0][to] - shift[live] - (share[live] > 0))
                np.maximum.at(high, state, found[-1][1][to] - shift[live])
                if switches:
                    kept = np.clip((switches[stage] - self.origin[stage]) / self.step, -FAR, FAR)
                    low = np.minimum(low, np.floor(kept).astype(np.int64) - 1)
            found.append((low, high))
        return found[::-1]

    def _windows(self, starts: tuple[int, int], undecided: list[Nodes] | None) -> list[Nodes]:
        model, found = self.course.model, []
        low, high = np.full((2, len(model.states)), np.array(starts)[:, None])
        reached = model.start > 0
        for stage in range(self.course.stages + 1):
            widths = np.where(reached, high - low + 1, 0)
            found.append((np.r_[0, np.cumsum(widths)], np.where(reached, low, 0)))
            if stage < self.course.stages:
                live, (shift, share) = self.course.live[stage], self.moves[stage]
                state, to = model.outcome_state[live], model.next_state[live]
                lows, highs = (
                    low[state] + shift[live],
                    high[state] + shift[live] + (share[live] > 0),
                )
                low, high = np.full(len(low), FAR), np.full(len(low), -FAR)
                np.minimum.at(low, to, lows)
                np.maximum.at(high, to, highs)
                reached = low <= high
                if undecided:
                    low, high = (np.clip(each, *undecided[stage + 1]) for each in (low, high))
        return found


def affordable(load: Callable[[float], float], span: float) -> float:
    """About the finest step whose `load` is 1. The load falls in proportion as the step grows."""
    step = span * 1e-7
    return min(step * max(load(step), 1e-2), span)
