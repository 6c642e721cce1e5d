"""A run of a learner through its stages, one update at a time so that it can stop anywhere."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.candidates import Candidate
from rlrisk.algorithms.corners import Corners
from rlrisk.algorithms.learner import Pace
from rlrisk.algorithms.learners import make_learner
from rlrisk.algorithms.method import Method, Update, check_finite
from rlrisk.algorithms.pilot import Pilot, run_pilot
from rlrisk.algorithms.pooled_survey import PooledSurvey
from rlrisk.algorithms.selection import Selector
from rlrisk.algorithms.stages import MOST_WEIGHTS_FOR_CORNERS, Planner, Stage
from rlrisk.config.algorithms import LearnerSettings
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, warn
from rlrisk.estimators.pooled_critic import PooledCritic
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.objectives import make_objective
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.sampler import Sampler
from rlrisk.rollouts.source import Source, derive_seed

PILOT, START, UPDATE, CHECK = range(4)
FEWEST_UPDATES_FOR_SEARCH = 1000
FEWEST_UPDATES_FOR_CHECK = 50
# The policies that are averaged and checked at the end must all share one normaliser.
NORMALISER_FROZEN_FROM = 0.6


@dataclass
class Position:
    """How far a run has come, and sums over the second half of the present stage."""

    theta_sum: Tensor
    steps: int = 0
    updates: int = 0
    stage: int = 0
    stage_began: int = 0
    stage_updates: int = 0
    count: int = 0
    sums: list[float] = field(default_factory=list)
    """Of the figures, then of the multipliers, then of each limit's squared excess."""


class Training(Method):
    def __init__(self, config: Config, sampler: Source, sign: int, confirm: bool = False) -> None:
        """`confirm` leaves room under the limit for a second set of rollouts to show it is met."""
        assert isinstance(config.algorithm, LearnerSettings) and config.steps
        self.config, self.settings, self.sampler = config, config.algorithm, sampler
        assert config.policy.box
        self.bounds = config.policy.box
        self.caution = 2 if confirm else 1
        self.budget, self.policy, self.sign = config.steps, sampler.policy, sign
        self.initial = self.policy.weights.copy()
        pilot = self._run_pilot(self.budget)
        self.candidates: list[Candidate] = []
        self.at = Position(self._no_theta(), steps=pilot.steps, stage_began=pilot.steps)
        self._prepare(pilot, [self.budget])
        self._begin_stage()

    def _run_pilot(self, budget: int) -> Pilot:
        if not self.settings.normalise:
            return Pilot()
        self.sampler.adapting = True
        levels = list(self.config.constraints.values())
        return run_pilot(self.sampler, self.initial, budget, self._seed(PILOT), levels)

    def _prepare(self, pilot: Pilot, budgets: list[int], pools: bool = True) -> None:
        """`budgets` has the run's first budget, then each one that it was extended to."""
        config, self.pilot, self.budgets = self.config, pilot, budgets
        spread = pilot.spread if self.settings.normalise else None
        self.objective = make_objective(
            config.objective, self.sign, spread, config.constraints, pilot.cost_spreads
        )
        self.learner = make_learner(
            config, self.sampler, self.objective, pilot.units, self._seed(START)
        )
        self.pooled = self._pooled_survey() if pools else None
        self.stages: list[Stage] = []
        self.stage_ends: list[int] = []
        for began, budget in pairwise([pilot.steps, *budgets]):
            stages, self.check_share = self._plan(budget, again=bool(self.stages))
            shares = np.cumsum([stage.share for stage in stages])
            learning = (budget - began) * (1 - self.check_share)
            self.stages += stages
            self.stage_ends += (began + learning * shares / shares[-1]).astype(int).tolist()

    def _seed(self, *purpose: int) -> int:
        return derive_seed(self.config.seed, *purpose)

    def _no_theta(self) -> Tensor:
        return torch.zeros_like(self.policy.theta, dtype=torch.float64)

    def _plan(self, budget: int, again: bool) -> tuple[list[Stage], float]:
        settings, wanted = self.settings, self.config.objective.name
        updates = budget // self._smallest_update
        trials = settings.trials if wanted != "mean" and updates >= FEWEST_UPDATES_FOR_SEARCH else 0
        limited = bool(self.objective.limits)
        checks = settings.check > 0 and updates >= FEWEST_UPDATES_FOR_CHECK and (trials or limited)
        planner = Planner(
            objective=self.objective,
            initial=self.initial,
            spread=self.pilot.spread,
            between_weight=self.sampler.criterion.between_weight,
            corners=self._corners(),
            search=self.pooled.search if self.pooled else None,
            scouts=settings.scouts or 0,
            trials=trials,
            of_return=self.sampler.criterion.of_return,
            network=self.config.uses_network and not self.config.is_neutral,
            caution=self.caution if checks and limited else 0,
        )
        return planner.extension() if again else planner.stages(), settings.check if checks else 0.0

    def _corners(self) -> Corners | None:
        rivals = self.sampler.simulator.rivals if isinstance(self.sampler, Sampler) else None
        if rivals is None:
            return None
        stages = np.arange(self.sampler.criterion.stages)[:, None]
        return Corners((rivals + stages * (rivals[-1] + 1)).ravel(), sum(self.bounds) / 2)

    def _pooled_survey(self) -> PooledSurvey | None:
        """A shortfall has no Bellman equation in the state alone."""
        corners, criterion = self._corners(), self.sampler.criterion
        small = corners and self.initial.size <= MOST_WEIGHTS_FOR_CORNERS
        if not (corners and small and criterion.of_return) or criterion.tail:
            return None
        critic = PooledCritic(corners.group, criterion, self.pilot.units, self.config.policy.offset)
        return PooledSurvey(critic, corners, self.objective)

    @property
    def steps(self) -> int:
        return self.at.steps

    @property
    def learning(self) -> bool:
        """Every stage makes an update, unless the budget has no room for one."""
        needed = self._smallest_update if self.at.updates else 2 * self.pilot.episode_steps
        return self.at.stage < len(self.stages) and self.steps + needed <= self.budget

    @property
    def _smallest_update(self) -> int:
        """An update takes at least two whole episodes."""
        return max(self.learner.batch_for(1), 2 * self.pilot.episode_steps)

    @property
    def stage_name(self) -> str:
        return self.stages[self.at.stage].name if self.learning else "check"

    def _begin_stage(self) -> None:
        self.start = self.stages[self.at.stage].start(self.candidates)
        if self.start.theta is not None:
            self.policy.weights[:] = np.clip(self.start.theta, *self.bounds)
        if self.start.theta is not None or self.start.multipliers:
            self.learner.restart(self.start.multipliers)

    def update(self) -> Update:
        at, stage, end = self.at, self.stages[self.at.stage], self.stage_ends[self.at.stage]
        span = max(end - at.stage_began, 1)
        if not stage.updates:
            return self._measure(span, stage.rough)
        done = (at.steps - at.stage_began) / span
        progress = stage.progress[0] + done * (stage.progress[1] - stage.progress[0])
        steps = self.learner.batch_for(span // stage.updates)
        gain = min(at.stage_updates / stage.warm_up, 1.0) ** 2 if stage.warm_up else 1.0
        seed = self._seed(UPDATE, at.updates)
        self.sampler.adapting = progress < NORMALISER_FROZEN_FROM
        pace = Pace(progress, gain, stage.urgency)
        try:
            update = self.learner.update(self.start.objective, steps, seed, pace)
        except RlriskError as fault:
            raise RlriskError(f"Training stopped at step {at.steps:,}: {fault}") from None
        quantities = {"the mean": update.mean, "the variance": update.variance}
        rates = "algorithm.critic.rate and algorithm.actor.rate"
        check_finite(quantities | {"θ": self.policy.weights.sum()}, at.steps, rates)
        at.steps += update.steps
        at.updates += 1
        at.stage_updates += 1
        last = at.steps + self.learner.batch_for(max(steps, update.steps)) > end
        last |= not self.learning
        if done >= 0.5 or last:
            self._accumulate(update)
        update.curves.update(self.learner.lagrangian.curves)
        if last:
            self._end_stage(self._averaged())
        return update

    def _measure(self, steps: int, rough: bool) -> Update:
        theta, seed = self.policy.weights.copy(), self._seed(UPDATE, self.at.updates)
        if self.pooled:
            steps = self.pooled.sample(self.sampler, steps, seed)
            figures, noise = self.pooled.figures(theta), 0.0
        else:
            outcomes, steps, _ = measure(self.sampler, theta, steps, seed, TRAINING_TAIL)
            terms = outcomes.terms(self.sampler.criterion.tail)
            figures = terms.mean(-1).tolist()
            squares = [np.mean(each**2) for each in self.objective.excesses(*terms)]
            noise = self._noise(figures, squares, terms.shape[1])
        noise = math.inf if rough else noise
        self.at.steps += steps
        self.at.updates += 1
        self._end_stage(Candidate(theta, figures, [0.0] * len(self.objective.limits), noise))
        return Update(figures[0], figures[1], steps, {}, tuple(figures[2:]))

    def _noise(self, figures: list[float], mean_squares: list[float], count: int) -> float:
        """The standard error of the largest excess, from each one's mean square."""
        excesses = zip(self.objective.excesses(*figures), mean_squares, strict=True)
        excess, mean_square = max(excesses, default=(0.0, 0.0))
        return math.sqrt(max(mean_square - excess**2, 0.0) / count)

    def _accumulate(self, update: Update) -> None:
        at, squares = self.at, np.square(self.objective.excesses(*update.figures))
        terms = np.r_[update.figures, self.learner.lagrangian.values, squares]
        at.count += 1
        at.theta_sum += self.policy.theta.detach()
        at.sums = (terms + (at.sums or 0.0)).tolist()

    def _averaged(self) -> Candidate:
        at, places = (
            self.at,
            np.cumsum([self.sampler.criterion.figures, len(self.objective.limits)]),
        )
        means = np.split(np.divide(at.sums, at.count), places)
        figures, multipliers, squares = (each.tolist() for each in means)
        noise = self._noise(figures, squares, at.count) if at.count > 2 else math.inf
        return Candidate(at.theta_sum.numpy() / at.count, figures, multipliers, noise)

    def _end_stage(self, candidate: Candidate) -> None:
        at = self.at
        self.candidates.append(candidate)
        if self.pooled and self.pooled.has_samples and candidate.trusted:
            self.candidates = self.pooled.judged(self.candidates)
        self.at = Position(self._no_theta(), at.steps, at.updates, at.stage + 1, at.steps)
        if self.at.stage < len(self.stages):
            self._begin_stage()

    def finish(self) -> None:
        """Set the policy to be saved: the last iterate, unless candidates are checked."""
        self.sampler.adapting = False
        if unfinished := self.at.stage < len(self.stages):
            warn(
                f"an update takes about {self._smallest_update:,} steps, so training stopped after "
                f"{self.at.updates:,} of them. Raise `steps`, which is {self.budget:,}."
            )
        if unfinished or not self.check_share:
            return
        surveyed = self.caution == 1 and any(stage.name == "survey" for stage in self.stages)
        selector = Selector(self.sampler, self.objective, self._seed(CHECK), self.caution, surveyed)
        pooled = self.pooled if self.pooled and self.pooled.has_samples else None
        rival = pooled.rival(self.candidates) if pooled and self.objective.limits else None
        theta = selector.select(self.candidates, self.budget - self.steps, rival)
        none_allowed = any(not (each.level or each.is_floor) for each in self.objective.limits)
        if none_allowed and (corners := self._corners()):
            theta = corners.pruned(theta)
        self.policy.weights[:] = np.clip(theta, *self.bounds)
        self.at.steps += selector.steps

    def state_dict(self) -> dict[str, Any]:
        return {
            "position": vars(self.at).copy(),
            "candidates": [[torch.from_numpy(each.theta), *each[1:]] for each in self.candidates],
            "learner": self.learner.state_dict(),
            "sampler": self.sampler.state_dict(),
            "pilot": list(self.pilot),
            "budgets": self.budgets,
            "pooled": self.pooled and self.pooled.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A budget larger than the saved one adds stages that go on from the saved policy."""
        self.at, budgets = Position(**state["position"]), state["budgets"]
        self.candidates = [Candidate(theta.numpy(), *rest) for theta, *rest in state["candidates"]]
        pilot = Pilot(*state["pilot"]) if "pilot" in state else self._run_pilot(budgets[0])
        budgets = [*budgets, self.budget] if self.budget > budgets[-1] else budgets
        # A run that began without a pooled critic goes on without.
        self._prepare(pilot, budgets, pools=bool(state.get("pooled")))
        if self.pooled:
            self.pooled.load_state_dict(state["pooled"])
        self.learner.load_state_dict(state["learner"])
        self.sampler.load_state_dict(state["sampler"])
        if not self.at.stage_updates:
            self.at.stage_began = self.at.steps
        if self.at.stage < len(self.stages):
            self.start = self.stages[self.at.stage].start(self.candidates)
