"""What the learners of a network share: what they are told, and how they weigh the statistics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from rlrisk.arrays import Floats
from rlrisk.estimators.utility import Levels
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.multiplier import tangent
from rlrisk.optim.timescale import Timescale
from rlrisk.problems.spaces import LARGEST
from rlrisk.rollouts.continuing import Rollout

BOUNDS_PENALTY = 0.1
# The share of the run over which a bonus for the mean fades. Without it, a policy that has yet to
# learn the task can lower its risk by failing at once.
MEAN_BONUS_UNTIL = 0.25


class Standing(NamedTuple):
    """What an update is told about the run."""

    progress: float
    levels: Levels
    prices: Sequence[float]
    """For each limit, the size of its advantages beside the objective's."""
    episode_steps: float
    can_give_up: bool
    """Whether episodes differ in length, so that ending one early may be a way to avoid risk."""
    longest: int
    """The steps of the longest episode so far."""


class NetworkLearner(ABC):
    """Learn from one rollout after another, at the levels and prices that a search sets."""

    def __init__(
        self,
        policy: PackedNetworkPolicy,
        network: nn.Module,
        objective: Objective,
        actor: Timescale,
        critic: Timescale,
    ) -> None:
        self.policy, self.network, self.objective = policy, network, objective
        self.actor, self.critic = actor, critic
        self.penalties: Floats = np.zeros(0)
        """On real actions' means far past their bounds, where all draws are clipped alike."""
        if policy.spaces.continuous:
            finite = np.abs(policy.spaces.action_scaling[2:]).max(0) < LARGEST
            self.penalties = BOUNDS_PENALTY * finite

    @abstractmethod
    def usual_batch(self, steps: int) -> int:
        """The steps of a rollout, in a run of so many."""

    @abstractmethod
    def update(self, rollout: Rollout, standing: Standing, seed: int) -> dict[str, float]:
        """Learn from one rollout, and give the curves."""

    def wandering(self, progress: float) -> float:
        """The share of the copies that should act at random."""
        return 0.0

    def mixtures(self, latest: Sequence[int], seed: int) -> list[Tensor]:
        """Values of θ that each behave like the policies that took so many `latest` steps."""
        return []

    def inherit(self, state: dict[str, Any]) -> bool:
        """Keep another run's critic if it has the same form, and say whether it has."""
        ours, theirs = (
            {key: each.shape for key, each in found.items()}
            for found in (self.network.state_dict(), state["network"])
        )
        if ours == theirs:
            self.network.load_state_dict(state["network"])
        return ours == theirs

    def weights(self, sizes: Floats, standing: Standing) -> Floats:
        """The Lagrangian's gradient in the statistics, whose advantages have these sizes.

        The objective's advantages and each limit's are brought to one size before they are added,
        so a price has no units and is near 1 whatever the scale of rewards and costs.
        """
        gradient = np.array(tangent(self.objective.value, *standing.levels.statistics)[1:])
        weights = gradient / (np.linalg.norm(gradient * sizes) or 1.0)
        if standing.can_give_up and gradient[1:].any():
            weights[0] += max(1 - standing.progress / MEAN_BONUS_UNTIL, 0.0) / sizes[0]
        for limit, price in zip(self.objective.constraints, standing.prices, strict=True):
            weights[limit.place] -= price * limit.direction / sizes[limit.place]
        return weights

    def curves(self, errors: Sequence[float]) -> dict[str, float]:
        """`errors` are the TD errors of the mean and, if it is learned, of the variance."""
        curves = dict(zip(("td_error/value", "td_error/square"), errors, strict=False))
        return curves | {"step_size/actor": self.actor.rate, "step_size/critic": self.critic.rate}

    def state_dict(self) -> dict[str, Any]:
        """Everything but the policy."""
        return {name: getattr(self, name).state_dict() for name in ("network", "actor", "critic")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self.actor.load_state_dict(state["actor"])
        self.critic.load_state_dict(state["critic"])
