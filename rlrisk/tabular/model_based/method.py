"""The method `model-based`: explore, and search the model that all the samples estimate.

The run first walks to whatever it has seen least. Then it searches the estimated model for the
best policy, follows that to test it, and searches again. The last search aims inside each limit by
a few of the estimate's own standard errors.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.algorithms.method import Method, Update
from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError, warn
from rlrisk.estimators.pilot import Pilot, run_pilot
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.sampler import Sampler, derive_seed
from rlrisk.tabular.model_based.estimated_model import EstimatedModel, Found, Table
from rlrisk.tabular.model_based.pool import Pool

PILOT, UPDATE, SEARCH, RESAMPLE = 0, 2, 3, 4
UPDATES, FEWEST_STEPS = 200, 200
# The probability of a random action while a policy is followed.
STRAYING = 0.01
# Exploring trajectories are this many times as long as the discount's own horizon.
REACH = 4
# Under `average`, a run goes back to the start about this often, since a move may be for good.
RESTARTS = 100
# Searches aim this many standard errors inside a limit, and a policy must keep this share of that.
MARGIN, ENOUGH = 2.5, 0.85
LAST_SEARCHES = 3
# A search of the distribution of a total goes through it stage by stage. A run's searches may
# cover this many stages between them. Beyond that, two rough ones size the margin and use it.
MOST_STAGES, FEWEST_SEARCHES = 3500, 2
# The share of `exact`'s work that a last search may do, and the resamples for its standard errors.
EFFORT, RESAMPLES = 0.5, 40
# The earlier searches get this share of both.
ROUGH = 0.2
MOST_PAIRS_FOR_FRONTIER = 1000
ROUNDING = 1e-9


class Budget(NamedTuple):
    """How a run spends its steps."""

    steps: int
    searches: int
    """How often it searches the estimate and follows the result, before the last search."""
    starts: int
    """The starting points of a search that is only local."""
    refining: float
    """The share of the steps that follows the searches' results. The rest explores."""


class ModelBased(Method):
    """Find the best table for a goal from samples alone.

    `policy` takes each table that is found, and is by default the sampler's.
    """

    def __init__(
        self,
        sampler: Sampler,
        pool: Pool,
        goal: Goal,
        budget: Budget,
        *,
        seed: int = 0,
        policy: Any = None,
    ) -> None:
        self.sampler, self.goal, self.shares, self.seed = sampler, goal, budget, seed
        self.policy: Any = policy or sampler.policy
        self.pool, self.accumulated = pool, isinstance(self.policy, TotalPolicy)
        self.budget, self.criterion = budget.steps, sampler.criterion
        self.batch = max(self.budget // UPDATES, FEWEST_STEPS)
        theta, levels = self.policy.theta_array.copy(), list(goal.costs.values())
        pilot, _ = run_pilot(sampler, theta, self.budget, self._seed(PILOT), levels)
        self._calibrate(pilot)
        self.updates, self._findings = 0, dict[str, Any]()
        self._begin(pilot.steps)

    def _calibrate(self, pilot: Pilot) -> None:
        self.pilot, self.objective = pilot, self.goal.objective(pilot.std, pilot.cost_stds)
        criterion, stages = self.criterion, 1
        if self.accumulated or (criterion.tail and not criterion.long_run):
            stages = max(pilot.episode_steps if criterion.must_end else criterion.length(), 1)
        affordable = max(MOST_STAGES // stages, FEWEST_SEARCHES)
        self.last_searches = min(LAST_SEARCHES, affordable // 2)
        self.care = 1.0 if affordable > FEWEST_SEARCHES else ROUGH
        self.turns = min(self.shares.searches, affordable - self.last_searches)

    def _begin(self, steps: int) -> None:
        """Spend the steps from here to the budget on the whole plan."""
        self.taken, self.began, self.searches = steps, steps, 0
        self.search_failed = False
        self.latest: list[float] = []
        """The statistics of the policy that is followed."""
        self.margins = [0.0] * len(self.objective.constraints)
        self.candidates: list[Floats] = []
        """The uniform policy, and then what each search found."""

    def go_again(self, steps: int, budget: int) -> None:
        """Go through the plan once more between these counts of steps, with all the samples."""
        self.budget = budget
        self._begin(steps)

    def _seed(self, *purpose: int) -> int:
        return derive_seed(self.seed, *purpose)

    @property
    def steps(self) -> int:
        return self.taken

    @property
    def _ends(self) -> list[int]:
        """The steps at which exploring ends, and then each search's turn."""
        shares = np.linspace(1 - self.shares.refining, 1, self.turns + 1).tolist()
        return [self.began + max(round(each * (self.budget - self.began)), 1) for each in shares]

    @property
    def _phase(self) -> int:
        return int(np.searchsorted(self._ends, self.taken, side="right"))

    @property
    def phase_name(self) -> str:
        if not self.learning:
            return "check"
        return "refine" if self._phase else "explore"

    def update(self) -> Update:
        phase = self._phase
        steps = min(self.batch, self._ends[phase] - self.taken)
        if self.searches < phase:
            self._search_again()
            self.searches = phase
        self._sample(self.candidates[-1] if phase else None, steps)
        if not phase and (not self.latest or np.isnan(self.latest).any()):
            self.latest = self.estimate().statistics(self._uniform_table, ROUGH * EFFORT).tolist()
        self.taken += steps
        self.updates += 1
        return Update.of(self.latest, steps, {})

    def _sample(self, probs: Floats | None, steps: int) -> None:
        """Follow a policy, or with None explore."""
        restart = (1 - self.criterion.gamma) / (REACH if probs is None else 1)
        if self.criterion.long_run:
            restart = RESTARTS / max(self.budget, RESTARTS * FEWEST_STEPS)
        if probs is not None:
            probs = (1 - STRAYING) * probs + STRAYING * self._uniform
        self.pool.sample(probs, steps, restart, self._seed(UPDATE, self.updates))

    @property
    def _uniform(self) -> Floats:
        return 1 / np.diff(self.pool.first_pair)[self.pool.pair_state]

    @property
    def _uniform_table(self) -> Floats:
        return np.tile(self._uniform, (self.criterion.stages, 1))

    def estimate(self) -> EstimatedModel:
        return EstimatedModel(self.pool, self.criterion, self.goal.sign)

    def _search(self, estimate: EstimatedModel, margins: list[float], effort: float) -> Found:
        goal = _tightened(self.goal, self.objective, margins)
        starts, seed = self.shares.starts, self._seed(SEARCH, self.updates)
        return estimate.solve(goal, self.accumulated, starts, effort, seed)

    def _margins(self, estimate: EstimatedModel, table: Table, care: float = 1.0) -> list[float]:
        """How far inside each limit this policy's estimate has to lie, in the limit's units."""
        if not (self.objective.constraints and self.shares.refining):
            return [0.0] * len(self.objective.constraints)
        errors = estimate.standard_errors(table, round(care * RESAMPLES), self._seed(RESAMPLE))
        limits = self.objective.constraints
        return np.nan_to_num([MARGIN * errors[each.place] / each.unit for each in limits]).tolist()

    def _search_again(self) -> None:
        """Follow the policy that now looks best. If it only looked so, its samples will show."""
        estimate = self.estimate()
        self.candidates = self.candidates or [self._uniform_table]
        try:
            found = self._search(estimate, self.margins, ROUGH * EFFORT)
            self.search_failed = False
        except RlriskError:
            self.search_failed = True
            # A few samples can show a loop that gains for ever. More of them will mend that.
            found = Found(self.candidates[-1], self.candidates[-1])
        self.policy.set_table(found.table)
        self.candidates.append(found.probs)
        self.latest = estimate.statistics(found.table, ROUGH * EFFORT).tolist()
        # The next search will have up to twice the samples.
        self.margins = [each / 2**0.5 for each in self._margins(estimate, found.table, ROUGH)]

    def finish(self) -> None:
        """Save the best policy whose estimate lies far enough inside the limits."""
        if not self.pool.size:
            warn(f"no step was left to learn from. Raise `steps`, which is {self.budget:,}.")
            return
        estimate, margins = self.estimate(), self.margins
        judged: list[tuple[tuple[float, float], Table]] = []
        for _ in range(self.last_searches):
            try:
                table = self._search(estimate, margins, self.care * EFFORT).table
            except RlriskError as fault:
                warn(f"the last search failed, so an earlier policy is saved. In {fault}")
                break
            aimed, margins = margins, self._margins(estimate, table)
            judged.append((self._rank(estimate, table, margins), table))
            if np.allclose(aimed, margins, rtol=1 - ENOUGH, atol=ROUNDING):
                break
        # A local search can miss what an earlier one found.
        for table in self.candidates or [self._uniform_table]:
            hoped = self._rank(estimate, table, [0.0] * len(margins))
            if all(hoped < rank for rank, _ in judged):
                judged.append((self._rank(estimate, table, self._margins(estimate, table)), table))
        self.policy.set_table(min(judged, key=lambda each: each[0])[1])
        self._note_frontier(estimate)

    def _rank(
        self, estimate: EstimatedModel, table: Table, margins: list[float]
    ) -> tuple[float, float]:
        """Sorts those that are safely within the limits first, and by value."""
        statistics = estimate.statistics(table, self.care)
        if not np.isfinite(statistics).all():
            return np.inf, np.inf
        violations = np.add(self.objective.violations(*statistics), ENOUGH * np.array(margins))
        return np.max(violations - ROUNDING, initial=0.0), -self.objective.value(*statistics)

    def _note_frontier(self, estimate: EstimatedModel) -> None:
        cheap = self.criterion.long_run and estimate.model.pairs <= MOST_PAIRS_FOR_FRONTIER
        if cheap and not self.goal.is_neutral and (frontier := estimate.frontier()) is not None:
            signed = torch.from_numpy(frontier * [self.goal.sign, 1])
            self._findings = {"estimated_frontier": signed}

    def findings(self) -> dict[str, Any]:
        return self._findings

    def state_dict(self) -> dict[str, Any]:
        return {
            "pool": self.pool.state_dict(),
            "pilot": list(self.pilot),
            "budget": self.budget,
            "position": [self.taken, self.began, self.updates, self.searches],
            "search_failed": self.search_failed,
            "latest": self.latest,
            "margins": self.margins,
            "tables": [torch.from_numpy(each) for each in self.candidates],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A budget larger than the saved one goes through the plan again, with all the samples."""
        self._calibrate(Pilot(*state["pilot"]))
        self.pool.load_state_dict(state["pool"])
        self.taken, self.began, self.updates, self.searches = state["position"]
        self.latest, self.margins = state["latest"], state["margins"]
        self.search_failed = state["search_failed"]
        self.candidates = [each.numpy() for each in state["tables"]]
        if self.budget > state["budget"]:
            self._begin(self.taken)

    def inherit(self, state: dict[str, Any]) -> None:
        self.pool.load_state_dict(state["pool"])


def _tightened(goal: Goal, objective: Objective, margins: list[float]) -> Goal:
    """The goal with each of its objective's limits drawn in by a margin."""
    costs, own = dict(goal.costs), []
    for limit, margin in zip(objective.constraints, margins, strict=True):
        bound = limit.moved(-margin).bound
        if limit.quantity in ("variance", "chance"):
            bound = max(bound, 0.0)
        if limit.quantity == "cost" and limit.name in costs:
            costs[limit.name] = bound
        elif goal.own:
            own.append(replace(limit, bound=bound))
        else:
            key = {"mean": "target", "chance": "probability"}.get(limit.quantity, "bound")
            changed: dict[str, Any] = {key: goal.sign * bound if limit.is_floor else bound}
            goal = replace(goal, **changed)
    return replace(goal, costs=costs, own=goal.own and Objective(goal.own.value, own))
