"""The learner of SPSA and smoothed functionals, with or without a Newton step."""

from collections.abc import Sequence
from typing import Any

from rlrisk.algorithms.learner import Learner
from rlrisk.algorithms.method import Update
from rlrisk.estimators.evaluators import TemporalDifferenceEvaluator
from rlrisk.estimators.pilot import Pilot
from rlrisk.estimators.simultaneous import PerturbationEstimator
from rlrisk.objectives.objectives import Objective
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.newton import NewtonPreconditioner
from rlrisk.optim.timescale import Timescale


class PerturbationLearner(Learner):
    """Descend L = −value + Σ price · violation along gradients from perturbed policies.

    This is Algorithm 1 of Prashanth and Ghavamzadeh, "Variance-Constrained Actor-Critic Algorithms
    for Discounted and Average Reward MDPs", under any criterion and for any objective.

    Args:
        estimator: Holds the sampler, with its policy.
        objective, actor, multipliers, smoothing: As for `ActorCritic`.
    """

    actor: Timescale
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
        super().__init__(estimator.sampler, objective, multipliers, smoothing)
        self.estimator, self.actor, self._episode_steps = estimator, actor, 0

    def update(self, steps: int, seed: int, progress: float = 0.0) -> Update:
        estimate = self.estimator.estimate(steps, seed, progress)
        loss = self.lagrangian.loss(self.objective, estimate.statistics, progress)
        loss(*estimate.differentiable(self.lagrangian.smoothed)).backward()
        curves = dict(estimate.curves)
        if self.newton:
            self.newton.precondition(estimate.hessian(loss), progress)
            curves["step_size/hessian"] = self.newton.timescale.rate
        self.actor.step(progress)
        curves |= {"step_size/actor": self.actor.rate} | self.lagrangian.curves
        return Update.of(estimate.statistics, estimate.steps, curves)

    @property
    def episode_steps(self) -> float:
        return self._episode_steps

    def batch_for(self, wanted: int) -> int:
        smallest = max(self.estimator.smallest_batch, 2 * self._episode_steps)
        return smallest if self.estimator.perturbations else max(wanted, smallest)

    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        self._episode_steps = pilot.episode_steps
        if isinstance(evaluator := self.estimator.evaluate, TemporalDifferenceEvaluator):
            evaluator.units = pilot.units

    def parts(self) -> dict[str, Any]:
        parts = {"estimator": self.estimator, "actor": self.actor, "newton": self.newton}
        return {name: part for name, part in parts.items() if part}
