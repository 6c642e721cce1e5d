"""Step sizes, from the update's number n (from 1) and the progress through training (0 to 1)."""

from typing import Any

from rlrisk.config.algorithms import TimescaleSettings

FINAL_SHARE = 0.05


def step_size(settings: TimescaleSettings, n: Any, progress: float) -> Any:
    """`n` may be an array. `power` is the paper's rate / n^exponent (equation 75)."""
    if settings.schedule == "power":
        return settings.rate / n**settings.exponent
    share = FINAL_SHARE**progress if settings.schedule == "anneal" else 1.0
    return settings.rate * share + 0.0 * n
