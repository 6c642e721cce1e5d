"""One update of the actor and the multipliers, from any estimator (equations 6 and 7)."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from rlrisk.algorithms.method import Update
from rlrisk.config.algorithms import LearnerSettings, NewtonSettings
from rlrisk.estimators.estimate import Estimate, Estimator
from rlrisk.objectives.objectives import Objective, OfFigures
from rlrisk.optim.lagrangian import Lagrangian
from rlrisk.optim.newton import NewtonPreconditioner
from rlrisk.optim.projections import box
from rlrisk.optim.schedules import FINAL_SHARE
from rlrisk.optim.timescale import ADAM_BETAS, Timescale
from rlrisk.rollouts.source import Trainable

# Adam would give a full step to a saturated weight whose gradient is all noise.
DAMPING = 0.05


class Pace(NamedTuple):
    progress: float
    """Through the schedules, from 0 to 1."""
    actor: float = 1.0
    multiplier: float = 1.0
    """Each scales that timescale's step."""


class Learner(Protocol):
    lagrangian: Lagrangian

    def batch_for(self, wanted: int) -> int:
        """The steps that an update asked for `wanted` steps will take, roughly."""

    def update(self, objective: Objective, steps: int, seed: int, pace: Pace) -> Update: ...

    def restart(self, multipliers: Sequence[float]) -> None:
        """θ has jumped: forget what described the old one."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class GradientLearner:
    """Descends L = −value + Σ weight · excess.

    L is evaluated at smoothed figures that carry the estimator's gradients, and autograd does
    the rest. `actor.decay` shrinks θ towards the uniform policy, less and less as training goes
    on: a saturated softmax has no gradient, and would never leave a policy that breaks the limit.
    """

    def __init__(
        self,
        policy: Trainable,
        estimator: Estimator,
        lagrangian: Lagrangian,
        settings: LearnerSettings,
        bounds: tuple[float, float],
        betas: tuple[float, float] = ADAM_BETAS,
    ) -> None:
        self.policy, self.estimator, self.lagrangian = policy, estimator, lagrangian
        self.theta, self.settings, self.bounds = policy.theta, settings, bounds
        self.actor = Timescale([self.theta], settings.actor, [box(*bounds)], betas)
        self.newton = None
        if isinstance(settings, NewtonSettings):
            self.newton = NewtonPreconditioner(self.theta.numel(), settings.hessian)
        self.smoothed: list[float] = []

    def batch_for(self, wanted: int) -> int:
        smallest = self.estimator.smallest_batch
        return smallest if self.estimator.fixed_batch else max(wanted, smallest)

    def update(self, objective: Objective, steps: int, seed: int, pace: Pace) -> Update:
        estimate = self.estimator.estimate(steps, seed, pace.progress)
        latest, keep = estimate.figures, self.settings.smoothing
        self.smoothed = [
            keep * old + (1 - keep) * new
            for old, new in zip(self.smoothed or latest, latest, strict=True)
        ]
        loss = self.lagrangian.loss(objective, self.smoothed)
        curves = estimate.curves | self._move(estimate, loss, seed, pace)
        self.lagrangian.step(objective, latest, pace.progress, pace.multiplier)
        curves["step_size/actor"] = self.actor.rate
        return Update(latest[0], latest[1], estimate.steps, curves, tuple(latest[2:]))

    def _move(self, estimate: Estimate, loss: OfFigures, seed: int, pace: Pace) -> dict[str, float]:
        """Step the actor, and return any curves."""
        surrogate = estimate.surrogate()
        carrier = surrogate - surrogate.detach()
        loss(*(carrier + carrier.new_tensor(self.smoothed))).backward()
        if estimate.scored:
            estimate.scored.improve_critic()
        curves = {}
        if self.newton:
            assert estimate.hessian
            self._precondition(self.newton, estimate.hessian(loss), pace.progress)
            curves["step_size/hessian"] = self.newton.timescale.rate
        self._step(pace, DAMPING)
        return curves

    def _step(self, pace: Pace, damping: float = 0.0) -> None:
        decay = (self.settings.actor.decay or 0.0) * FINAL_SHARE**pace.progress
        self.actor.step(pace.progress, pace.actor, decay=decay, damping=damping)

    def _precondition(self, newton: NewtonPreconditioner, hessian: Tensor, progress: float) -> None:
        assert self.theta.grad is not None
        if hessian.isfinite().all():
            newton.update(hessian, progress)
        theta, gradient = self.theta.detach().view(-1), self.theta.grad.view(-1)
        free = (theta > self.bounds[0]) & (theta < self.bounds[1])
        gradient.copy_(newton.direction(gradient.double(), free))

    def restart(self, multipliers: Sequence[float]) -> None:
        self.actor.forget()
        self.lagrangian.restart(multipliers)
        self.smoothed = []

    def _parts(self) -> dict[str, Any]:
        parts = {"estimator": self.estimator, "actor": self.actor, "multipliers": self.lagrangian}
        return parts | ({"newton": self.newton} if self.newton else {})

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return parts | {"smoothed": self.smoothed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self.smoothed = state["smoothed"]


def slopes(function: OfFigures, *figures: float) -> list[float]:
    """A function of the figures as its tangent: the value where all are 0, then each slope."""
    point = torch.tensor(figures, dtype=torch.float64, requires_grad=True)
    value = function(*point)
    (gradient,) = torch.autograd.grad(value, point)
    return [(value - gradient @ point).item(), *gradient.tolist()]
