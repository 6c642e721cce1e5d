"""A run of a learner through its phases, one update at a time so that it can stop anywhere."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.learner import Gains, Learner
from rlrisk.algorithms.method import Method, Update, check_finite
from rlrisk.errors import RlriskError, warn
from rlrisk.estimators.estimate import Units
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.sampler import Sampler, derive_seed
from rlrisk.search.candidates import Candidate
from rlrisk.search.phases import Phase, Planner
from rlrisk.search.pilot import Pilot, run_pilot
from rlrisk.search.selection import Selector

PILOT, START, UPDATE, CHECK = range(4)
FEWEST_UPDATES_FOR_SEARCH = 1000
FEWEST_UPDATES_FOR_CHECK = 50
# The policies that are averaged and checked at the end must all share one normaliser.
NORMALISER_FROZEN_FROM = 0.6


class Plan(NamedTuple):
    """How a run spends its steps. docs/config.md explains the keys of the same names."""

    steps: int
    seed: int
    bounds: tuple[float, float]
    normalise: bool
    trials: int
    scouts: int
    check: float
    confirm: bool
    """Whether to leave room under the limit for a second set of rollouts to show it is met."""


@dataclass
class Position:
    """How far a run has come, and sums over the second half of the present phase."""

    theta_sum: Tensor
    steps: int = 0
    updates: int = 0
    phase: int = 0
    phase_began: int = 0
    phase_updates: int = 0
    count: int = 0
    sums: list[float] = field(default_factory=list)
    """Of the statistics, then of the multipliers, then of each limit's squared violation."""


class Training(Method):
    """Train any learner towards a goal: search from several starts, refine, and check.

    `make_learner` takes the objective, the rewards' units and a seed.
    """

    def __init__(
        self,
        sampler: Sampler,
        goal: Goal,
        make_learner: Callable[[Objective, Units, int], Learner],
        plan: Plan,
    ) -> None:
        assert isinstance(sampler.policy, LinearPolicy | PackedNetworkPolicy)
        self.sampler, self.goal, self.make_learner, self.plan = sampler, goal, make_learner, plan
        self.budget, self.policy, self.bounds = plan.steps, sampler.policy, plan.bounds
        self.caution = 2 if plan.confirm else 1
        self.initial = self.policy.theta_array.copy()
        pilot = self._run_pilot(self.budget)
        self.candidates: list[Candidate] = []
        self.at = Position(self._no_theta(), steps=pilot.steps, phase_began=pilot.steps)
        self._prepare(pilot, [self.budget])
        self._begin_phase()

    def _run_pilot(self, budget: int) -> Pilot:
        if not self.plan.normalise:
            return Pilot()
        self.sampler.adapting = True
        levels = list(self.goal.costs.values())
        return run_pilot(self.sampler, self.initial, budget, self._seed(PILOT), levels)

    def _prepare(self, pilot: Pilot, budgets: list[int]) -> None:
        """`budgets` has the run's first budget, then each one that it was extended to."""
        self.pilot, self.budgets = pilot, budgets
        std = pilot.std if self.plan.normalise else None
        self.objective = self.goal.objective(std, pilot.cost_stds)
        self.learner = self.make_learner(self.objective, pilot.units, self._seed(START))
        self.phases: list[Phase] = []
        self.phase_ends: list[int] = []
        for began, budget in pairwise([pilot.steps, *budgets]):
            phases, self.check_share = self._plan(budget, again=bool(self.phases))
            shares = np.cumsum([phase.share for phase in phases])
            learning = (budget - began) * (1 - self.check_share)
            self.phases += phases
            self.phase_ends += (began + learning * shares / shares[-1]).astype(int).tolist()

    def _seed(self, *purpose: int) -> int:
        return derive_seed(self.plan.seed, *purpose)

    def _no_theta(self) -> Tensor:
        return torch.zeros_like(self.policy.theta, dtype=torch.float64)

    def _plan(self, budget: int, again: bool) -> tuple[list[Phase], float]:
        plan, wanted = self.plan, self.goal.name
        updates = budget // self._smallest_update
        trials = plan.trials if wanted != "mean" and updates >= FEWEST_UPDATES_FOR_SEARCH else 0
        limited = bool(self.objective.constraints)
        checks = plan.check > 0 and updates >= FEWEST_UPDATES_FOR_CHECK and (trials or limited)
        planner = Planner(
            objective=self.objective,
            initial=self.initial,
            std=self.pilot.std,
            trials=trials,
            network=isinstance(self.policy, PackedNetworkPolicy) and not self.goal.is_neutral,
            caution=self.caution if checks and limited else 0,
        )
        return planner.extension() if again else planner.phases(), plan.check if checks else 0.0

    @property
    def steps(self) -> int:
        return self.at.steps

    @property
    def learning(self) -> bool:
        """Every phase makes an update, unless the budget has no room for one."""
        needed = self._smallest_update if self.at.updates else 2 * self.pilot.episode_steps
        return self.at.phase < len(self.phases) and self.steps + needed <= self.budget

    @property
    def _smallest_update(self) -> int:
        """An update takes at least two whole episodes."""
        return max(self.learner.batch_for(1), 2 * self.pilot.episode_steps)

    @property
    def phase_name(self) -> str:
        return self.phases[self.at.phase].name if self.learning else "check"

    def _begin_phase(self) -> None:
        self.start = self.phases[self.at.phase].start(self.candidates)
        if self.start.theta is not None:
            self.policy.theta_array[:] = np.clip(self.start.theta, *self.bounds)
        if self.start.theta is not None or self.start.multipliers:
            self.learner.restart(self.start.multipliers)

    def update(self) -> Update:
        at, phase, end = self.at, self.phases[self.at.phase], self.phase_ends[self.at.phase]
        span = max(end - at.phase_began, 1)
        done = (at.steps - at.phase_began) / span
        progress = phase.progress[0] + done * (phase.progress[1] - phase.progress[0])
        steps = self.learner.batch_for(span // phase.updates)
        gain = min(at.phase_updates / phase.warm_up, 1.0) ** 2 if phase.warm_up else 1.0
        seed = self._seed(UPDATE, at.updates)
        self.sampler.adapting = progress < NORMALISER_FROZEN_FROM
        self.learner.objective = self.start.objective
        try:
            update = self.learner.update(steps, seed, progress, Gains(gain, phase.urgency))
        except RlriskError as fault:
            raise RlriskError(f"Training stopped at step {at.steps:,}: {fault}") from None
        quantities = {"the mean": update.mean, "the variance": update.variance}
        rates = "algorithm.critic.rate and algorithm.actor.rate"
        check_finite(quantities | {"θ": self.policy.theta_array.sum()}, at.steps, rates)
        at.steps += update.steps
        at.updates += 1
        at.phase_updates += 1
        last = at.steps + self.learner.batch_for(max(steps, update.steps)) > end
        last |= not self.learning
        if done >= 0.5 or last:
            self._accumulate(update)
        if last:
            self._end_phase(self._averaged())
        return update

    def _noise(self, statistics: list[float], mean_squares: list[float], count: int) -> float:
        """The standard error of the largest violation, from each one's mean square."""
        violations = zip(self.objective.violations(*statistics), mean_squares, strict=True)
        violation, mean_square = max(violations, default=(0.0, 0.0))
        return math.sqrt(max(mean_square - violation**2, 0.0) / count)

    def _accumulate(self, update: Update) -> None:
        at, squares = self.at, np.square(self.objective.violations(*update.statistics))
        terms = np.r_[update.statistics, self.learner.lagrangian.values, squares]
        at.count += 1
        at.theta_sum += self.policy.theta.detach()
        at.sums = (terms + (at.sums or 0.0)).tolist()

    def _averaged(self) -> Candidate:
        at = self.at
        places = np.cumsum([self.sampler.criterion.statistics, len(self.objective.constraints)])
        means = np.split(np.divide(at.sums, at.count), places)
        statistics, multipliers, squares = (each.tolist() for each in means)
        noise = self._noise(statistics, squares, at.count) if at.count > 2 else math.inf
        return Candidate(at.theta_sum.numpy() / at.count, statistics, multipliers, noise)

    def _end_phase(self, candidate: Candidate) -> None:
        at = self.at
        self.candidates.append(candidate)
        self.at = Position(self._no_theta(), at.steps, at.updates, at.phase + 1, at.steps)
        if self.at.phase < len(self.phases):
            self._begin_phase()

    def finish(self) -> None:
        """Set the policy to be saved: the last iterate, unless candidates are checked."""
        self.sampler.adapting = False
        if unfinished := self.at.phase < len(self.phases):
            warn(
                f"an update takes about {self._smallest_update:,} steps, so training stopped after "
                f"{self.at.updates:,} of them. Raise `steps`, which is {self.budget:,}."
            )
        if unfinished or not self.check_share:
            return
        selector = Selector(self.sampler, self.objective, self._seed(CHECK), self.caution)
        theta = selector.select(self.candidates, self.budget - self.steps)
        self.policy.theta_array[:] = np.clip(theta, *self.bounds)
        self.at.steps += selector.steps

    def state_dict(self) -> dict[str, Any]:
        return {
            "position": {
                key.replace("phase", "stage"): each for key, each in vars(self.at).items()
            },
            "candidates": [[torch.from_numpy(each.theta), *each[1:]] for each in self.candidates],
            "learner": self.learner.state_dict(),
            "sampler": self.sampler.state_dict(),
            "pilot": list(self.pilot),
            "budgets": self.budgets,
            "surveys": False,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A budget larger than the saved one adds phases that go on from the saved policy."""
        # Checkpoints call a phase a stage.
        position = {key.replace("stage", "phase"): each for key, each in state["position"].items()}
        self.at, budgets = Position(**position), state["budgets"]
        self.candidates = [Candidate(theta.numpy(), *rest) for theta, *rest in state["candidates"]]
        pilot = Pilot(*state["pilot"]) if "pilot" in state else self._run_pilot(budgets[0])
        budgets = [*budgets, self.budget] if self.budget > budgets[-1] else budgets
        self._prepare(pilot, budgets)
        self.learner.load_state_dict(state["learner"])
        self.sampler.load_state_dict(state["sampler"])
        if not self.at.phase_updates:
            self.at.phase_began = self.at.steps
        if self.at.phase < len(self.phases):
            self.start = self.phases[self.at.phase].start(self.candidates)

    def take_over(self, state: dict[str, Any]) -> bool:
        """Refine the saved policy of a run from formats 1 and 2, as an extension would.

        Their plans began with a survey of levels, so their place is not one in this plan.
        """
        updates = state["budgets"][0] // self._smallest_update
        searched = self.goal.name != "mean" and updates >= FEWEST_UPDATES_FOR_SEARCH
        had_survey = state.get("surveys", True) and searched and self.plan.scouts
        if not (had_survey and self.plan.trials and state["candidates"]):
            return False
        steps, updates = state["position"]["steps"], state["position"]["updates"]
        at = Position(self._no_theta(), steps, updates, len(self._plan(steps, False)[0]), steps)
        self.load_state_dict(state | {"position": vars(at), "budgets": [steps]})
        return True
