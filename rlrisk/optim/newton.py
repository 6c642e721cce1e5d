"""The Newton preconditioner: an averaged Hessian on its own timescale."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from rlrisk.errors import RlriskError
from rlrisk.optim.projections import positive_definite
from rlrisk.optim.timescale import Timescale

MOST_PARAMETERS = 500


def check_hessian_fits(parameters: int) -> None:
    if parameters > MOST_PARAMETERS:
        raise RlriskError(
            f"The policy has {parameters:,} parameters, and a Hessian is kept for at most "
            f"{MOST_PARAMETERS}. Use a first-order method: spsa, sf or actor-critic."
        )


class NewtonPreconditioner:
    """Average Hessians, H ← H + ζ₂′(estimate − H), and turn ∇L into the direction Υ(H)⁻¹∇L.

    These are equations 30 and 31 of Prashanth and Ghavamzadeh. Departure: Υ acts on a copy. Stored
    back, as published, it turns the noise of each estimate into curvature, and the average never
    reaches the Hessian. Eigenvalues are kept above `floor` times their mean size, so that a
    direction with no measured curvature gets no huge step.
    """

    def __init__(
        self,
        parameters: list[Tensor],
        bounds: tuple[float, float],
        make_timescale: Callable[[list[Tensor]], Timescale],
        floor: float,
    ) -> None:
        check_hessian_fits(size := sum(each.numel() for each in parameters))
        self.parameters, self.bounds, self.floor = parameters, bounds, floor
        self.hessian = torch.zeros(size, size, dtype=torch.float64)
        self.timescale = make_timescale([self.hessian])

    def precondition(self, estimate: Tensor, progress: float) -> None:
        """Take in an estimate of the Hessian, and put the direction in place of θ's gradient."""
        if estimate.isfinite().all():
            self.update(estimate, progress)
        gradients = [each.grad for each in self.parameters if each.grad is not None]
        theta = parameters_to_vector(self.parameters).detach().cpu()
        free = (theta > self.bounds[0]) & (theta < self.bounds[1])
        direction = self.direction(parameters_to_vector(gradients).cpu().double(), free)
        parts = direction.split([each.numel() for each in gradients])
        for gradient, part in zip(gradients, parts, strict=True):
            gradient.copy_(part.view_as(gradient))

    def update(self, estimate: Tensor, progress: float) -> None:
        self.hessian.grad = self.hessian - estimate
        self.timescale.step(progress)

    def direction(self, gradient: Tensor, free: Tensor) -> Tensor:
        """Only `free` coordinates mix, or a push against the box would move the others for ever."""
        size = self.hessian.norm().item() / len(self.hessian) ** 0.5
        if size == 0:
            return gradient
        coupled = (free[:, None] & free) | torch.eye(len(free), dtype=torch.bool)
        projected = positive_definite(self.hessian * coupled, self.floor * size)
        return torch.linalg.solve(projected, gradient)

    def state_dict(self) -> dict[str, Any]:
        return {"hessian": self.hessian, "timescale": self.timescale.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.hessian.copy_(state["hessian"])
        self.timescale.load_state_dict(state["timescale"])
