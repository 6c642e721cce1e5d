"""Risk objectives on flow-control, among policies that see the stage and the queue length.

The variance is the least E[(G − y)²] over all levels y, so good policies are found by minimising
that for many y. With the other stages fixed it is linear in one stage's rule, which gives a
descent stage by stage. The descent is local, so the result is the best found.
"""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.domains.flow_control.exact import backward_induction, transition_tensor
from rlrisk.domains.flow_control.settings import FlowControlSettings
from rlrisk.domains.flow_control.simulator import start_probs
from rlrisk.objectives.goals import Goal

MOST_SWEEPS, ZOOMS, BISECTIONS = 30, 4, 24
# How far inside a limit to stay, so that rounding in another evaluation cannot break it.
INSIDE = 1e-7


class Candidate(NamedTuple):
    rank: tuple[float, float]
    level: float
    table: Floats
    """Probabilities by stage, queue length and rate."""


class QueueSearch:
    def __init__(self, settings: FlowControlSettings, rates: Floats, goal: Goal) -> None:
        self.moves, self.start = transition_tensor(settings, rates), start_probs(settings)
        self.costs = np.abs(np.subtract.outer(settings.stage_targets, np.arange(len(self.start))))
        self.neutral = np.eye(len(rates))[backward_induction(settings, rates)[0]]
        self.least_mean, variance = self.moments(self.neutral)
        self.std = variance**0.5 or 1.0
        self.objective = goal.objective(self.std)

    def best_policy(self, levels: int) -> Floats:
        """Search `levels` levels, from far below the least mean cost up to the greatest cost."""
        low, high = np.arcsinh(np.array([-100.0, self.costs.max(1).sum() / self.std]))
        grid = self.least_mean + self.std * np.sinh(np.linspace(low, high, levels))
        found = [self._judged(grid[0] - self.std, self.neutral)]
        # Each descent starts where the last ended, so the two directions find different optima.
        for level in (*grid, *grid[::-1]):
            found.append(self._descend(level, found[-1].table))
        for _ in range(ZOOMS):
            best = min(found, key=lambda each: each.rank)
            for other in _neighbours(best, found):
                found += [
                    self._descend((best.level + other.level) / 2, each.table)
                    for each in (best, other)
                ]
        best = min(found, key=lambda each: each.rank)
        mixed = [self._towards(best, other) for other in _neighbours(best, found)]
        return min([best, *mixed], key=lambda each: each.rank).table

    def moments(self, table: Floats) -> tuple[float, float]:
        """The mean and the variance of the total cost."""
        first = second = np.zeros(len(self.start))
        for stage in reversed(range(len(table))):
            first, second = ((table[stage] * m).sum(1) for m in self._ahead(stage, first, second))
        mean = float(self.start @ first)
        return mean, max(float(self.start @ second) - mean**2, 0.0)

    def _ahead(self, stage: int, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Two moments of the cost to come by length and rate, from those of the next stage."""
        cost = self.costs[stage]
        return self.moves @ (cost + first), self.moves @ (cost**2 + 2 * cost * first + second)

    def _costs_so_far(self, table: Floats) -> list[Floats]:
        """The mean cost already paid, given the stage and the length."""
        mass, paid, means = self.start, np.zeros(len(self.start)), []
        for rule, cost in zip(table, self.costs, strict=True):
            means.append(
                np.divide(paid, mass, out=np.full_like(paid, paid.sum()), where=mass > 1e-12)
            )
            matrix = np.einsum("ia,iaj->ij", rule, self.moves)
            mass = mass @ matrix
            paid = paid @ matrix + mass * cost
        return means

    def _descend(self, level: float, table: Floats) -> Candidate:
        for _ in range(MOST_SWEEPS):
            before, table, paid = table, np.zeros_like(table), self._costs_so_far(table)
            first = second = np.zeros(len(self.start))
            for stage in reversed(range(len(table))):
                ahead = self._ahead(stage, first, second)
                chosen = (ahead[1] + 2 * (paid[stage] - level)[:, None] * ahead[0]).argmin(1)
                lengths = np.arange(len(chosen))
                table[stage, lengths, chosen] = 1.0
                first, second = (moment[lengths, chosen] for moment in ahead)
            if np.array_equal(table, before):
                break
        return self._judged(level, table)

    def _towards(self, best: Candidate, other: Candidate) -> Candidate:
        """The mix of two policies that lies on the limit between them."""
        for _ in range(BISECTIONS):
            middle = self._judged(best.level, (best.table + other.table) / 2)
            best, other = (middle, other) if middle.rank < best.rank else (best, middle)
        return best

    def _judged(self, level: float, table: Floats) -> Candidate:
        cost, variance = self.moments(table)
        violation = max(self.objective.violation(-cost, variance) + INSIDE, 0.0)
        return Candidate((violation, -self.objective.value(-cost, variance)), level, table)


def _neighbours(best: Candidate, found: list[Candidate]) -> list[Candidate]:
    """The nearest different results on each side of its level."""
    others = [each for each in found if each.rank != best.rank]
    sides = ([each for each in others if side * (each.level - best.level) > 0] for side in (-1, 1))
    return [min(side, key=lambda each: abs(each.level - best.level)) for side in sides if side]
