"""Torch's optimisers, with the constants that suit batches of rollouts."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

# Short memories: the gradient that matters turns whenever the multiplier moves.
ADAM_BETAS = (0.3, 0.97)
# For the many small steps that a network takes on minibatches.
STEADY_BETAS = (0.9, 0.999)
ADAM_EPSILON = 1e-12


def adam(
    parameters: Iterable[Tensor],
    rate: float = 0.001,
    betas: tuple[float, float] = ADAM_BETAS,
    damping: float = 0.0,
) -> Optimizer:
    """Make an AdamW whose ε is `damping` times the root mean square of the gradient.

    Without damping, a saturated logit whose gradient is all noise would get a full step.
    """
    optimiser = torch.optim.AdamW(
        parameters, rate, betas, eps=ADAM_EPSILON, weight_decay=0.0, fused=True
    )

    def damp(stepping: Optimizer, *_: Any) -> None:
        (group,) = stepping.param_groups
        gradient = torch.cat(
            [each.grad.ravel() for each in group["params"] if each.grad is not None]
        )
        group["eps"] = ADAM_EPSILON + damping * gradient.norm().item() / len(gradient) ** 0.5

    if damping:
        optimiser.register_step_pre_hook(damp)
    return optimiser
