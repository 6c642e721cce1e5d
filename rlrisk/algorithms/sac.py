"""Soft actor-critic for a network, with any risk, from a replay buffer."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.network_learner import NetworkLearner, Standing
from rlrisk.algorithms.surrogate import FREE_MEANS
from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.estimators.action_values import ActionValues
from rlrisk.models.distributions import ILLEGAL, Categorical
from rlrisk.models.network_policy import PackedNetworkPolicy, Seen
from rlrisk.models.twin_critic import TwinCritic
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.optimisers import STEADY_BETAS, adam
from rlrisk.optim.schedules import annealed
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.continuing import Rollout
from rlrisk.rollouts.relabelling import Relabelling
from rlrisk.rollouts.replay import ReplayBuffer, Replayed, transitions_of

UPDATES, SMALLEST_BATCH, LARGEST_BATCH = 400, 64, 4096
# The step of this number is worth one gradient step. Worth falls by this power of the number, from
# at most so many.
FULL_REPLAY, REPLAY_POWER, MOST_REPLAY = 4000, 0.7, 3.0
# The critics' steps towards one set of targets, and the actor's steps after them.
CRITIC_STEPS, ACTOR_STEPS = 16, 6
# After them the target networks move this share of the way, or more while steps are worth more.
LEAST_RENEWED = 0.15
# The kinds of replayed steps, which take turns in a minibatch.
RECENT, RELABELLED, AS_IT_WAS = range(3)
# The latest share of the steps stands for the present policy's own states and totals.
RECENT_SHARE, RECENT_EPISODES = 0.05, 16
# Where episodes differ in length, the actor's old steps get this earliest share of the pasts.
EARLY_SHARE = 0.3
# This share of the copies acts at random until that share of the run, to find other routes.
WANDERING, WANDERING_UNTIL = 0.5, 0.7
# What the temperature aims at, at the start and at the end: for choices a share of the most
# entropy that is possible, and for real actions their standard deviation.
ENTROPY_SHARES, STDS = (0.6, 0.02), (0.6, 0.05)
FIRST_TEMPERATURE, TEMPERATURES, TEMPERATURE_RATE = 0.1, (1e-5, 10.0), 0.01
# Every choice learns as if it had this much more probability, or a forgotten one could not return.
# One whose log-probability is under the second number is not pushed down by that.
REVIVAL, FORGOTTEN = 0.03, -8.0
IMITATION_STEPS, IMITATION_ROWS, IMITATION_RATE = 300, 1024, 0.005


class Prospects(NamedTuple):
    """What the policy may do in some states. A real action is one draw, as one head and slot."""

    values: Tensor
    """[twin, output, head, slot, row]."""
    probs: Tensor
    log_probs: Tensor
    """For real actions, the log-deviations instead."""


class SAC(NetworkLearner):
    """Soft actor-critic, with twin critics of every statistic and an automatic temperature.

    It is from Haarnoja and others' "Soft Actor-Critic Algorithms and Applications" (2018), with
    four departures. Entropy is paid for in the actor's loss alone, so the critics estimate the
    true statistics, and no episode is drawn out for its entropy. The actor follows the target
    networks, whose noise is less. A Gaussian is clipped, not squashed, as in `ppo`. Choices are
    valued by the twins' mean.

    Args:
        policy, critic, values, objective: What it trains, by which equations, and for what.
        timescales: The actor's and the critics'.
        buffer: Where it keeps its steps.
        minibatch: The rows of a gradient step.
        replay: A factor on the number of gradient steps.
    """

    def __init__(
        self,
        policy: PackedNetworkPolicy,
        critic: TwinCritic,
        values: ActionValues,
        objective: Objective,
        timescales: tuple[Timescale, Timescale],
        buffer: ReplayBuffer,
        minibatch: int,
        replay: float,
    ) -> None:
        super().__init__(policy, critic, objective, *timescales)
        self.twins, self.values, self.buffer = critic, values, buffer
        self.minibatch, self.replay = minibatch, replay
        self.steps, self.temperature, self.noise = 0, FIRST_TEMPERATURE, torch.Generator()
        if policy.spaces.continuous:
            shift, scale, *bounds = policy.spaces.action_scaling
            self.low, self.high = torch.tensor((bounds - shift) / (scale + (scale == 0))).float()

    def usual_batch(self, steps: int) -> int:
        return min(max(steps // UPDATES, SMALLEST_BATCH), LARGEST_BATCH)

    def wandering(self, progress: float) -> float:
        return WANDERING if progress < WANDERING_UNTIL else 0.0

    def update(self, rollout: Rollout, standing: Standing, seed: int) -> dict[str, float]:
        self.buffer.add(transitions_of(rollout))
        self.steps += rollout.over.size
        random, exploring = np.random.default_rng(seed), rollout.wandering > 0
        self.noise.manual_seed(int(random.integers(2**62)))
        worth = min((FULL_REPLAY / self.steps) ** REPLAY_POWER, MOST_REPLAY)
        free_times = self.values.criterion.name == "episodic" and standing.can_give_up
        relabelling = Relabelling(
            self.values.clock, standing.longest if free_times else None, random
        )
        kinds = np.arange(CRITIC_STEPS * self.minibatch) % 3
        for _ in range(math.ceil(self.replay * worth * rollout.over.size / CRITIC_STEPS)):
            steps = self._replayed(kinds == RECENT, standing, random)
            own = (kinds == RECENT) & ~steps.wandered
            varied = relabelling.apply(steps, (kinds != AS_IT_WAS) & ~own, own)
            errors = self._fit_critics(varied, standing)
            self.twins.average(min(max(worth, LEAST_RENEWED), 1.0))
            # The actor is to be good where the policy is now, and wherever else it might begin.
            early = relabelling.early(steps, own, EARLY_SHARE)
            self._improve_actor(relabelling.apply(steps, exploring | ~own, early), kinds, standing)
        curves = self.curves(errors[: 1 + self.values.with_variance])
        return curves | {"temperature": self.temperature}

    def _replayed(self, recent: Bools, standing: Standing, random: np.random.Generator) -> Replayed:
        """Draw a round's steps from the whole buffer or, where `recent`, from its latest."""
        latest = int(max(RECENT_SHARE * self.steps, RECENT_EPISODES * standing.episode_steps))
        stored = len(self.buffer)
        steps = self.buffer.take(random.integers(np.where(recent, min(latest, stored), stored)))
        if not self.policy.spaces.continuous:
            return steps
        clipped = torch.from_numpy(steps.actions).float().clamp(self.low, self.high)
        return steps._replace(actions=clipped.numpy())

    def _fit_critics(self, steps: Replayed, standing: Standing) -> list[float]:
        """Regress both twins on the same targets, and give the size of their errors."""
        self.twins.encoder.absorb(self.values.from_level(steps.seen, standing.levels))
        inputs, actions = self._inputs(steps.seen, standing), torch.from_numpy(steps.actions)
        with torch.no_grad():
            seen = self.policy.seen(steps.next_seen, steps.next_masks)
            next_inputs = self._inputs(steps.next_seen, standing)
            of_twins, probs, _ = self._prospects(next_inputs, self.policy(seen.inputs), seen)
            following = self._agreed(of_twins, standing)
            now = self.twins.of_actions(inputs, actions) if self.values.of_total else None
            discount = self.values.discount(standing.episode_steps, standing.progress)
            targets = self.values.targets(steps, standing.levels, discount, following, probs, now)
        step = partial(self.critic.step, standing.progress**2)
        return self.twins.fit(inputs, actions, targets, self.minibatch, step)

    def _agreed(self, of_twins: Tensor, standing: Standing) -> Tensor:
        """One value from the twins': their mean for choices, and the lower for real actions.

        A real action climbs its critic's errors, which the lower twin offsets. With choices that
        pessimism would only add up along a route, until a long safe one looked worse than a short
        risky one.
        """
        if not self.policy.spaces.continuous:
            return of_twins.mean(0)
        first, second = of_twins
        lead = (self._weights(standing) * (first - second)).sum((0, 1, 2))
        return second.where(lead > 0, first)

    def _improve_actor(self, steps: Replayed, kinds: Ints, standing: Standing) -> None:
        """Climb the Lagrangian and the entropy. Relabelled steps count less as the run goes on."""
        progress, weights = standing.progress, self._weights(standing)
        rows = np.flatnonzero(kinds != AS_IT_WAS)[: ACTOR_STEPS * self.minibatch]
        for part in np.array_split(rows, ACTOR_STEPS):
            raw, discounts = steps.seen[part], torch.from_numpy(steps.weights[part])
            shares = torch.from_numpy(1 - progress**2 * (kinds[part] == RELABELLED))
            shares /= shares @ discounts
            seen = self.policy.seen(raw, steps.masks[part])
            outputs = self.policy(seen.inputs)
            prospects = self._prospects(self._inputs(raw, standing), outputs, seen)
            utilities = self.values.utilities(prospects.values, raw, discounts, standing.levels)
            worth = (weights * utilities).sum(1)
            if self.policy.spaces.continuous:
                log_stds = prospects.log_probs[0]
                gain = worth.amin(0).ravel() @ shares + self.temperature * log_stds.sum()
                beyond = (outputs.cpu().chunk(2, 1)[0].abs() - FREE_MEANS).relu().square()
                loss = beyond.mean(0).double() @ torch.from_numpy(self.penalties) - gain
                lacking = _aim(STDS, progress) - log_stds.mean().item()
            else:
                soft = worth.mean(0) - self.temperature * discounts * prospects.log_probs
                gradient = _logit_gradient(soft, prospects) * shares
                loss = -(outputs.cpu() * gradient.flatten(0, 1).T).sum()
                lacking = _lacking_entropy(prospects, shares * discounts, progress)
            loss.backward(inputs=self.actor.parameters)
            self.actor.step(progress**2)
            self.temperature *= math.exp(TEMPERATURE_RATE * min(max(lacking, -1.0), 1.0))
            self.temperature = min(max(self.temperature, TEMPERATURES[0]), TEMPERATURES[1])

    def _prospects(self, inputs: Tensor, outputs: Tensor, seen: Seen) -> Prospects:
        """From the critics' inputs, and the policy's outputs for what it has seen."""
        if isinstance(distribution := self.policy.distribution, Categorical):
            with torch.no_grad():
                log_probs = distribution.log_probs(outputs, seen.masks).cpu().permute(2, 0, 1)
                probs = log_probs.exp()
                return Prospects(self.twins.of_choices(inputs, probs), probs, log_probs)
        means, log_stds = outputs.cpu().chunk(2, 1)
        noise = torch.randn(means.shape, generator=self.noise, dtype=means.dtype)
        drawn = (means + log_stds.exp() * noise).clamp(self.low, self.high)
        return Prospects(self.twins.of_actions(inputs, drawn), torch.ones(1, 1, 1), log_stds)

    def _inputs(self, rows: Floats, standing: Standing) -> Tensor:
        rows = self.values.from_level(rows, standing.levels)
        return self.twins.encoder.inputs(rows, torch.device("cpu"))

    def _weights(self, standing: Standing) -> Tensor:
        """[output, 1, 1, 1]: the Lagrangian's, scaled so that its values spread by about 1."""
        places, sizes = self.values.places, np.ones(self.values.criterion.statistics)
        sizes[places] = self.twins.targets.scale.numpy()
        weights = self.weights(sizes, standing)[places] * self.values.signs(standing.levels)
        weights /= np.linalg.norm(weights * sizes[places]) or 1.0
        return torch.from_numpy(weights).view(-1, 1, 1, 1)

    def mixtures(self, latest: Sequence[int], seed: int) -> list[Tensor]:
        """Imitate the latest steps. Even where the policy swung between a safe and a bold one, the
        likeliest policy to have taken them has the same occupancies.
        """
        if self.policy.spaces.continuous:
            return []
        random, found = np.random.default_rng(seed), []
        (theta,), last = self.actor.parameters, self.policy.theta_array.copy()
        for count in latest:
            imitating = Timescale(adam([theta], betas=STEADY_BETAS), annealed(IMITATION_RATE))
            oldest = min(count, len(self.buffer))
            for number in range(IMITATION_STEPS):
                steps = self.buffer.take(random.integers(oldest, size=IMITATION_ROWS))
                seen = self.policy.seen(steps.seen, steps.masks)
                log_probs = self.policy.log_prob(seen, steps.actions)
                (-log_probs @ torch.from_numpy(steps.weights / IMITATION_ROWS)).backward()
                imitating.step(number / IMITATION_STEPS)
            found.append(theta.detach().clone())
            theta.detach().copy_(torch.from_numpy(last))
        return found

    def inherit(self, state: dict[str, Any]) -> bool:
        """Keep the other run's steps too, since they serve any level and price."""
        if same := super().inherit(state):
            self.buffer.load_state_dict(state["buffer"])
            if self.buffer.rows:
                self.buffer.rows.wandered[: len(self.buffer)] = True
        return same

    def state_dict(self) -> dict[str, Any]:
        own = {"steps": self.steps, "temperature": self.temperature}
        return super().state_dict() | own | {"buffer": self.buffer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.buffer.load_state_dict(state["buffer"])
        self.steps, self.temperature = state["steps"], state["temperature"]


def _aim(ends: tuple[float, float], progress: float) -> float:
    """The logarithm of a value that moves geometrically from one end to the other."""
    return (1 - progress) * math.log(ends[0]) + progress * math.log(ends[1])


def _logit_gradient(values: Tensor, prospects: Prospects) -> Tensor:
    """Of the expected value under a softmax, with `REVIVAL`. All are [head, slot, row]."""
    _, probs, log_probs = prospects
    values = values.where(legal := log_probs > ILLEGAL / 2, 0.0)
    advantages = (values - (values * probs).sum(1, keepdim=True)) * legal
    gradient = (probs + REVIVAL * ((log_probs > FORGOTTEN) | (advantages > 0))) * advantages
    return gradient - probs * gradient.sum(1, keepdim=True)


def _lacking_entropy(prospects: Prospects, shares: Tensor, progress: float) -> float:
    """The logarithm of the entropy that is wanted over the entropy that there is."""
    _, probs, log_probs = prospects
    entropy = torch.special.entr(probs).sum((0, 1)).double() @ shares
    most = (log_probs > ILLEGAL / 2).sum(1).clamp(min=1).log().sum(0).double() @ shares
    return _aim(ENTROPY_SHARES, progress) + (most.log() - entropy.log()).nan_to_num().item()
