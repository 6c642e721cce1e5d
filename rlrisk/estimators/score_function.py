"""Gradients from compatible features and a critic (Lemmas 1, 3 and 4)."""

import math
from typing import Any

import numpy as np
import torch

from rlrisk.config.algorithms import ActorCriticSettings
from rlrisk.estimators.advantages import Valued, advantages
from rlrisk.estimators.estimate import Estimate, Units
from rlrisk.models.critic import LinearCritic
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.batches import Transitions
from rlrisk.rollouts.sampler import Sampler

CHAINS = 4
FEWEST_TRAJECTORIES = 8


class ScoreFunctionEstimator:
    """Each batch gives one estimate and one step of the critic."""

    def __init__(
        self, sampler: Sampler, settings: ActorCriticSettings, units: Units, seed: int
    ) -> None:
        assert settings.trace is not None
        self.sampler, self.units = sampler, units
        self.trace, self.batch = settings.trace, settings.batch
        self.critic = LinearCritic(sampler.simulator, sampler.criterion.stages)
        self.timescale = Timescale(self.critic.parameters(), settings.critic)
        self.chains = sampler.start_states(CHAINS, seed)
        self.fixed_batch = settings.batch is not None
        whole = 1 if sampler.criterion.name == "episodic" else sampler.criterion.length()
        self.smallest_batch = settings.batch or max(200, FEWEST_TRAJECTORIES * whole)

    def estimate(self, steps: int, seed: int, progress: float) -> Estimate:
        criterion, (centre, spread) = self.sampler.criterion, self.units
        batch = self._collect(min(self.batch or steps, self.sampler.largest_batch), seed)
        values = self.critic(batch.states)
        with torch.no_grad():
            last = self.critic(batch.last_states).numpy()
        rewards = (batch.rewards - centre) / spread
        valued = Valued(rewards, values.detach().numpy(), last, batch.ends, batch.terminal)
        found = advantages(valued, criterion, self.trace)

        values.backward(torch.from_numpy(-found.critic))
        self.critic.precondition(batch.states)
        self.timescale.step(progress)

        log_likelihood = self.sampler.policy.log_likelihood(batch.choices, batch.actions)
        weights = torch.from_numpy(found.actor * np.array([[spread], [spread**2]]))
        delta, epsilon = (math.sqrt(errors @ errors / len(errors)) for errors in found.errors)
        return Estimate(
            mean=found.mean * spread + centre * criterion.total_weight,
            variance=found.variance * spread**2,
            surrogate=weights @ log_likelihood,
            steps=len(rewards),
            curves={
                "td_error/value": delta * spread,
                "td_error/square": epsilon * spread**2,
                "step_size/critic": self.timescale.rate,
            },
        )

    def _collect(self, steps: int, seed: int) -> Transitions:
        criterion = self.sampler.criterion
        if criterion.name == "average":
            return self.sampler.transitions(steps, max(steps // CHAINS, 1), seed, self.chains)
        length = criterion.length()
        if not self.sampler.simulator.can_end:
            steps = max(steps // length, 2) * length
        return self.sampler.transitions(steps, length, seed)

    def state_dict(self) -> dict[str, Any]:
        return {
            "critic": self.critic.state_dict(),
            "timescale": self.timescale.state_dict(),
            "chains": torch.from_numpy(self.chains),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.critic.load_state_dict(state["critic"])
        self.timescale.load_state_dict(state["timescale"])
        self.chains[:] = state["chains"].numpy()
