"""Optimal policies under limits, each checked by exact evaluation against its program's bound."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective
from rlrisk.tabular.exact.linear_programs import INSIDE, Mixture, OccupancyProgram
from rlrisk.tabular.exact.moments import table_costs, table_moments

# Margins inside the limits, tried in turn, each with the weight that may join separate loops.
MARGINS = ((INSIDE, 0.0), (1e-10, 0.0), (1e-8, 1e-10), (1e-7, 1e-11), (1e-5, 1e-8), (1e-4, 1e-10))
# `optimal` allows this share of the answer's own scale between its value and the bound.
GAP = 1e-6
# Rounding in the evaluation of a policy that lies on a limit, as a share of that limit.
ON_LIMIT = 1e-11
# A violation below this, in its limit's unit, proves nothing.
ROUNDED = 1e-9


class Target(NamedTuple):
    """The optimum of a program, which a stationary policy may or may not attain."""

    program: OccupancyProgram
    mixture: Mixture
    statistics: tuple[float, ...]
    """Its mean, its variance, each cost, and any statistic of the tail."""
    scale: float
    """The size of the terms in the objective's value."""


class Checked(NamedTuple):
    table: Floats
    proven: bool
    bound: tuple[float, ...] | None = None
    """Statistics whose value no policy within the limits can beat, if that is proven."""
    infeasible: bool = False
    """Whether it is proven that no policy is within the limits."""


def checked_policy(
    objective: Objective,
    aim: Callable[[float], Target],
    evaluate: Callable[[Floats], tuple[float, ...]] | None = None,
) -> Checked:
    """The first policy that is within the limits and attains the optimum, or else the best tried.

    `aim` gives the optimum at a margin inside the limits. If there is no policy within them, the
    nearest one counts as optimal. `evaluate` gives a table's statistics, if they include a tail's.
    """
    first = aim(INSIDE)
    model, criterion = first.program.model, first.program.criterion
    bound, limits = objective.value(*first.statistics), objective.constraints
    rounding = ON_LIMIT * np.array([abs(limit.bound) / limit.unit for limit in limits])
    least = np.array(objective.violations(*first.statistics))
    room = np.where(least > rounding, least + GAP * (1 + least), rounding)

    proven = first.program.proven
    infeasible = proven and bool((least > np.maximum(rounding, ROUNDED)).any())
    proof = first.statistics if proven and not infeasible else None, infeasible

    def moments_and_costs(table: Floats) -> tuple[float, ...]:
        return *table_moments(model, criterion, table), *table_costs(model, criterion, table)

    def tables() -> Iterator[Floats]:
        for margin, connection in MARGINS:
            target = first if margin == INSIDE else aim(margin)
            yield from target.program.policies(target.mixture, connection)
        # If a mixture is within a limit, so is one of its parts.
        yield from map(np.atleast_2d, first.mixture.parts)

    tried = []
    for table in tables():
        found = (evaluate or moments_and_costs)(table)
        violation = np.max(objective.violations(*found) - room, initial=0.0)
        gap = bound - objective.value(*found)
        if violation == 0 and gap <= GAP * first.scale:
            return Checked(table, proven, *proof)
        tried.append((np.nan_to_num([violation, gap], nan=np.inf).tolist(), table))
    return Checked(min(tried, key=lambda each: each[0])[1], False, *proof)
