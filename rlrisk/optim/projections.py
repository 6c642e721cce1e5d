"""Projections. Each changes a tensor in place."""

from collections.abc import Callable

import torch
from torch import Tensor

Projection = Callable[[Tensor], object]


def box(low: float, high: float) -> Projection:
    """Clamp each entry: Γ and Γ_λ in Section 4.1 of Prashanth and Ghavamzadeh."""
    return lambda tensor: tensor.clamp_(low, high)


def positive_definite(matrix: Tensor, floor: float) -> Tensor:
    """Keep the symmetric part, with each eigenvalue made positive and at least `floor`.

    This is Υ in Section 4.4 of Prashanth and Ghavamzadeh.
    """
    eigenvalues, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return matrix.copy_(vectors * eigenvalues.abs().clamp_min(floor) @ vectors.T)


def simplex(legal: Tensor, at_most: bool = False) -> Projection:
    """Project the last axis onto `legal` probabilities that sum to 1, or `at_most` 1."""

    def project(tensor: Tensor) -> Tensor:
        # Measured from the highest entry, so that a huge step cannot swamp the total of 1.
        highest = tensor.masked_fill(~legal, -torch.inf).amax(-1, True).nan_to_num(neginf=0.0)
        lowered = (tensor - highest).masked_fill(~legal, -2.0)
        sums = lowered.sort(descending=True).values.cumsum(-1)
        level = ((sums - 1) / torch.arange(1, tensor.shape[-1] + 1)).amax(-1, True)
        level = level.maximum(-highest) if at_most else level
        return tensor.copy_((lowered - level).clamp_min(0) * legal)

    return project
