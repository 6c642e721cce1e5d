"""Gradients from compatible features and a critic (Lemmas 1, 3 and 4)."""

import math
from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Floats
from rlrisk.config.algorithms import PpoSettings, ScoreSettings
from rlrisk.estimators.advantages import Valued, advantages
from rlrisk.estimators.estimate import Estimate, Scored, Units
from rlrisk.estimators.fitting import Fit, LeastSquaresFit, NetworkFit
from rlrisk.estimators.pooling import PooledRewards
from rlrisk.estimators.scores import scored
from rlrisk.models.critic import LinearCritic
from rlrisk.models.policy import BoltzmannPolicy
from rlrisk.objectives.tails import RecentTail, Tail
from rlrisk.rollouts.batches import Transitions
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import Sampler
from rlrisk.rollouts.source import Source

CHAINS = 4
FEWEST_STEPS, FEWEST_TRAJECTORIES = 200, 8


class ScoreFunctionEstimator:
    """Each batch gives one estimate and one step of the critic.

    That step waits for `improve_critic` or the next estimate, so it can run beside the actor's.
    """

    def __init__(self, sampler: Source, settings: ScoreSettings, units: Units, seed: int) -> None:
        assert settings.trace is not None
        self.sampler, self.units, criterion = sampler, units, sampler.criterion
        self.trace, self.batch = settings.trace, settings.batch
        self.fit: Fit
        self._lesson: tuple[Any, Floats, int, float] | None = None
        self.pool: PooledRewards | None = None
        if isinstance(sampler, NetworkSampler):
            self.fit = NetworkFit(sampler.make_critic(), settings)
            chains, fewest = sampler.chains, settings.fewest_network_steps
        else:
            assert isinstance(sampler, Sampler)
            sampler.keeps_choices = isinstance(settings, PpoSettings)
            critic = LinearCritic(sampler.simulator, criterion.stages, criterion.figures)
            self.fit = LeastSquaresFit(critic, settings.critic)
            chains, fewest = CHAINS, FEWEST_STEPS
            plain_average = criterion.name == "average" and not criterion.tail
            if settings.pool_rewards and plain_average and sampler.simulator.rivals is not None:
                self.pool = PooledRewards(sampler.simulator.policy_shape[0])
        self.chains = sampler.start_states(chains, seed)
        self.fixed_batch = settings.batch is not None
        whole = 1 if criterion.name == "episodic" else criterion.length()
        self.smallest_batch = settings.batch or max(fewest, FEWEST_TRAJECTORIES * whole)
        # From the critic's units back to the user's, a figure at a time.
        shift, costs = units.centre * criterion.total_weight, len(criterion.costs)
        self.shifts = np.array([shift, 0.0, *[0.0] * costs, shift][: criterion.figures])
        self.scales = units.spread ** np.array([1, 2, *[0] * costs, 1][: criterion.figures])
        tail = criterion.tail
        self.recent = (
            RecentTail(Tail(tail.level, (tail.floor - shift) / units.spread)) if tail else None
        )

    def estimate(self, steps: int, seed: int, progress: float) -> Estimate:
        self.improve_critic()
        centre, spread = self.units
        batch = self._collect(min(self.batch or steps, self.sampler.largest_batch), seed)
        rewards = (batch.rewards - centre) / spread
        rewards, left_out = self.pool.absorb(batch, rewards) if self.pool else (rewards, 0.0)
        before, last = self.fit.values(batch.states, batch.last_states)
        valued = Valued(rewards, batch.costs, before, last, batch.ends, batch.terminal, left_out)
        tail_trace = self.trace if self.fit.sees_past else 1.0
        found = advantages(valued, self.sampler.criterion, self.trace, self.recent, tail_trace)
        self._lesson = (batch.states, found.critic, seed, progress)

        weights = found.actor * self.scales[:, None]
        policy = self.sampler.policy

        def surrogate() -> torch.Tensor:
            if isinstance(policy, BoltzmannPolicy):
                return scored(policy, batch, weights)
            return torch.from_numpy(weights) @ policy.log_likelihood(batch.choices, batch.actions)

        delta, epsilon = (math.sqrt(errors @ errors / len(errors)) for errors in found.errors[:2])
        return Estimate(
            figures=(found.figures * self.scales + self.shifts).tolist(),
            surrogate=surrogate,
            steps=len(rewards),
            curves={
                "td_error/value": delta * spread,
                "td_error/square": epsilon * spread**2,
                "step_size/critic": self.fit.timescale.rate,
            },
            scored=Scored(batch, weights, self.improve_critic),
        )

    def improve_critic(self) -> None:
        if self._lesson:
            lesson, self._lesson = self._lesson, None
            self.fit.improve(*lesson)

    def _collect(self, steps: int, seed: int) -> Transitions:
        criterion = self.sampler.criterion
        if criterion.name == "average":
            length = max(steps // len(self.chains), 1)
            return self.sampler.transitions(steps, length, seed, self.chains)
        length = criterion.length()
        if not self.sampler.can_end:
            steps = max(steps // length, 2) * length
        return self.sampler.transitions(steps, length, seed)

    def state_dict(self) -> dict[str, Any]:
        return {
            "critic": self.fit.critic.state_dict(),
            "timescale": self.fit.timescale.state_dict(),
            "chains": torch.from_numpy(self.chains),
            "pool": self.pool and torch.from_numpy(self.pool.sums),
            "tail": self.recent and torch.tensor(self.recent.draws),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.fit.critic.load_state_dict(state["critic"])
        self.fit.timescale.load_state_dict(state["timescale"])
        self.chains[:] = state["chains"].numpy()
        if self.pool and "pool" in state:
            self.pool.sums[:] = state["pool"].numpy()
        if self.recent:
            self.recent.draws = state["tail"].numpy()
