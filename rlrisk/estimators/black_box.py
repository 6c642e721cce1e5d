"""The perturbation estimators on their own, for any noisy function of a torch module."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError, suggestion
from rlrisk.estimators.perturbations import SIDES, Perturbations, draw_perturbations
from rlrisk.optim.newton import check_hessian_fits


def estimate_gradient(
    function: Callable[[Any], Any],
    module: nn.Module,
    *,
    method: str = "spsa",
    form: str = "two-sided",
    size: float = 0.01,
    perturbations: int = 1,
    hadamard: bool = False,
    seed: int | None = None,
) -> Tensor:
    """The gradient of E[function(module)], flat, in the order of `module.parameters()`.

    `method` is "spsa" or "sf"; `form` is "two-sided", "one-sided" or "one-simulation". Frozen
    parameters are left out, and the module ends as it began.
    """
    _check(method, form, size, perturbations)
    drawn = _draw(module, method, form, size, perturbations, hadamard, seed)
    measured = _measure(function, module, drawn, skip_unperturbed=form == "two-sided")
    return torch.from_numpy(drawn.gradient(measured)).to(_trainable(module)[0])


def estimate_hessian(
    function: Callable[[Any], Any],
    module: nn.Module,
    *,
    method: str = "spsa",
    form: str = "two-sided",
    size: float = 0.1,
    perturbations: int = 1,
    hadamard: bool = False,
    seed: int | None = None,
) -> Tensor:
    """The Hessian of E[function(module)]. The arguments are those of `estimate_gradient`."""
    _check(method, form, size, perturbations)
    check_hessian_fits(sum(parameter.numel() for parameter in _trainable(module)))
    drawn = _draw(module, f"{method}-newton", form, size, perturbations, hadamard, seed)
    measured = _measure(function, module, drawn, skip_unperturbed=False)
    return torch.from_numpy(drawn.hessian(measured)).to(_trainable(module)[0])


def _check(method: str, form: str, size: float, perturbations: int) -> None:
    for kind, name, known in (("method", method, ("spsa", "sf")), ("form", form, tuple(SIDES))):
        if name not in known:
            raise RlriskError(f"Unknown {kind} '{name}'. {suggestion(name, known)}")
    if not size > 0 or perturbations < 1:
        raise RlriskError("`size` must be above 0, and `perturbations` at least 1.")


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    if parameters := [parameter for parameter in module.parameters() if parameter.requires_grad]:
        return parameters
    raise RlriskError("The module has no parameter with requires_grad, so none can be perturbed.")


def _draw(
    module: nn.Module,
    method: str,
    form: str,
    size: float,
    count: int,
    hadamard: bool,
    seed: int | None,
) -> Perturbations:
    random = np.random.default_rng(seed)
    shape = (count, sum(parameter.numel() for parameter in _trainable(module)))
    # Calls keep no place in the cycle. Starting anywhere in it keeps a part-cycle unbiased.
    first_row = int(random.integers(2**40)) if hadamard else None
    return draw_perturbations(method, form, size, shape, random, first_row)


def _measure(
    function: Callable[[Any], Any], module: nn.Module, drawn: Perturbations, skip_unperturbed: bool
) -> Floats:
    parameters = _trainable(module)
    original = parameters_to_vector(parameters).detach().clone()

    @torch.no_grad()
    def place(vector: Tensor) -> None:
        pieces = vector.split([parameter.numel() for parameter in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.copy_(piece.view_as(parameter))

    offsets = torch.from_numpy(drawn.offsets).to(original)
    measured = np.zeros(offsets.shape[:2])
    try:
        for number in range(offsets.shape[1]):
            for side in range(skip_unperturbed, len(offsets)):
                place(original + offsets[side, number])
                result = function(module)
                measured[side, number] = result.item() if isinstance(result, Tensor) else result
    finally:
        place(original)
    return measured
