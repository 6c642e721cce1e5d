"""The Newton preconditioner: an averaged Hessian on its own timescale (Section 4.4)."""

from typing import Any

import torch
from torch import Tensor

from rlrisk.config.algorithms import HessianSettings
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
    """H ← H + ζ₂′(estimate − H) as in equation 30, and the direction Υ(H)⁻¹∇L of equation 31.

    Departure: Υ acts on a copy. Stored back, as printed, it turns the noise of each estimate
    into curvature, and the average never reaches the Hessian. Eigenvalues are floored at a
    share of their mean size, so that a direction with no measured curvature gets no huge step.
    """

    def __init__(self, parameters: int, settings: HessianSettings) -> None:
        check_hessian_fits(parameters)
        self.hessian = torch.zeros(parameters, parameters, dtype=torch.float64)
        self.floor = settings.floor
        self.timescale = Timescale([self.hessian], settings)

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
