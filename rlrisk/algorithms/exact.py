"""`exact`: the one algorithm that reads the model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.config.exact import ExactSettings
from rlrisk.config.goals import ObjectiveSettings
from rlrisk.exact.dynamic_programming import (
    Solution,
    backward_induction,
    policy_iteration,
    value_iteration,
)
from rlrisk.exact.frontier import Polygon
from rlrisk.exact.linear_programs import ROOM, OccupancyProgram, best_within, linear_program
from rlrisk.exact.moments import table_moments
from rlrisk.exact.search import Search
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import make_objective
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import states_in_play


class ExactResult(NamedTuple):
    table: Floats
    optimality: str
    """"optimal", or "best found" where the search is local."""
    frontier: Floats | None = None


def solve_exactly(
    model: TabularModel,
    criterion: Criterion,
    objective: ObjectiveSettings,
    settings: ExactSettings,
    seed: int = 0,
    constraints: Mapping[str, float] | None = None,
) -> ExactResult:
    """States that cannot be reached from the start get the uniform policy."""
    in_play = states_in_play(model)
    criterion = replace(criterion, costs=tuple(constraints or {}))
    reached = model.restricted_to(in_play)
    result = _solve(reached, criterion, objective, constraints or {}, settings, seed)
    table = _uniform(model, criterion)
    table[:, in_play[model.pair_state]] = result.table
    return result._replace(table=table)


def best_mean(model: TabularModel, criterion: Criterion, settings: ExactSettings) -> Solution:
    if criterion.name == "finite-horizon":
        return backward_induction(model, criterion.horizon)
    if settings.method == "linear-program":
        return linear_program(model, criterion)
    iterate = value_iteration if settings.method == "value-iteration" else policy_iteration
    return iterate(model, criterion, settings.max_iterations)


def _solve(
    model: TabularModel,
    criterion: Criterion,
    wanted: ObjectiveSettings,
    constraints: Mapping[str, float],
    settings: ExactSettings,
    seed: int,
) -> ExactResult:
    if wanted.name == "mean" and not constraints:
        return ExactResult(best_mean(model, criterion, settings).table, "optimal")
    uniform = _uniform(model, criterion)
    spread = table_moments(model, criterion, uniform)[1] ** 0.5 or 1.0
    units = [_cost_unit(model, criterion, uniform, name) for name in constraints]
    risk = make_objective(wanted, model.sign, spread)
    costs = make_objective(wanted, model.sign, spread, constraints, units).limits[
        len(risk.limits) :
    ]
    if criterion.name == "average" and wanted.name != "mean":
        polygon = Polygon(model, costs)
        return ExactResult(polygon.best_policy(risk), "optimal", polygon.frontier())
    if costs:
        program = OccupancyProgram(model, criterion, costs)
        best, attained = best_within(program)
        if attained and wanted.name == "mean":
            return ExactResult(best, "optimal")
        shifts = program.excess + ROOM * (program.excess > 0)
        costs = tuple(limit.moved(shift) for limit, shift in zip(costs, shifts, strict=True))
    else:
        best = best_mean(model, criterion, settings).table
    # With step costs and a way to dawdle, an episodic model has no worst policy.
    worst = uniform
    if criterion.name != "episodic":
        worst = best_mean(replace(model, reward=-model.reward), criterion, settings).table
    search = Search(model, criterion, replace(risk, limits=risk.limits + costs), spread)
    table = search.best_policy(np.atleast_2d(best), worst, settings.starts, seed)
    return ExactResult(table, "best found")


def _uniform(model: TabularModel, criterion: Criterion) -> Floats:
    return np.tile(1.0 / model.action_counts[model.pair_state], (criterion.stages, 1))


def _cost_unit(model: TabularModel, criterion: Criterion, uniform: Floats, name: str) -> float:
    """The cost's spread under the uniform policy, or its size if it has none."""
    cost = model.costs[name]
    spread = table_moments(replace(model, reward=cost), criterion, uniform)[1] ** 0.5
    return max(spread, 1e-6 * float(np.abs(cost).max())) or 1.0
