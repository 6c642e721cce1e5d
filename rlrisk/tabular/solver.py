"""`exact`: the one algorithm that reads the model."""

from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import VARIANCE_GOALS, Goal
from rlrisk.objectives.objectives import Constraint, Objective, OfStatistics
from rlrisk.objectives.tails import Risk, Tail
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import states_in_play
from rlrisk.settings.exact import ExactSettings
from rlrisk.tabular.exact.advice import goal_value, note_if_dominated
from rlrisk.tabular.exact.certified import ROUNDING, EndlessGainError, Rewards, Solution
from rlrisk.tabular.exact.dynamic_programming import (
    backward_induction,
    policy_iteration,
    value_iteration,
)
from rlrisk.tabular.exact.forbidden import PENALTY, allowed_pairs, with_pairs
from rlrisk.tabular.exact.frontier import Polygon
from rlrisk.tabular.exact.limited import GAP, Checked, Target, checked_policy
from rlrisk.tabular.exact.linear_programs import INSIDE, OccupancyProgram, linear_program
from rlrisk.tabular.exact.moments import common_offset, table_moments, with_rewards
from rlrisk.tabular.exact.risks import Law, table_law
from rlrisk.tabular.exact.step_risks import StepRisks

if TYPE_CHECKING:
    from rlrisk.tabular.exact.search import Search

# Bad actions may raise the uniform policy's deviation to this many times the best policy's.
MOST_STD = 30.0
_DEFAULTS = ExactSettings()


class ExactResult(NamedTuple):
    table: Any
    """Probabilities by stage and pair, or a `TotalTable` if the policy sees the total so far."""
    optimality: str
    """"optimal", or "best found" where the search is local or the proof fails."""
    frontier: Floats | None = None
    best_possible: float | None = None
    """A proven bound on the goal's value, over all policies within the limits, in the user's sign.
    Under a limit on risk that value is the mean."""
    infeasible: bool = False
    """Whether it is proven that no policy is within the limits."""

    def findings(self, sign: int) -> dict[str, Any]:
        """Give the checkpoint's entries."""
        found: dict[str, Any] = {"optimality": self.optimality}
        if self.frontier is not None:
            found["frontier"] = torch.from_numpy(self.frontier * [sign, 1])
        if self.best_possible is not None:
            found["best_possible"] = float(self.best_possible)
        return found | ({"infeasible": True} if self.infeasible else {})


class SolverOptions(NamedTuple):
    method: str = _DEFAULTS.method
    """For a best mean: "policy-iteration", "value-iteration" or "linear-program"."""
    starts: int = _DEFAULTS.starts
    """Of the local search for a risk objective."""
    max_iterations: int = _DEFAULTS.max_iterations
    accumulated: bool = False
    """Whether the policy sees the total so far."""
    progress: bool = False
    effort: float = 1.0
    """Scales the bounds on work, which is counted and never timed, so that results repeat."""
    quiet: bool = False
    """Leave out the warnings, the advice and the frontier."""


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
    risk = goal.risk
    # A limit's floor under the threshold helps gradients, but the statistic here is the true one.
    tail = Tail(risk.level) if isinstance(risk, Tail) else risk
    criterion = replace(criterion, costs=tuple(goal.costs), tail=tail)
    law = None
    if options.accumulated:
        result, law = _seeing_total(model, criterion, goal, options)
    else:
        result = _ignoring_total(model, criterion, goal, options, seed)
    if goal.name in VARIANCE_GOALS and not (options.quiet or goal.own or result.infeasible):
        _compare_tails(
            model, criterion, goal, options, law or table_law(model, criterion, result.table)
        )
    return result


def _seeing_total(
    model: TabularModel, criterion: Criterion, goal: Goal, options: SolverOptions
) -> tuple[ExactResult, Law]:
    if not criterion.of_return:
        raise RlriskError(
            "policy.accumulated serves the risk of a total, and neither criterion average nor "
            "`variance: normalised` has one. Remove it, or use `variance: return`."
        )
    # Like the search, it is imported only when used.
    from rlrisk.tabular.exact.totals.solving import solve_with_total

    found = solve_with_total(
        model, criterion, goal, progress=options.progress, effort=options.effort
    )
    result = ExactResult(found.table, found.optimality, None, found.best_possible, found.infeasible)
    return result, found.evaluation


def _compare_tails(
    model: TabularModel, criterion: Criterion, goal: Goal, options: SolverOptions, law: Law | None
) -> None:
    if law is None:
        return
    neutral, options = Goal(costs=goal.costs), options._replace(quiet=True, method="auto")
    try:
        table = _ignoring_total(model, criterion, neutral, options, 0).table
    except EndlessGainError:
        return
    if of_neutral := table_law(model, criterion, table):
        note_if_dominated(law, of_neutral, goal.sign)


def _ignoring_total(
    model: TabularModel, criterion: Criterion, goal: Goal, options: SolverOptions, seed: int
) -> ExactResult:
    allowed = allowed_pairs(model, criterion, goal.costs)
    table, usable = _uniform(model, criterion, allowed), model
    kept: Bools = np.ones(model.pairs, bool)
    # A best total weighs each penalty at its true size, and so needs no rule about them.
    if goal.is_neutral and not criterion.long_run:
        allowed = None
    if allowed is not None:
        if not options.quiet:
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
    if criterion.staged:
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
            return self._labelled(self._within_costs(goal.objective(), 1.0)[0], goal)
        # An offset that all rewards share would cost the variance its digits.
        offset = common_offset(model, criterion, model.probability)
        centred = self._replace(model=with_rewards(model, model.reward - offset))
        mean, std = centred._scale()
        units = [self._cost_unit(name, level) for name, level in goal.costs.items()]
        shift = offset * criterion.total_weight
        objective = _centred(goal.objective(std, units), goal, shift)
        if not criterion.long_run or goal.name == "mean":
            return self._of_total(goal, objective, offset, (mean, std), seed)
        if criterion.tail:
            risks = StepRisks(model, criterion, offset, std, self.options.max_iterations)
            return self._labelled(risks.solve(objective), goal, shift)
        found, polygon = centred._on_frontier(objective, mean, std)
        frontier = None if self.options.quiet else polygon.frontier() + np.array([offset, 0.0])
        return self._labelled(found, goal, shift)._replace(frontier=frontier)

    def _on_frontier(
        self, objective: Objective, mean: float, std: float
    ) -> tuple[Checked, Polygon]:
        risk = replace(objective, constraints=_limits(objective, costs=False))

        @cache
        def polygon(margin: float) -> Polygon:
            return Polygon(self._program(objective, margin), mean, std)

        def aim(margin: float) -> Target:
            return polygon(margin if self.criterion.costs else INSIDE).target(risk, margin)

        return checked_policy(objective, aim), polygon(INSIDE)

    def _of_total(
        self, goal: Goal, objective: Objective, offset: float, scale: tuple[float, float], seed: int
    ) -> ExactResult:
        """The best mean within the limits on costs, and from there a search for any other goal."""
        criterion, (mean, std), shift = self.criterion, scale, offset * self.criterion.total_weight
        centred = self._replace(model=with_rewards(self.model, self.model.reward - offset))
        best, costs = centred._within_costs(objective, std)
        if goal.name == "mean" and (best.proven or criterion.long_run):
            return self._labelled(best, goal, shift)
        from rlrisk.tabular.exact.scoring import Scorer
        from rlrisk.tabular.exact.search import Search

        risks, neutral = _limits(objective, costs=False), np.atleast_2d(best.table)
        value = objective.value
        if goal.name == "utility":
            value = _in_units(criterion.tail, mean + shift, std)
        search = Search(
            Scorer(self.model, criterion, offset),
            Objective(value, risks + costs),
            std,
            self.allowed,
        )
        limited = goal.name.endswith("-constrained") and best.proven
        if limited and risks[0].violation(*search.proven(neutral)) <= 0:
            return self._labelled(best, goal, shift)
        # With step costs and a way to dawdle, an episodic model has no worst policy.
        worst = _uniform(self.model, criterion, self.allowed)
        if not criterion.must_end:
            losses = with_rewards(self.model, -centred.model.reward)
            worst = np.atleast_2d(best_mean(*self._replace(model=losses)).table)
        return self._searched(search, goal, objective, best, worst, seed)

    def _searched(
        self,
        search: "Search",
        goal: Goal,
        limits: Objective,
        best: Checked,
        worst: Floats,
        seed: int,
    ) -> ExactResult:
        from rlrisk.tabular.exact.yardstick import Yardstick

        options, neutral = self.options, np.atleast_2d(best.table)
        run = partial(
            search.best_policy,
            worst=worst,
            starts=options.starts,
            seed=seed,
            effort=options.effort * max(options.starts / USUAL_OPTIONS.starts, 1.0),
        )
        yardstick = Yardstick.of(search, goal, limits, options.progress, options.effort)
        if not yardstick:
            table = run([neutral], is_optimal=lambda _: False)
            if goal.name == "mean":
                return self._labelled(best._replace(table=table), goal, search.scorer.shift)
            return ExactResult(table, "best found", infeasible=best.infeasible)
        table = run([yardstick.marginal(neutral), neutral], is_optimal=yardstick.is_optimal)
        statistics, solution = search.proven(table), yardstick.solution
        if not options.quiet:
            yardstick.advise(statistics)
        label = "optimal" if yardstick.is_optimal(statistics) else "best found"
        infeasible = best.infeasible or solution.infeasible
        return ExactResult(table, label, None, solution.best_possible, infeasible)

    def _within_costs(
        self, objective: Objective, std: float
    ) -> tuple[Checked, tuple[Constraint, ...]]:
        """The best mean, and the limits on costs, raised if need be to where they can be met."""
        if not (costs := _limits(objective, costs=True)):
            neutral = best_mean(*self)
            bound = (neutral.mean, 0.0) if neutral.proven else None
            return Checked(neutral.table, neutral.proven, bound), ()
        aim = cache(partial(self._best_within, objective, std))
        best = checked_policy(Objective(lambda mean, *_: mean, costs), aim)
        violation = aim(INSIDE).program.violation
        return best, tuple(map(Constraint.moved, costs, violation + GAP * (violation > 0)))

    def _program(self, objective: Objective, margin: float) -> OccupancyProgram:
        costs, iterations = _limits(objective, costs=True), self.options.max_iterations
        return OccupancyProgram(self.model, self.criterion, costs, margin, self.allowed, iterations)

    def _best_within(self, objective: Objective, std: float, margin: float) -> Target:
        program = self._program(objective, margin)
        rewards = Rewards.of(self.model, self.model.reward)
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

    def _labelled(self, found: Checked, goal: Goal, shift: float = 0.0) -> ExactResult:
        if not (found.proven or self.options.quiet):
            warn(
                f"{self.model.source}: exact evaluation could not prove the policy optimal, so it "
                "is the best found. Its mean, variance and costs are its own. The usual cause is "
                "parts of the model that meet rarely or never."
            )
        label = "optimal" if found.proven else "best found"
        bound = goal_value(goal, found.bound, shift) if found.bound else None
        return ExactResult(found.table, label, None, bound, found.infeasible)


def _in_units(utility: Risk | None, mean: float, std: float) -> OfStatistics:
    """An expected utility over the change in utility that a standard deviation makes."""
    assert utility
    with np.errstate(all="ignore"):
        terms = utility.terms(mean + std * np.array([-0.5, -0.1, 0.0, 0.5]), 0.0)
    unit = float(np.ptp(terms[np.isfinite(terms)])) if np.isfinite(terms).any() else 0.0
    return lambda *statistics: statistics[-1] / (unit or 1.0)


def _limits(objective: Objective, costs: bool) -> tuple[Constraint, ...]:
    return tuple(each for each in objective.constraints if (each.quantity == "cost") == costs)


def _centred(objective: Objective, goal: Goal, shift: float) -> Objective:
    """The objective for means that are less by `shift`, with a variance limit as its own unit."""

    def centred(limit: Constraint) -> Constraint:
        if limit.quantity == "cvar":
            return replace(limit, bound=limit.bound - shift)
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
