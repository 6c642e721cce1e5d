"""Torch's optimisers, with the constants that suit batches of rollouts."""

import inspect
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
_ADAM_STATE, _ONE = ("step", "exp_avg", "exp_avg_sq"), torch.tensor(1.0)
_ADAM_OPTIONS = "lr", "weight_decay", "eps", "amsgrad", "maximize"


class _Eager(Optimizer):
    """An optimiser without the wrappers that hide its methods from torch.compile.

    They import that compiler, which takes as long as importing torch.
    """

    add_param_group = inspect.unwrap(Optimizer.add_param_group)
    state_dict = inspect.unwrap(Optimizer.state_dict)
    load_state_dict = inspect.unwrap(Optimizer.load_state_dict)
    zero_grad = inspect.unwrap(Optimizer.zero_grad)


class _AdamW(_Eager, torch.optim.AdamW):
    """Where nothing is hooked on, a step calls torch's fused operation at once.

    The checks on the way to it take several times as long as it does, for a small network.
    """

    _plain_step = Optimizer.profile_hook_step(
        torch.no_grad()(inspect.unwrap(torch.optim.AdamW.step))
    )

    def step(self, closure: Any = None) -> Any:
        group, *others = self.param_groups
        parameters = group["params"]
        gradients = [each.grad for each in parameters]
        states = [self.state.get(each, {}) for each in parameters]
        ready = all(states) and all(each is not None and each.is_cpu for each in gradients)
        hooked = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
        if closure or others or hooked or not ready or group["amsgrad"] or not group["fused"]:
            return self._plain_step(closure)
        counts, means, squares = ([each[key] for each in states] for key in _ADAM_STATE)
        with torch.no_grad():
            torch._foreach_add_(counts, _ONE, alpha=1.0)
            torch._fused_adamw_(
                *(parameters, gradients, means, squares, [], counts),
                **{key: group[key] for key in _ADAM_OPTIONS},
                beta1=group["betas"][0],
                beta2=group["betas"][1],
            )
        return None

    # Or torch would wrap it again.
    step.hooked = True  # type: ignore[attr-defined]


class _SGD(_Eager, torch.optim.SGD):
    step = torch.no_grad()(inspect.unwrap(torch.optim.SGD.step))


def adam(
    parameters: Iterable[Tensor],
    rate: float = 0.001,
    betas: tuple[float, float] = ADAM_BETAS,
    damping: float = 0.0,
) -> Optimizer:
    """Make an AdamW whose ε is `damping` times the root mean square of the first gradient.

    Without damping, a saturated logit whose gradient is all noise would get a full step.
    """
    optimiser = _AdamW(parameters, rate, betas, eps=ADAM_EPSILON, weight_decay=0.0, fused=True)

    def damp(stepping: Optimizer, *_: Any) -> None:
        group = stepping.param_groups[0]
        gradient = group["params"][0].grad
        group["eps"] = ADAM_EPSILON + damping * gradient.norm().item() / gradient.numel() ** 0.5

    if damping:
        optimiser.register_step_pre_hook(damp)
    return optimiser


def sgd(parameters: Iterable[Tensor], rate: float) -> Optimizer:
    return _SGD(parameters, rate, foreach=False)
