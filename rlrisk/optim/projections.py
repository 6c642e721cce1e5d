"""Projections. Each changes a tensor in place."""

from collections.abc import Callable

import torch
from torch import Tensor

Projection = Callable[[Tensor], object]


def box(low: float, high: float) -> Projection:
    """Γ and Γ_λ of Section 4.1."""
    return lambda tensor: tensor.clamp_(low, high)


def positive_definite(matrix: Tensor, floor: float) -> Tensor:
    """Υ of Section 4.4: the symmetric part, with each eigenvalue made positive and ≥ `floor`."""
    eigenvalues, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return matrix.copy_(vectors * eigenvalues.abs().clamp_min(floor) @ vectors.T)
