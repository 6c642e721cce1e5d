"""A timescale: a torch optimiser, its schedule and its projection hooks."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from rlrisk.optim.projections import Projection

RateSchedule = Callable[[int, float], float]
"""From the step's number, counted from 1, and the progress through training, from 0 to 1."""


class Timescale:
    """Step some parameters with a torch optimiser, on a schedule, and project them afterwards.

    The critic, the actor and each multiplier have their own. Convergence needs the critic to be
    the fastest and the multipliers the slowest (assumption A3 of Prashanth and Ghavamzadeh,
    "Variance-Constrained Actor-Critic Algorithms for Discounted and Average Reward MDPs").

    Args:
        optimiser: Any `torch.optim.Optimizer` whose step needs no closure.
        schedule: A torch `LRScheduler` of that optimiser, or a function `(n, progress)` that
            gives the learning rate of step n, counted from 1. With None the rate stays.
        projections: Functions that each change a parameter in place, such as
            `lambda p: p.clamp_(-5, 5)`. They get every parameter after every step.
        weight_decay: A function `(n, progress)` that gives the optimiser's weight decay.
    """

    def __init__(
        self,
        optimiser: Optimizer,
        schedule: RateSchedule | LRScheduler | None = None,
        projections: Iterable[Projection] = (),
        *,
        weight_decay: RateSchedule | None = None,
    ) -> None:
        self.optimiser, self.schedule, self.weight_decay = optimiser, schedule, weight_decay
        self.projections = list(projections)
        self.parameters = [each for group in optimiser.param_groups for each in group["params"]]
        self.updates = 0
        self.rate: float = optimiser.param_groups[0]["lr"]

    def step(self, progress: float = 0.0, gain: float = 1.0) -> None:
        """Descend along the parameters' gradients at `gain` times the rate, and clear them."""
        self.updates += 1
        groups = self.optimiser.param_groups
        rates = [group["lr"] for group in groups]
        if callable(self.schedule):
            rates = [self.schedule(self.updates, progress)] * len(groups)
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate * gain
            if self.weight_decay:
                group["weight_decay"] = self.weight_decay(self.updates, progress)
        self.optimiser.step()
        self._project()
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate
        if isinstance(self.schedule, LRScheduler):
            self.schedule.step()
        self.rate = rates[0]
        for parameter in self.parameters:
            parameter.grad = None

    @torch.no_grad()
    def _project(self) -> None:
        for project in self.projections:
            for parameter in self.parameters:
                project(parameter)

    def forget(self) -> None:
        """Drop the optimiser's memory of past gradients."""
        self.optimiser.state.clear()

    def state_dict(self) -> dict[str, Any]:
        state = {"optimiser": self.optimiser.state_dict(), "updates": self.updates}
        if isinstance(self.schedule, LRScheduler):
            state["schedule"] = self.schedule.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimiser.load_state_dict(state["optimiser"])
        self.updates = state["updates"]
        if isinstance(self.schedule, LRScheduler):
            self.schedule.load_state_dict(state["schedule"])
