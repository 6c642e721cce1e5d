"""Step sizes, from the update's number n (from 1) and the progress through training (0 to 1).

`power` is equation 75 of Prashanth and Ghavamzadeh. `harmonic`, `inverse-square` and `log` are
the rules of Gosavi's Sections 3.1 and 6.1, which also serve as probabilities of exploring.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rlrisk.compiled.kernel import kernel

FINAL_SHARE = 0.05
_FLAT, _POWER, _HARMONIC, _INVERSE_SQUARE, _LOG = range(5)
_SHAPES = {"power": _POWER, "harmonic": _HARMONIC, "inverse-square": _INVERSE_SQUARE, "log": _LOG}


class StepRule(Protocol):
    """A schedule's name, and its numbers."""

    @property
    def schedule(self) -> str: ...

    rate: float
    exponent: float
    delay: float


def annealed(rate: float) -> Callable[[int, float], float]:
    """The schedule that falls geometrically from `rate` to a twentieth of it."""
    return lambda _, progress: rate * FINAL_SHARE**progress


class Schedule(NamedTuple):
    """A schedule at one point of progress, in the form that compiled loops take."""

    shape: int = _FLAT
    rate: float = 0.0
    exponent: float = 0.0
    delay: float = 0.0


def schedule_at(rule: StepRule, progress: float) -> Schedule:
    share = FINAL_SHARE**progress if rule.schedule == "anneal" else 1.0
    shape = _SHAPES.get(rule.schedule, _FLAT)
    return Schedule(shape, rule.rate * share, float(rule.exponent), float(rule.delay))


@kernel()
def size_at(schedule: Schedule, n: Any) -> Any:
    if schedule.shape == _HARMONIC:
        return schedule.rate / (schedule.delay + n)
    if schedule.shape == _POWER:
        return schedule.rate / n**schedule.exponent
    if schedule.shape == _INVERSE_SQUARE:
        return schedule.rate / (n * (schedule.delay + n))
    if schedule.shape == _LOG:
        return schedule.rate * np.log(n + 1.0) / (n + 1.0)
    return schedule.rate + 0.0 * n


def step_size(rule: StepRule, n: Any, progress: float) -> Any:
    """`n` may be an array."""
    size = size_at.py_func(schedule_at(rule, progress), n)
    # A NumPy scalar would reach the optimiser's state, which a checkpoint could then not load.
    return size.item() if isinstance(size, np.generic) else size
