"""Policies with parameters of their own at each stage (Bhatnagar and Abdulla)."""

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor, nn

from rlrisk.arrays import Bools, Floats


class StagedPolicy(nn.Module):
    """Called, it gives its decision at every stage and state. The stage is θ's first axis."""

    def __init__(self, initial: Floats, stages: int) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.from_numpy(np.repeat(initial[None], stages, 0)))

    def forward(self) -> Tensor:
        return self.theta

    @property
    def theta_array(self) -> Floats:
        """A view of θ."""
        return self.theta.detach().numpy()

    @property
    def decisions(self) -> Floats:
        with torch.no_grad():
            return self().detach().numpy()


class StagedActions(StagedPolicy):
    """μ_r(i), as a position in the state's box of actions. It starts in the middle."""

    def __init__(self, stages: int, states: int, dimensions: int) -> None:
        super().__init__(np.full((states, dimensions), 0.5), stages)


class StagedProbs(StagedPolicy):
    """π_r(i, a). It starts uniform over the legal actions."""

    def __init__(self, stages: int, legal: Bools) -> None:
        super().__init__(legal / legal.sum(1, keepdims=True).clip(1), stages)


class PolynomialActions(StagedPolicy):
    """Γ(⟨φ(i), μ_r⟩), a polynomial in the state's place: K numbers a stage and dimension.

    Legendre's polynomials span the same policies as the paper's powers, and are well conditioned.
    """

    def __init__(self, stages: int, places: Floats, degree: int, dimensions: int) -> None:
        initial = np.zeros((degree + 1, dimensions))
        initial[0] = 0.5
        super().__init__(initial, stages)
        self.features = legvander(2 * (places - places.min()) / (np.ptp(places) or 1) - 1, degree)

    def forward(self) -> Tensor:
        return (torch.from_numpy(self.features) @ self.theta).clamp(0, 1)
