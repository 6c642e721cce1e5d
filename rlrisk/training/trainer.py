"""One way to spend a run's steps, round any learner."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from rlrisk.algorithms.learner import Learner
from rlrisk.algorithms.method import Method, Update, check_finite
from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError, warn
from rlrisk.estimators.pilot import Pilot, run_pilot
from rlrisk.models.trainable import NO_BOUNDS
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.training.final_check import LEADER_SHARE, FinalCheck, margin_in_errors
from rlrisk.training.shortlist import Average, Shortlist
from rlrisk.training.starts import Result, Starts

PILOT, UPDATE, CHECK, MIX = 0, 2, 3, 4
# A run with room for fewer updates than this makes no starts.
FEWEST_UPDATES_FOR_STARTS = 1000
# Without a limit, the check only ranks a few policies, and takes this part of its share.
UNLIMITED_CHECK = 0.25
# From this share of the main run on, its margin grows until it is twice what is needed, and at
# least so much of the limit's size. The check then has policies on both sides to choose between.
TIGHTENING_FROM, LEAST_LAST_MARGIN = 0.8, 0.03
# Policies that are averaged must share one normaliser.
NORMALISER_FROZEN_FROM = 0.6
# The weight of the latest update in the measured noise of the statistics.
NOISE_RENEWED = 0.05

InUnits = Callable[[float, Sequence[float]], Objective]
"""Gives the objective for a deviation of the outcomes and a size of each limited cost."""


@dataclass
class Position:
    """How far a run has come."""

    steps: int = 0
    updates: int = 0
    phase: int = 0
    phase_began: int = 0
    statistics: list[float] = field(default_factory=list)
    """The latest update's."""
    step_errors: list[float] = field(default_factory=list)
    """The standard errors that the statistics would have from a single step."""
    iterate: dict[str, Any] | None = None
    """Once the check has chosen a policy, the last one, from which an extension goes on."""


class Trainer(Method):
    """Train with any learner: try several starts, optimise from the best, and check the result.

    The main run aims inside each limit by as much as fresh samples will need to show that it is
    kept. The check then tries its best policies on such samples, and leaves the policy at the best
    that is safely inside. Call `run`, or `update` while it is `learning` and then `finish`.

    Args:
        learner: With its sampler, policy and objective.
        steps: All that the run may take.
        seed: For every random number but the policy's first parameters.
        starts: Optimisation runs that compete for the main one. With 0 there is only that.
        levels: Short runs before those, each aimed at another level of the outcome.
        check: The share of the steps that the check takes. With 0 the last policy is kept, and
            there is no margin.
        bounds: Those of θ, within which the check stays.
        verdict_steps: The steps on which the policy will be judged afterwards, if by sampling.
        normalise: Whether a pilot run measures the size of the outcomes for the learner.
        in_units: Rebuilds the objective for that size. By default it keeps its own units.
    """

    def __init__(
        self,
        learner: Learner,
        steps: int,
        *,
        seed: int = 0,
        starts: int = 0,
        levels: int = 0,
        check: float = 0.2,
        bounds: tuple[float, float] = NO_BOUNDS,
        verdict_steps: float = math.inf,
        normalise: bool = True,
        in_units: InUnits | None = None,
    ) -> None:
        self.learner, self.sampler, self.policy = learner, learner.sampler, learner.policy
        self.budget, self.seed, self.bounds = int(steps), seed, bounds
        self.verdict_steps, self.normalise, self.in_units = verdict_steps, normalise, in_units
        self.objective, self.limits = learner.objective, learner.objective.constraints
        self.wanted_starts, self.levels = starts, levels
        self.check_steps = int(steps * check * (1 if self.limits else UNLIMITED_CHECK))
        self.results: list[Result] = []
        self.average, self.shortlist = Average(), Shortlist()
        self.policy.restore_noise()
        self.initial = self.policy.theta_array.copy()
        self._run_pilot()
        self.at = Position(steps=self.pilot.steps, phase_began=self.pilot.steps)
        self._plan(self.budget - self.check_steps)
        self._begin_phase()

    def _run_pilot(self) -> None:
        pilot, outcomes = Pilot(), None
        if self.normalise:
            self.sampler.adapting = True
            bounds = {each.name: each.bound for each in reversed(self.limits) if each.is_on_cost}
            levels = [bounds.get(name, 0.0) for name in self.sampler.criterion.costs]
            seed = derive_seed(self.seed, PILOT)
            pilot, outcomes = run_pilot(self.sampler, self.initial, self.budget, seed, levels)
        self._calibrate(pilot, outcomes)

    def _calibrate(self, pilot: Pilot, outcomes: Any = None) -> None:
        self.pilot = pilot
        self.learner.calibrate(pilot, outcomes)
        self.objective = self._in_units(pilot.std)

    def _in_units(self, std: float) -> Objective:
        if not (self.in_units and self.normalise):
            return self.objective
        criterion = self.sampler.criterion
        sizes = dict(zip(criterion.costs, self.pilot.cost_stds, strict=True))
        of_costs = [
            sizes[each.name] if each.statistic != "chance" else each.bound or 1.0
            for each in self.limits
            if each.is_on_cost
        ]
        return self.in_units(std, of_costs).under(criterion)

    def _plan(self, planned: int, starts: int | None = None) -> None:
        """Share out `planned` steps. The main run also gets any that were added since."""
        if starts is None:
            has_room = planned // self.learner.batch_for(1) >= FEWEST_UPDATES_FOR_STARTS
            starts = self.wanted_starts * has_room
        self.planned, self.starts = planned, starts
        between_weight = self.sampler.criterion.between_weight
        self.search = Starts(self.objective, self.initial, self.pilot.std, between_weight)
        self.phases = self.search.phases(starts, self.levels, self.learner.updates)
        shares = np.cumsum([phase.share for phase in self.phases])
        ends = self.pilot.steps + (planned - self.pilot.steps) * shares[:-1] / shares[-1]
        self.ends = [*ends.astype(int).tolist(), self.budget - self.check_steps]

    def _begin_phase(self) -> None:
        self.start = self.phases[self.at.phase].start(self.results)
        if self.start.theta is not None:
            self.policy.set_theta(np.clip(self.start.theta, *self.bounds))
            self.learner.restart(self.start.multipliers)

    @property
    def steps(self) -> int:
        return self.at.steps

    @property
    def _is_main_run(self) -> bool:
        return self.at.phase == len(self.phases) - 1

    @property
    def _span(self) -> int:
        return max(self.ends[self.at.phase] - self.at.phase_began, 1)

    @property
    def batch(self) -> int:
        return self.learner.batch_for(self._span // self.phases[self.at.phase].updates)

    @property
    def learning(self) -> bool:
        return self.steps + self.batch <= (self.ends[-1] if self.at.updates else self.budget)

    @property
    def phase_name(self) -> str:
        return self.phases[self.at.phase].name if self.learning else "check"

    def run(self) -> None:
        """Spend all the steps, and leave the policy at the one that the check chooses."""
        while self.learning:
            self.update()
        self.finish()

    def update(self) -> Update:
        at, learner = self.at, self.learner
        done = min((at.steps - at.phase_began) / self._span, 1.0)
        progress = float(np.interp(done, (0.0, 1.0), self.phases[at.phase].progress))
        self.sampler.adapting = progress < NORMALISER_FROZEN_FROM
        learner.objective, acted = self.start.objective, None
        if self._is_main_run and self.check_steps:
            learner.objective = self._with_margin(
                float(np.interp(done, (TIGHTENING_FROM, 1), (0, 1)))
            )
            acted = deepcopy(self.policy.state_dict())
        try:
            update = learner.update(
                self.batch, derive_seed(self.seed, UPDATE, at.updates), progress
            )
        except RlriskError as fault:
            raise RlriskError(f"Training stopped at step {at.steps:,}: {fault}") from None
        theta = self.policy.theta_array
        quantities = {"the mean": update.mean, "the variance": update.variance, "θ": theta.sum()}
        check_finite(quantities, at.steps, "algorithm.critic.rate and algorithm.actor.rate")
        self._count(update)

        if acted:
            violation = max(self._with_margin().violations(*at.statistics), default=0.0)
            rank = max(float(violation), 0.0), -float(self.objective.value(*at.statistics))
            self.shortlist.add(done, rank, acted, theta)
        elif not self._is_main_run:
            is_last = at.steps + self.batch > self.ends[at.phase]
            if done >= 0.5 or is_last:
                self.average.add(np.r_[theta.ravel(), at.statistics, learner.lagrangian.values])
            if is_last:
                self._end_phase(update.steps)
        return update

    def _count(self, update: Update) -> None:
        """Count an update's steps, and measure the noise of its statistics if it does not say."""
        at, statistics = self.at, [float(each) for each in update.statistics]
        if update.step_errors:
            at.step_errors = list(update.step_errors)
        elif at.statistics:
            squares = np.square(np.subtract(statistics, at.statistics)) * update.steps / 2
            old = np.square(at.step_errors) if at.step_errors else squares
            at.step_errors = np.sqrt(old + NOISE_RENEWED * (squares - old)).tolist()
        at.statistics = statistics
        at.steps += update.steps
        at.updates += 1

    def _with_margin(self, tightening: float = 0.0) -> Objective:
        """The objective with its limits drawn in by what the check and the verdict will need."""
        if not self.at.step_errors:
            return self.objective
        errors = margin_in_errors(LEADER_SHARE * self.check_steps, self.verdict_steps)
        limits = []
        for limit in self.objective.constraints:
            margin = errors * self.at.step_errors[limit.place]
            size = math.sqrt(max(self.at.statistics[1], 0)) if limit.is_floor else abs(limit.bound)
            margin += tightening * max(margin, LEAST_LAST_MARGIN * size - margin)
            if not limit.is_floor and limit.bound >= 0:
                margin = min(margin, limit.bound / 2 or margin)
            limits.append(replace(limit, bound=limit.bound - limit.direction * margin))
        return Objective(self.objective.value, limits)

    def _end_phase(self, batch: int) -> None:
        at, size = self.at, self.initial.size
        theta, statistics, multipliers = np.split(
            self.average.mean, [size, size + len(at.statistics)]
        )
        errors = np.array(at.step_errors or 0 * statistics) / math.sqrt(self.average.count * batch)
        error = max(
            (errors[each.place] / each.unit for each in self.objective.constraints), default=0
        )
        self.results.append(Result(theta, statistics.tolist(), multipliers.tolist(), float(error)))
        at.phase, at.phase_began, self.average = at.phase + 1, at.steps, Average()
        self._begin_phase()

    def finish(self) -> None:
        """Set the policy to be saved: the last one, unless another does better in the check."""
        at, self.sampler.adapting = self.at, False
        if not (at.updates and self._is_main_run):
            warn(
                f"an update takes about {self.batch:,} steps, so training stopped after "
                f"{at.updates:,} of them. Raise `steps`, which is {self.budget:,}."
            )
        elif not (self.learner.saw_outcomes or at.iterate):
            warn(f"no episode ended during training. Raise `steps`, which is {self.budget:,}.")
        if not (self.shortlist.best and self.check_steps):
            return
        last, thetas = deepcopy(self.policy.state_dict()), self._other_thetas()
        candidates = self.shortlist.candidates(self.policy, thetas, bool(self.limits), self.bounds)
        objective = self._in_units(math.sqrt(max(at.statistics[1], 0.0)) or 1.0)
        seed = derive_seed(self.seed, CHECK)
        episode_steps = self.learner.episode_steps or self.sampler.criterion.length(TRAINING_TAIL)
        check = FinalCheck(self.sampler, objective, seed, self.verdict_steps, self.bounds)
        chosen = check.choose(candidates, self.budget - at.steps, episode_steps)
        # The masks that have been seen belong to the problem, not to one policy.
        masks = {key: last[key] for key in ("legal", "masked") if key in last}
        self.policy.load_state_dict(chosen | masks)
        at.iterate, at.steps = last, at.steps + check.steps

    def _other_thetas(self) -> list[Floats]:
        """The learner's mixtures and, in case the main run ends outside, the best safe start."""
        thetas = self.learner.mixtures(derive_seed(self.seed, MIX))
        if self.results:
            thetas.append(self.search.best_inside(self.results).theta)
        return thetas

    def continue_at(self, steps: int) -> None:
        """Go on from the present policy, as if the main run had taken so many steps."""
        self.policy.restore_noise()
        self.initial = self.policy.theta_array.copy()
        self._run_pilot()
        self.at = Position(steps=min(steps + self.pilot.steps, self.budget))
        self._plan(self.planned, starts=0)
        self._begin_phase()

    @property
    def _limit_names(self) -> list[str]:
        return [each.label or each.quantity for each in self.limits]

    def inherit(self, state: dict[str, Any]) -> None:
        if state.get("limits") == self._limit_names:
            self.learner.inherit(state["learner"])

    def state_dict(self) -> dict[str, Any]:
        return {
            "budget": self.budget,
            "limits": self._limit_names,
            "plan": [self.planned, self.starts],
            "pilot": list(self.pilot),
            "initial": torch.from_numpy(self.initial) if self.starts else None,
            "position": vars(self.at),
            "results": [[torch.from_numpy(each.theta), *each[1:]] for each in self.results],
            "average": self.average.state_dict(),
            "shortlist": self.shortlist.state_dict(),
            "learner": self.learner.state_dict(),
            "sampler": self.sampler.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """With a larger budget, the schedules go on from the share of it that has been spent."""
        self.at = at = Position(**state["position"])
        self.initial = self.initial if state["initial"] is None else state["initial"].numpy()
        self.results = [Result(theta.numpy(), *rest) for theta, *rest in state["results"]]
        self._calibrate(Pilot(*state["pilot"]))
        self._plan(*state["plan"])
        self.start = self.phases[at.phase].start(self.results)
        for name in ("average", "shortlist", "learner", "sampler"):
            getattr(self, name).load_state_dict(state[name])
        if self.budget > state["budget"]:
            self.shortlist.extend(self.policy.state_dict())
            if at.iterate:
                self.policy.load_state_dict(at.iterate)
            at.iterate = None
