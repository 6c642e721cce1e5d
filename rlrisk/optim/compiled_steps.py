"""Step sizes for recursions that take many steps inside one compiled call."""

from rlrisk.compiled.kernel import kernel
from rlrisk.optim.schedules import StepRule, step_size


def as_power(rule: StepRule, progress: float, gain: float = 1.0) -> tuple[float, float]:
    """The rate and the exponent that describe a schedule over a short stretch of training."""
    exponent = rule.exponent if rule.schedule == "power" else 0.0
    return gain * step_size(rule, 1, progress), exponent


@kernel()
def power_step(rate: float, exponent: float, done: int) -> float:
    return rate / (done + 1.0) ** exponent if exponent else rate
