"""What every estimator gives a learner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from rlrisk.arrays import Floats
from rlrisk.estimators.pilot import Pilot
from rlrisk.models.critic import Critic, Targets
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.optim.lagrangian import Feedback
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.sampler import Sampler


@dataclass(frozen=True)
class Estimate:
    """A policy's statistics and their gradients, from one batch."""

    statistics: list[float]
    surrogate: Callable[[], Tensor]
    """One number a statistic, whose gradient in θ estimates the statistic's."""
    steps: int
    curves: dict[str, float]

    def differentiable(self, at: Sequence[float] | None = None) -> Tensor:
        """[statistic]: the estimates, or the values `at`, carrying the estimated gradients.

        Call `backward` on any function of them, and autograd applies its chain rule.
        """
        surrogate = self.surrogate()
        carrier = surrogate - surrogate.detach()
        return carrier + carrier.new_tensor(at or self.statistics)


@dataclass(frozen=True)
class AdvantageEstimate(Estimate):
    """An estimate from the score function and a critic."""

    choices: Any
    """What the policy saw at each step, for `policy.distribution`."""
    actions: Any
    advantages: Floats
    """[statistic, step]. Σ advantages[i] · ∇log μ over the batch estimates gradient i."""
    targets: Targets
    feedback: Feedback


class AdvantageEstimator(ABC):
    """Collects batches, and gives each step an advantage for every statistic."""

    sampler: Sampler
    critic: Critic

    @abstractmethod
    def batch_for(self, wanted: int) -> int:
        """The steps that a batch should have when about `wanted` are."""

    @abstractmethod
    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        """As `Learner.calibrate`."""

    @abstractmethod
    def collect(self, steps: int, seed: int, scores_only: bool = False) -> Any:
        """Sample about `steps`. With `scores_only` a linear policy's batch may omit its choices."""

    @abstractmethod
    def estimate(self, batch: Any, progress: float = 1.0) -> AdvantageEstimate: ...

    @property
    @abstractmethod
    def episode_steps(self) -> float:
        """As `Learner.episode_steps`."""

    @property
    def saw_outcomes(self) -> bool:
        """As `Learner.saw_outcomes`."""
        return True

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    def fit_critic(
        self,
        estimate: AdvantageEstimate,
        timescale: Timescale,
        seed: int = 0,
        progress: float = 0.0,
    ) -> None:
        """Step the critic towards an estimate's targets. `seed` shuffles the minibatches."""
        self.critic.fit(estimate.targets, partial(timescale.step, progress), seed)
