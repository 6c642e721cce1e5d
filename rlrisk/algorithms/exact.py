"""`exact`: the one algorithm that reads the model."""

from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.errors import listing, warn
from rlrisk.exact.certified import ROUNDING, EndlessGainError, Rewards, Solution
from rlrisk.exact.dynamic_programming import backward_induction, policy_iteration, value_iteration
from rlrisk.exact.forbidden import PENALTY, allowed_pairs, with_pairs
from rlrisk.exact.frontier import Polygon
from rlrisk.exact.limited import GAP, Checked, Target, checked_policy
from rlrisk.exact.linear_programs import INSIDE, OccupancyProgram, linear_program
from rlrisk.exact.moments import common_offset, table_moments, with_rewards
from rlrisk.exact.search import Search
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Constraint, Objective
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import states_in_play

# Bad actions may raise the uniform policy's deviation to this many times the best policy's.
MOST_STD = 30.0


class ExactResult(NamedTuple):
    table: Floats
    optimality: str
    """"optimal", or "best found" where the search is local or the proof fails."""
    frontier: Floats | None = None


class SolverOptions(NamedTuple):
    method: str = "auto"
    """For a best mean: "policy-iteration", "value-iteration" or "linear-program"."""
    starts: int = 32
    """Of the local search for a risk objective."""
    max_iterations: int = 100_000


USUAL_OPTIONS = SolverOptions()


def solve_exactly(
    model: TabularModel,
    criterion: Criterion,
    goal: Goal,
    options: SolverOptions = USUAL_OPTIONS,
    seed: int = 0,
) -> ExactResult:
    """Find the best policy for a goal, whose numbers are taken to be in the model's sign.

    States that cannot be reached from the start get the uniform policy over allowed actions.
    """
    goal = replace(goal, sign=model.sign)
    criterion = replace(criterion, costs=tuple(goal.costs))
    allowed = allowed_pairs(model, criterion, goal.costs)
    table, usable = _uniform(model, criterion, allowed), model
    kept: Bools = np.ones(model.pairs, bool)
    # A best total weighs each penalty at its true size, and so needs no rule about them.
    if goal.is_neutral and criterion.name != "average":
        allowed = None
    if allowed is not None:
        _note_forbidden(model, allowed)
        kept = np.asarray(allowed.any(0))
        usable = with_pairs(model, kept)
    in_play = states_in_play(usable)
    kept &= in_play[model.pair_state]
    solver = _Solver(
        usable.restricted_to(in_play),
        criterion,
        options,
        None if allowed is None else allowed[:, kept],
    )
    result = solver.solve(goal, seed)
    table[:, kept] = result.table
    return result._replace(table=table)


def best_mean(
    model: TabularModel,
    criterion: Criterion,
    options: SolverOptions = USUAL_OPTIONS,
    allowed: Bools | None = None,
) -> Solution:
    if criterion.name == "finite-horizon":
        return backward_induction(model, criterion.horizon, allowed=allowed)
    if options.method == "linear-program":
        return linear_program(model, criterion, options.max_iterations)
    iterate = value_iteration if options.method == "value-iteration" else policy_iteration
    return iterate(model, criterion, options.max_iterations)


class _Solver(NamedTuple):
    model: TabularModel
    criterion: Criterion
    options: SolverOptions
    allowed: Bools | None
    """By stage and pair. It rules out pairs only under finite-horizon."""

    def solve(self, goal: Goal, seed: int) -> ExactResult:
        model, criterion = self.model, self.criterion
        if goal.is_neutral:
            best = best_mean(*self)
            return self._labelled(Checked(best.table, best.proven))
        # An offset that all rewards share would cost the variance its digits.
        offset = common_offset(model, criterion, model.probability)
        centred = self._replace(model=with_rewards(model, model.reward - offset))
        mean, std = centred._scale()
        units = [self._cost_unit(name, level) for name, level in goal.costs.items()]
        objective = _centred(goal.objective(std, units), goal, offset * criterion.total_weight)
        if criterion.name == "average" and goal.name != "mean":
            result = centred._on_frontier(objective, mean, std)
            assert result.frontier is not None
            return result._replace(frontier=result.frontier + np.array([offset, 0.0]))
        return centred._of_total(objective, goal.name, std, seed)

    def _on_frontier(self, objective: Objective, mean: float, std: float) -> ExactResult:
        risk = replace(objective, constraints=_limits(objective, costs=False))

        @cache
        def polygon(margin: float) -> Polygon:
            return Polygon(self._program(objective, margin), mean, std)

        def aim(margin: float) -> Target:
            return polygon(margin if self.criterion.costs else INSIDE).target(risk, margin)

        result = self._labelled(checked_policy(objective, aim))
        return result._replace(frontier=polygon(INSIDE).frontier())

    def _of_total(self, objective: Objective, name: str, std: float, seed: int) -> ExactResult:
        """The best mean within the limits on costs, and from there a search for any other goal."""
        model, criterion = self.model, self.criterion
        risks, costs = _limits(objective, costs=False), _limits(objective, costs=True)
        if costs:
            aim = cache(partial(self._best_within, objective, std))
            best = checked_policy(Objective(lambda mean, *_: mean, costs), aim)
            violation = aim(INSIDE).program.violation
            costs = tuple(map(Constraint.moved, costs, violation + GAP * (violation > 0)))
        else:
            neutral = best_mean(*self)
            best = Checked(neutral.table, neutral.proven)
        if name == "mean" and (best.proven or criterion.name == "average"):
            return self._labelled(best)
        limited = name == "variance-constrained" and best.proven
        if limited and risks[0].violation(*table_moments(model, criterion, best.table)) <= 0:
            return self._labelled(best)
        # With step costs and a way to dawdle, an episodic model has no worst policy.
        worst = _uniform(model, criterion, self.allowed)
        if criterion.name != "episodic":
            worst = best_mean(*self._replace(model=with_rewards(model, -model.reward))).table
        search = Search(
            model, criterion, replace(objective, constraints=risks + costs), std, self.allowed
        )
        table = search.best_policy(np.atleast_2d(best.table), worst, self.options.starts, seed)
        return (
            self._labelled(Checked(table, False))
            if name == "mean"
            else ExactResult(table, "best found")
        )

    def _program(self, objective: Objective, margin: float) -> OccupancyProgram:
        costs, iterations = _limits(objective, costs=True), self.options.max_iterations
        return OccupancyProgram(self.model, self.criterion, costs, margin, self.allowed, iterations)

    def _best_within(self, objective: Objective, std: float, margin: float) -> Target:
        program, rewards = (
            self._program(objective, margin),
            Rewards.of(self.model, self.model.reward),
        )
        mixture = program.best(rewards)
        used = program.by_pair(mixture.occupancy)
        statistics = (float(rewards.expected @ used), 0.0, *(program.costs @ used).tolist())
        return Target(program, mixture, statistics, float(rewards.sizes @ used) or std)

    def _scale(self) -> tuple[float, float]:
        """The best mean, or under episodic the uniform policy's, and a typical deviation."""
        model, criterion = self.model, self.criterion
        mean, variance = table_moments(model, criterion, _uniform(model, criterion, self.allowed))
        try:
            mean, of_best = table_moments(model, criterion, best_mean(*self).table)
        except EndlessGainError:
            of_best = 0.0
        if of_best > (1e3 * ROUNDING * mean) ** 2:
            variance = min(variance, MOST_STD**2 * of_best)
        return mean, variance**0.5 or float(np.abs(model.reward).max()) or 1.0

    def _cost_unit(self, name: str, level: float) -> float:
        """The cost's deviation under the uniform policy, or its size if it has none."""
        cost = with_rewards(self.model, self.model.costs[name])
        uniform = _uniform(self.model, self.criterion, self.allowed)
        mean, variance = table_moments(cost, self.criterion, uniform)
        return max(variance**0.5, 1e-6 * abs(mean)) or abs(level) or 1.0

    def _labelled(self, found: Checked) -> ExactResult:
        if not found.proven:
            warn(
                f"{self.model.source}: exact evaluation could not prove the policy optimal, so it "
                "is the best found. Its mean, variance and costs are its own. The usual cause is "
                "parts of the model that meet rarely or never."
            )
        return ExactResult(found.table, "optimal" if found.proven else "best found")


def _limits(objective: Objective, costs: bool) -> tuple[Constraint, ...]:
    return tuple(each for each in objective.constraints if (each.quantity == "cost") == costs)


def _centred(objective: Objective, goal: Goal, shift: float) -> Objective:
    """The objective for means that are less by `shift`, with a variance limit as its own unit."""

    def centred(limit: Constraint) -> Constraint:
        if limit.quantity == "mean":
            # The shift is added back with rounding.
            return replace(limit, bound=limit.bound - shift + ROUNDING * abs(shift))
        return (
            replace(limit, unit=limit.bound or limit.unit)
            if limit.quantity == "variance"
            else limit
        )

    def uncentred(mean: Any, *others: Any) -> Any:
        return objective.value(mean + shift, *others)

    value = uncentred if goal.name == "sharpe" or goal.own else objective.value
    return Objective(value, tuple(map(centred, objective.constraints)))


def _uniform(model: TabularModel, criterion: Criterion, allowed: Bools | None) -> Floats:
    if allowed is not None:
        return np.stack([model.normalised(1.0 * row) for row in allowed])
    return np.tile(1.0 / model.action_counts[model.pair_state], (criterion.stages, 1))


def _note_forbidden(model: TabularModel, allowed: Bools) -> None:
    names = (
        f"'{model.actions[model.pair_action[pair]]}' in '{model.states[model.pair_state[pair]]}'"
        for pair in np.flatnonzero(~allowed.all(0))
    )
    warn(
        f"{model.source}: these actions bring a penalty over {PENALTY:,.0f} times the size of the "
        f"other amounts, so they are taken as forbidden: {listing(names)}."
    )
