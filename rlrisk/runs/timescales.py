"""From settings to timescales and multipliers."""

from collections.abc import Iterable
from functools import partial

from torch import Tensor
from torch.optim import SGD, Optimizer

from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.optimisers import ADAM_BETAS, adam
from rlrisk.optim.projections import Projection
from rlrisk.optim.schedules import annealed, step_size
from rlrisk.optim.timescale import Timescale
from rlrisk.settings.algorithms import MultiplierSettings, TimescaleSettings


def timescale_of(
    settings: TimescaleSettings,
    parameters: Iterable[Tensor],
    projections: Iterable[Projection] = (),
    betas: tuple[float, float] = ADAM_BETAS,
    damping: float = 0.0,
) -> Timescale:
    """`decay` shrinks θ towards the uniform policy, less and less as training goes on.

    A saturated softmax has no gradient, and would never leave a policy that breaks the limit.
    """
    decay = getattr(settings, "decay", None)
    return Timescale(
        _optimiser(settings, parameters, betas, damping),
        partial(step_size, settings),
        projections,
        weight_decay=annealed(decay) if decay else None,
    )


def multiplier_of(settings: MultiplierSettings) -> Multiplier:
    return Multiplier(
        partial(_optimiser, settings),
        partial(step_size, settings),
        penalty=settings.penalty if settings.method == "penalty" else None,
        maximum=settings.maximum,
    )


def _optimiser(
    settings: TimescaleSettings,
    parameters: Iterable[Tensor],
    betas: tuple[float, float] = ADAM_BETAS,
    damping: float = 0.0,
) -> Optimizer:
    if settings.optimiser == "adam":
        return adam(parameters, settings.rate, betas, damping)
    return SGD(parameters, settings.rate)
