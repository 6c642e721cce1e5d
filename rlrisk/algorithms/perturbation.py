"""The learner of SPSA and smoothed functionals, with or without a Newton step."""

from collections.abc import Sequence
from typing import Any

from rlrisk.algorithms.learner import FULL_GAINS, Gains
from rlrisk.algorithms.method import Update
from rlrisk.estimators.simultaneous import PerturbationEstimator
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.multiplier import Lagrangian, Multiplier
from rlrisk.optim.newton import NewtonPreconditioner
from rlrisk.optim.timescale import Timescale


class PerturbationLearner:
    """Descend L = −value + Σ price · violation along gradients from perturbed policies.

    This is Algorithm 1 of Prashanth and Ghavamzadeh, "Variance-Constrained Actor-Critic Algorithms
    for Discounted and Average Reward MDPs", under any criterion and for any objective.

    Args:
        estimator: Holds the sampler, with its policy.
        objective, actor, multipliers, smoothing: As for `ActorCritic`.
    """

    newton: NewtonPreconditioner | None = None

    def __init__(
        self,
        estimator: PerturbationEstimator,
        objective: Objective,
        actor: Timescale,
        multipliers: Sequence[Multiplier] | None = None,
        *,
        smoothing: float = 0.5,
    ) -> None:
        self.estimator, self.actor = estimator, actor
        self.objective = objective.under(estimator.sampler.criterion)
        self.lagrangian = Lagrangian(objective.constraints, multipliers, smoothing)

    def update(
        self, steps: int, seed: int, progress: float = 0.0, gains: Gains = FULL_GAINS
    ) -> Update:
        """As `ActorCritic.update`."""
        estimate = self.estimator.estimate(steps, seed, progress)
        loss = self.lagrangian.loss(self.objective, estimate.statistics)
        loss(*estimate.differentiable(self.lagrangian.smoothed)).backward()
        curves = dict(estimate.curves)
        if self.newton:
            self.newton.precondition(estimate.hessian(loss), progress)
            curves["step_size/hessian"] = self.newton.timescale.rate
        self.actor.step(progress, gains.actor)
        self.lagrangian.step(self.objective, estimate.statistics, progress, gains.multiplier)
        curves |= {"step_size/actor": self.actor.rate} | self.lagrangian.curves
        return Update.of(estimate.statistics, estimate.steps, curves)

    def batch_for(self, wanted: int) -> int:
        smallest = self.estimator.smallest_batch
        return smallest if self.estimator.perturbations else max(wanted, smallest)

    def restart(self, multipliers: Sequence[float]) -> None:
        self.actor.forget()
        self.lagrangian.restart(multipliers)

    def _parts(self) -> dict[str, Any]:
        parts = {"estimator": self.estimator, "actor": self.actor, "newton": self.newton}
        return {name: part for name, part in parts.items() if part}

    def state_dict(self) -> dict[str, Any]:
        """Everything but the policy."""
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return parts | self.lagrangian.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self.lagrangian.load_state_dict(state)
