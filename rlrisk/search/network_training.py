"""A network's run: one optimisation from start to end, and then a check of its best."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rlrisk.algorithms.method import Method, Update, check_finite
from rlrisk.algorithms.network_learner import NetworkLearner, Standing
from rlrisk.errors import RlriskError, warn
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.goals import Goal
from rlrisk.optim.multiplier import Multiplier
from rlrisk.rollouts.continuing import ContinuingRollouts
from rlrisk.rollouts.lockstep import LockstepRollouts
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.search.network_check import LEADER_SHARE, FinalCheck, margin_in_stds
from rlrisk.search.network_prices import Prices, Recent, updates_to_mix
from rlrisk.search.trials import Trial

PILOT, UPDATE, CHECK, MIX = 0, 2, 3, 4
TICKS, FEWEST_TICKS, USUAL_COPIES = 128, 16, 16
LOCKSTEP_TICKS = 32
# Statistics pool the outcomes of at most this share of the run, and seldom need more than so many.
RECENT_SHARE, ENOUGH_OUTCOMES = 0.01, 1000
# Without a limit, the check only ranks a few policies, and takes this part of its share.
UNLIMITED_CHECK = 0.25
# The run is cut into periods. Each offers its best iterate, and the last few their mean θ too.
PERIODS, AVERAGED_PERIODS = 16, 3
# Two points of progress, and the multiples of the needed margin that are kept under a limit there.
AIM = (0.8, 1.0), (1.0, 2.0)
# Policies that are averaged must share one normaliser.
NORMALISER_FROZEN_FROM = 0.6


class NetworkPlan(NamedTuple):
    """How a run spends its steps. docs/config.md explains the keys of the same names."""

    steps: int
    seed: int
    bounds: tuple[float, float]
    batch: int | None
    check: float
    smoothing: float
    verdict_steps: float
    """The most steps that the verdict may sample, or infinity where it is exact."""


@dataclass
class Position:
    steps: int
    episode_steps: float
    updates: int = 0
    best: dict[int, Any] = field(default_factory=dict)
    """By period, the rank and the `state_dict` of its best iterate."""
    sums: dict[int, Any] = field(default_factory=dict)
    """By period, the number of its iterates and the sum of their θ."""
    violations: list[list[float]] = field(default_factory=list)
    """What the prices were told at each update."""
    iterate: dict[str, Any] | None = None
    """Once another policy has been chosen, the one from which an extension goes on."""


class NetworkTraining(Method):
    """Train a network on rollouts of a fixed length, with a price for each limit."""

    def __init__(
        self,
        sampler: NetworkSampler,
        goal: Goal,
        learner: NetworkLearner,
        multipliers: Sequence[Multiplier],
        plan: NetworkPlan,
    ) -> None:
        assert isinstance(sampler.policy, PackedNetworkPolicy)
        self.sampler, self.policy, self.goal = sampler, sampler.policy, goal
        self.learner, self.plan, self.budget = learner, plan, plan.steps
        self.limits = learner.objective.constraints
        self.prices = Prices(self.limits, multipliers)
        self.recent = Recent(sampler.criterion, plan.smoothing)
        self.check_steps = int(plan.steps * plan.check * (1 if self.limits else UNLIMITED_CHECK))
        self.end = plan.steps - self.check_steps

        batch = plan.batch or min(learner.usual_batch(self.end), sampler.largest_batch, self.end)
        count = max(batch // TICKS, min(batch // FEWEST_TICKS, USUAL_COPIES), 2)
        # A `VectorEnv` steps all its copies anyway, so more of them are used.
        count = min(max(count, batch // LOCKSTEP_TICKS * sampler.in_lockstep), sampler.most_chains)
        rollouts = LockstepRollouts if sampler.in_lockstep else ContinuingRollouts
        self.ticks, self.rollouts = max(batch // count, 1), rollouts(sampler, count)
        self.copies, self.batch = count, self.ticks * count
        self.policy.restore_noise()
        self.at = self._pilot()

    def _pilot(self) -> Position:
        """Give the normaliser and the statistics their first values."""
        sampler, seed = self.sampler, derive_seed(self.plan.seed, PILOT)
        steps, longest = min(self.batch, self.budget // 100), max(self.budget // 4, 1)
        sampler.adapting = True
        theta = self.policy.theta_array
        outcomes, steps, _ = measure(sampler, theta, steps, seed, TRAINING_TAIL, longest=longest)
        sampler.adapting = False
        if sampler.criterion.name == "average":
            return Position(steps, self.ticks)
        self.recent.add(outcomes, 0)
        return Position(steps, steps / len(outcomes.values))

    @property
    def steps(self) -> int:
        return self.at.steps

    @property
    def learning(self) -> bool:
        return self.steps + self.batch <= (self.end if self.at.updates else self.budget)

    @property
    def phase_name(self) -> str:
        return "learn" if self.learning else "check"

    def update(self) -> Update:
        at, recent = self.at, self.recent
        progress, seed = (
            min(at.steps / self.end, 1.0),
            derive_seed(self.plan.seed, UPDATE, at.updates),
        )
        # Only where episodes differ in length is there a way to an end to be found.
        wandering = self.learner.wandering(progress) * (len(self.rollouts.lengths) > 1)
        try:
            rollout = self.rollouts.collect(self.ticks, seed, int(wandering * self.copies))
        except RlriskError as fault:
            raise RlriskError(f"Training stopped at step {at.steps:,}: {fault}") from None
        # The rate at which episodes end, smoothed over about as many steps as all copies' take.
        share = min(self.ticks / at.episode_steps / 2, 0.5)
        rate = len(rollout.outcomes.values) / (self.batch - rollout.wandering * self.ticks)
        at.episode_steps = 1 / ((1 - share) / at.episode_steps + share * rate)
        wanted = min(RECENT_SHARE * self.budget / at.episode_steps, ENOUGH_OUTCOMES)
        recent.add(rollout.outcomes, wanted)
        rates = "algorithm.critic.rate and algorithm.actor.rate"
        mean, variance = recent.statistics[:2]
        check_finite({"the mean": mean, "the variance": variance}, at.steps, rates)

        margin = self._margin()
        self._keep(int(progress * PERIODS), margin)
        violations = recent.violations(self.limits, margin * np.interp(progress, *AIM))
        if self.limits:
            at.violations.append(violations.tolist())
        can_give_up, lag = len(self.rollouts.lengths) > 1, max(at.episode_steps / self.ticks, 1.0)
        prices = self.prices.step(violations, recent.statistics, progress, can_give_up, lag)
        standing = Standing(
            *(progress, recent.levels(progress), prices, at.episode_steps, can_give_up),
            longest=max(self.rollouts.lengths, default=0),
        )
        curves = self.learner.update(rollout, standing, seed)
        check_finite({"θ": self.policy.theta_array.sum()}, at.steps, rates)
        if progress < NORMALISER_FROZEN_FROM:
            self.policy.encoder.absorb(rollout.seen[:-1].reshape(self.batch, -1))
        at.steps += self.batch
        at.updates += 1
        return Update.of(recent.statistics.tolist(), self.batch, curves | self.prices.curves)

    def _margin(self) -> float:
        """How far inside its limits a policy must be for the check and the verdict to show it."""
        checked = LEADER_SHARE * self.check_steps or math.inf
        length = self.at.episode_steps
        return margin_in_stds(checked / length, self.plan.verdict_steps / length)

    def _keep(self, period: int, margin: float) -> None:
        """Note the policy that made the latest rollout."""
        at, recent = self.at, self.recent
        # Violations' units grow with the policy's own spread, and would flatter a wild one.
        sizes = [recent.unit(each) / (abs(each.bound) or 1.0) for each in self.limits]
        violation = float((recent.violations(self.limits, margin) * sizes).max(initial=0.0))
        rank = [violation, -float(self.learner.objective.value(*recent.statistics))]
        if period not in at.best or rank <= at.best[period][0]:
            at.best[period] = [rank, deepcopy(self.policy.state_dict())]
            leaders = sorted(at.best, key=lambda each: at.best[each][0])[:2]
            at.best = {each: kept for each, kept in at.best.items() if each in (*leaders, period)}
        if period >= PERIODS - AVERAGED_PERIODS:
            count, total = at.sums.get(period, (0, 0.0))
            at.sums[period] = [count + 1, total + self.policy.theta.detach().double()]

    def _candidates(self) -> list[Trial]:
        """The last policy, the best and, with limits, mixtures and means; also without noise."""
        last, at = deepcopy(self.policy.state_dict()), self.at
        best = [policy for _, policy in sorted(at.best.values(), key=lambda each: each[0])]
        means = [last | {"theta": (total / count).float()} for count, total in at.sums.values()]
        latest = [count * self.batch for count in updates_to_mix(at.violations)]
        mixtures = self.learner.mixtures(latest, derive_seed(self.plan.seed, MIX))
        means = [last | {"theta": theta} for theta in mixtures] + means
        found = []
        for policy in [last, best[0], *(means + best[1:2] if self.limits else ())]:
            found.append(Trial(policy))
            theta = policy["theta"].numpy()
            if (quiet := self.policy.without_noise(theta, self.plan.bounds)) is not theta:
                found.append(Trial(policy | {"theta": policy["theta"].new_tensor(quiet)}, True))
        return found

    def finish(self) -> None:
        """Set the policy to be saved: the last iterate, unless another does better in the check."""
        if not self.at.updates:
            warn(
                f"an update takes about {self.batch:,} steps, so training stopped after 0 of "
                f"them. Raise `steps`, which is {self.budget:,}."
            )
        elif not (self.rollouts.lengths or self.rollouts.endless or self.at.iterate):
            warn(f"no episode ended during training. Raise `steps`, which is {self.budget:,}.")
        if not (self.at.best and self.check_steps):
            return
        std = math.sqrt(self.recent.statistics[1]) or 1.0
        cost_stds = [self.recent.unit(each) for each in self.limits if each.is_on_cost]
        objective = self.goal.objective(std, cost_stds).under(self.sampler.criterion)
        seed = derive_seed(self.plan.seed, CHECK)
        check = FinalCheck(self.sampler, objective, seed, self.plan.verdict_steps, self.plan.bounds)
        candidates = self._candidates()
        chosen = check.choose(candidates, self.budget - self.steps, self.at.episode_steps)
        # The masks that have been seen belong to the problem, not to one policy.
        self.policy.load_state_dict(
            chosen | {k: candidates[0].policy[k] for k in ("legal", "masked")}
        )
        self.at.iterate = candidates[0].policy
        self.at.steps += check.steps

    def state_dict(self) -> dict[str, Any]:
        return {
            "budget": self.budget,
            "needs": self._needs,
            "at": vars(self.at),
            "recent": self.recent.state_dict(),
            "learner": self.learner.state_dict(),
            "multipliers": [each.state_dict() for each in self.prices.multipliers],
            "rollouts": {} if self.at.iterate else self.rollouts.state_dict(),
        }

    def take_over(self, state: dict[str, Any]) -> bool:
        """Go on from the present policy if `state` is of the plan of phases, and say if it is."""
        if "at" in state:
            return False
        self.recent = Recent(self.sampler.criterion, self.plan.smoothing)
        self.at = self._pilot()
        self.at.steps += state["position"]["steps"]
        return True

    def inherit(self, state: dict[str, Any]) -> None:
        """Keep another run's learner and multipliers, if its goal needed the same ones."""
        if state.get("needs") != self._needs:
            return
        self.learner.inherit(state["learner"])
        for multiplier, old in zip(self.prices.multipliers, state["multipliers"], strict=True):
            multiplier.parameter.fill_(min(old["value"], multiplier.maximum))

    @property
    def _needs(self) -> list[str]:
        return [self.goal.name, *(each.label or each.quantity for each in self.limits)]

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """With a larger budget, the schedules go on from the share of it that has been spent."""
        self.at = at = Position(**state["at"])
        self.recent.load_state_dict(state["recent"])
        self.learner.load_state_dict(state["learner"])
        for multiplier, saved in zip(self.prices.multipliers, state["multipliers"], strict=True):
            multiplier.load_state_dict(saved)
        if state["budget"] == self.budget:
            self.rollouts.load_state_dict(state["rollouts"])
            return
        # The policy that was chosen stays a candidate, in a period before all the new ones.
        ranks = [rank for rank, _ in at.best.values()]
        at.best = {-1: [min(ranks), deepcopy(self.policy.state_dict())]} if ranks else {}
        if at.iterate:
            self.policy.load_state_dict(at.iterate)
        at.sums, at.iterate = {}, None
