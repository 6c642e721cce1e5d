"""Soft actor-critic for a network, with any risk, from a replay buffer."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.imitation import imitating_theta, updates_to_mix
from rlrisk.algorithms.learner import Learner
from rlrisk.algorithms.method import Update
from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.estimators.action_values import ActionValues
from rlrisk.estimators.experience import Experience, Levels
from rlrisk.estimators.pilot import Pilot
from rlrisk.estimators.utility import error_curves
from rlrisk.models.distributions import ILLEGAL, Categorical, Distribution
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.networks import load_if_alike
from rlrisk.models.seen import Seen
from rlrisk.models.twin_critic import TwinCritic
from rlrisk.objectives.objectives import Objective
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.optim.multiplier import FIRST_MULTIPLIER, Multiplier
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.relabelling import Relabelling
from rlrisk.rollouts.replay import ReplayBuffer, Replayed, transitions_of

SMALLEST_BATCH, LARGEST_BATCH = 64, 4096
# A round has so many steps of the critics towards one set of targets, and then of the actor.
CRITIC_STEPS, ACTOR_STEPS = 16, 6
# After the critics' steps, the target networks move at least this share of the way to them.
LEAST_RENEWED = 0.15
# The kinds of replayed steps, which take turns in a minibatch.
RECENT, RELABELLED, AS_IT_WAS = range(3)
# The latest share of the steps stands for the present policy's own states and totals.
RECENT_SHARE, RECENT_EPISODES = 0.05, 16
# Where episodes differ in length, the actor's old steps get this earliest share of the pasts.
EARLY_SHARE = 0.3
# Some copies act at random until this share of the run.
RANDOM_UNTIL = 0.7
FIRST_TEMPERATURE, TEMPERATURES, TEMPERATURE_RATE = 0.1, (1e-5, 10.0), 0.01
# Every choice learns as if it had this much more probability, or a forgotten one could not return.
# One whose log-probability is under the second number is not pushed down by that.
REVIVAL, FORGOTTEN = 0.03, -8.0


def gradient_steps(step: int) -> float:
    """The gradient steps that the environment's step of this number earns: (4000 / step)^0.7.

    Early steps teach most. None earns more than 3.
    """
    return min((4000 / step) ** 0.7, 3.0)


class Prospects(NamedTuple):
    """What the policy may do in some states. A real action is one draw, as one head and slot."""

    values: Tensor
    """[twin, output, head, slot, row]."""
    probs: Tensor
    log_probs: Tensor
    """For real actions, the log-deviations instead."""


class SAC(Learner):
    """Soft actor-critic, with twin critics of every statistic and an automatic temperature.

    It is from Haarnoja and others' "Soft Actor-Critic Algorithms and Applications" (2018), with
    four departures. Entropy is paid for in the actor's loss alone, so the critics estimate the
    true statistics, and no episode is drawn out for its entropy. The actor follows the target
    networks, whose noise is less. A Gaussian is clipped, not squashed, as in `ppo`. Choices are
    valued by the twins' mean.

    Args:
        sampler: From `make_sampler`, for a `NetworkPolicy`.
        twins: The critics.
        objective, actor, critic, multipliers, smoothing, batch: As for `ActorCritic`.
        minibatch: The rows of a gradient step.
        replay: A factor on the number of gradient steps.
        memory: The most megabytes that the replay buffer takes.
        random_share: The share of the copies that act at random, to find other routes to an end.
        entropy_shares: The entropy of choices that the temperature aims at, at the start and at the
            end, as a share of the most that is possible.
        stds: The same for real actions, as their standard deviation.
        bounds_penalty: As for `PPO`.
    """

    updates = 400
    policy: NetworkPolicy
    actor: Timescale

    def __init__(
        self,
        sampler: NetworkSampler,
        twins: TwinCritic,
        objective: Objective,
        actor: Timescale,
        critic: Timescale,
        multipliers: Sequence[Multiplier] | None = None,
        *,
        smoothing: float = 0.5,
        batch: int | None = None,
        minibatch: int = 192,
        replay: float = 1.0,
        memory: float = 256.0,
        random_share: float = 0.5,
        entropy_shares: tuple[float, float] = (0.6, 0.02),
        stds: tuple[float, float] = (0.6, 0.05),
        bounds_penalty: float = 0.1,
    ) -> None:
        super().__init__(sampler, objective, multipliers, smoothing)
        self.twins, self.actor, self.critic, self.batch = twins, actor, critic, batch
        self.minibatch, self.replay, self.random_share = minibatch, replay, random_share
        self.entropy_shares, self.stds, self.bounds_penalty = entropy_shares, stds, bounds_penalty
        spaces = self.policy.spaces
        self.values = ActionValues(sampler.criterion, twins.with_variance)
        self.experience, self.buffer = Experience(sampler), ReplayBuffer(int(memory * 2**20))
        self.steps, self.temperature, self.noise = 0, FIRST_TEMPERATURE, torch.Generator()
        self.violations: list[list[float]] = []
        """What the multipliers were told at each update."""
        self.lagrangian.restart([FIRST_MULTIPLIER] * len(self.objective.constraints))
        if spaces.continuous:
            shift, scale, *bounds = spaces.action_scaling
            self.low, self.high = torch.tensor((bounds - shift) / (scale + (scale == 0))).float()

    def update(self, steps: int, seed: int, progress: float = 0.0) -> Update:
        experience, random = self.experience, np.random.default_rng(seed)
        rollout = experience.collect(steps, seed, self.random_share * (progress < RANDOM_UNTIL))
        self.buffer.add(transitions_of(rollout))
        self.steps += (steps := rollout.over.size)
        feedback, levels = experience.feedback(), experience.levels(progress)
        prices = self.lagrangian.prices(self.objective, feedback, progress)
        if prices:
            self.violations.append(self.lagrangian.violations)

        self.noise.manual_seed(int(random.integers(2**62)))
        earned, kinds = gradient_steps(self.steps), np.arange(CRITIC_STEPS * self.minibatch) % 3
        free_times = self.values.criterion.must_end and experience.can_give_up
        longest = max(experience.episode_lengths) if free_times else None
        relabelling = Relabelling(longest, random)
        weights = partial(self._weights, prices, levels, progress)
        for _ in range(math.ceil(self.replay * earned * steps / CRITIC_STEPS)):
            replayed = self._replayed(kinds == RECENT, random)
            own = (kinds == RECENT) & ~replayed.at_random
            varied = relabelling.apply(replayed, (kinds != AS_IT_WAS) & ~own, own)
            errors = self.fit_critics(varied, levels, weights(), progress)
            self.twins.average(min(max(earned, LEAST_RENEWED), 1.0))
            # The actor is to be good where the policy is now, and wherever else it might begin.
            early = relabelling.early(replayed, own, EARLY_SHARE)
            varied = relabelling.apply(replayed, (rollout.random_copies > 0) | ~own, early)
            self.improve_policy(varied, kinds, levels, weights(), progress)

        curves = error_curves(errors, self.values.with_variance) | self.lagrangian.curves
        curves |= {"step_size/actor": self.actor.rate, "step_size/critic": self.critic.rate}
        curves["temperature"] = self.temperature
        return Update.of(self.lagrangian.smoothed, steps, curves, feedback.step_errors)

    def _replayed(self, recent: Bools, random: np.random.Generator) -> Replayed:
        """Draw a round's steps from the whole buffer or, where `recent`, from its latest."""
        latest = max(RECENT_SHARE * self.steps, RECENT_EPISODES * self.experience.episode_steps)
        stored = len(self.buffer)
        ages = random.integers(np.where(recent, min(int(latest), stored), stored))
        steps = self.buffer.take(ages)
        if not self.policy.spaces.continuous:
            return steps
        clipped = torch.from_numpy(steps.actions).float().clamp(self.low, self.high)
        return steps._replace(actions=clipped.numpy())

    def fit_critics(
        self, steps: Replayed, levels: Levels, weights: Tensor, progress: float
    ) -> list[float]:
        """Regress both twins on the same targets, and give the size of their errors."""
        twins, seen = self.twins, self.values.from_level(steps.seen, levels)
        twins.encoder.absorb(seen)
        inputs, actions = twins.inputs(seen), torch.from_numpy(steps.actions)
        with torch.no_grad():
            ahead = self.policy.distribution(steps.next_seen)
            of_twins, probs, _ = self._prospects(steps.next_seen, levels, ahead)
            following = self._agreed(of_twins, weights)
            now = twins.of_actions(inputs, actions) if self.values.of_total else None
            discount = self.values.discount(self.experience.episode_steps, progress)
            targets = self.values.targets(steps, levels, discount, following, probs, now)
        # The square of the progress keeps annealed steps large for longer.
        step = partial(self.critic.step, progress**2)
        return twins.fit(inputs, actions, targets, self.minibatch, step)

    def _agreed(self, of_twins: Tensor, weights: Tensor) -> Tensor:
        """One value from the twins': their mean for choices, and the lower for real actions.

        A real action climbs its critic's errors, which the lower twin offsets. With choices that
        pessimism would only add up along a route, until a long safe one looked worse than a short
        risky one.
        """
        if not self.policy.spaces.continuous:
            return of_twins.mean(0)
        first, second = of_twins
        return second.where((weights * (first - second)).sum((0, 1, 2)) > 0, first)

    def improve_policy(
        self, steps: Replayed, kinds: Ints, levels: Levels, weights: Tensor, progress: float
    ) -> None:
        """Climb the Lagrangian and the entropy. Relabelled steps count less as the run goes on."""
        rows = np.flatnonzero(kinds != AS_IT_WAS)[: ACTOR_STEPS * self.minibatch]
        for part in np.array_split(rows, ACTOR_STEPS):
            seen, discounts = steps.seen.take(part), torch.from_numpy(steps.weights[part])
            shares = torch.from_numpy(1 - progress**2 * (kinds[part] == RELABELLED))
            shares /= shares @ discounts
            distribution = self.policy.distribution(seen)
            prospects = self._prospects(seen, levels, distribution)
            utilities = self.values.utilities(prospects.values, seen.context, discounts, levels)
            worth = (weights * utilities).sum(1)

            log_probs = prospects.log_probs
            if isinstance(distribution, Categorical):
                soft = worth.mean(0) - self.temperature * discounts * log_probs.detach()
                loss = -(_score_weights(soft, prospects) * log_probs).sum((0, 1)) @ shares
                entropy_share = _entropy_share(prospects, shares * discounts)
                lacking = _log_aim(self.entropy_shares, progress) - entropy_share
            else:
                gain = worth.amin(0).ravel() @ shares + self.temperature * log_probs.sum()
                loss = self.bounds_penalty * distribution.overshoot().cpu() - gain
                lacking = _log_aim(self.stds, progress) - log_probs.mean().item()
            loss.backward(inputs=self.actor.parameters)
            self.actor.step(progress**2)
            self.temperature *= math.exp(TEMPERATURE_RATE * min(max(lacking, -1.0), 1.0))
            self.temperature = min(max(self.temperature, TEMPERATURES[0]), TEMPERATURES[1])

    def _prospects(self, seen: Seen, levels: Levels, distribution: Distribution) -> Prospects:
        """Value what the policy may do at these steps."""
        inputs = self.twins.inputs(self.values.from_level(seen, levels))
        if isinstance(distribution, Categorical):
            log_probs = distribution.log_probs.cpu().permute(2, 0, 1)
            probs = log_probs.detach().exp()
            return Prospects(self.twins.of_choices(inputs, probs), probs, log_probs)
        means, log_stds = distribution.means.cpu(), distribution.log_stds.cpu()
        noise = torch.randn(means.shape, generator=self.noise, dtype=means.dtype)
        drawn = (means + log_stds.exp() * noise).clamp(self.low, self.high)
        return Prospects(self.twins.of_actions(inputs, drawn), torch.ones(1, 1, 1), log_stds)

    def _weights(self, prices: list[float], levels: Levels, progress: float) -> Tensor:
        """[output, 1, 1, 1]: the Lagrangian's, scaled so that its values spread by about 1."""
        places, sizes = self.values.places, np.ones(self.values.criterion.statistics)
        sizes[places] = self.twins.targets.scale.numpy()
        can_give_up = self.experience.can_give_up
        weights = self.lagrangian.weights(self.objective, prices, sizes, can_give_up, progress)
        weights = weights[places] * self.values.signs(levels)
        weights /= np.linalg.norm(weights * sizes[places]) or 1.0
        return torch.from_numpy(weights).view(-1, 1, 1, 1)

    def batch_for(self, wanted: int) -> int:
        return self.batch or min(max(wanted, SMALLEST_BATCH), LARGEST_BATCH)

    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        self.experience.calibrate(pilot, outcomes)

    @property
    def episode_steps(self) -> float:
        return self.experience.episode_steps

    @property
    def saw_outcomes(self) -> bool:
        return self.experience.saw_outcomes

    def mixtures(self, seed: int) -> list[Floats]:
        if self.policy.spaces.continuous:
            return []
        random, batch = np.random.default_rng(seed), self.steps // max(len(self.violations), 1)
        latest = [count * batch for count in updates_to_mix(self.violations)]
        return [imitating_theta(self.policy, self.buffer, steps, random) for steps in latest]

    def inherit(self, state: dict[str, Any]) -> None:
        """Keep the other run's steps too, since they serve any level and price."""
        if load_if_alike(self.twins, state["twins"]):
            self.lagrangian.inherit(state["lagrangian"])
            self.buffer.load_state_dict(state["buffer"])
            if self.buffer.rows:
                self.buffer.rows.at_random[: len(self.buffer)] = True

    def parts(self) -> dict[str, Any]:
        names = ("twins", "actor", "critic", "experience", "buffer")
        return {name: getattr(self, name) for name in names}

    def state_dict(self) -> dict[str, Any]:
        own = {"steps": self.steps, "temperature": self.temperature, "violations": self.violations}
        return super().state_dict() | own

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.steps, self.temperature = state["steps"], state["temperature"]
        self.violations = state["violations"]


def _log_aim(ends: tuple[float, float], progress: float) -> float:
    """The logarithm of a value that moves geometrically from one end to the other."""
    return (1 - progress) * math.log(ends[0]) + progress * math.log(ends[1])


@torch.no_grad()
def _score_weights(values: Tensor, prospects: Prospects) -> Tensor:
    """Each choice's probability, with `REVIVAL`, times its advantage. All are [head, slot, row]."""
    _, probs, log_probs = prospects
    values = values.where(legal := log_probs > ILLEGAL / 2, 0.0)
    advantages = (values - (values * probs).sum(1, keepdim=True)) * legal
    return (probs + REVIVAL * ((log_probs > FORGOTTEN) | (advantages > 0))) * advantages


def _entropy_share(prospects: Prospects, shares: Tensor) -> float:
    """The logarithm of the entropy that there is, over the most that there could be."""
    _, probs, log_probs = prospects
    entropy = torch.special.entr(probs).sum((0, 1)).double() @ shares
    most = (log_probs > ILLEGAL / 2).sum(1).clamp(min=1).log().sum(0).double() @ shares
    return (entropy.log() - most.log()).nan_to_num().item()
