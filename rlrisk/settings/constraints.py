"""Settings of the limits on one named cost."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, FiniteFloat, TypeAdapter, model_validator

from rlrisk.settings.fields import Fraction, Section, refusal
from rlrisk.settings.levels import Level

USUAL_LEVEL = 0.05


class CostLimits(Section):
    """Ceilings on a cost's `mean`, its `cvar`, and the `probability` that it passes `threshold`."""

    mean: float | None = None
    cvar: float | None = None
    level: Level | None = None
    threshold: float | None = None
    probability: Fraction | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.level is not None and self.cvar is None:
            raise refusal(
                "`level` is the share of outcomes in a CVaR, and needs `cvar`, its limit. For the "
                "chance of passing a value, give `threshold` and `probability`.",
                "level",
            )
        if (self.threshold is None) != (self.probability is None):
            raise refusal(
                "a limit on a chance needs both `threshold` and `probability`, as in "
                "{threshold: 25, probability: 0.05}."
            )
        if self.mean is None and self.cvar is None and self.threshold is None:
            raise refusal("a cost needs a limit: `mean`, `cvar`, or `threshold` and `probability`.")
        if self.cvar is not None and self.level is None:
            self.level = USUAL_LEVEL
        return self


def _checked(given: Any) -> Any:
    """Validate one branch alone, for a plain message. A limit on only the mean is a number."""
    if not isinstance(given, Mapping | CostLimits):
        return TypeAdapter(FiniteFloat).validate_python(given)
    limits = CostLimits.model_validate(given)
    return limits.mean if limits.cvar is None and limits.threshold is None else limits


CostLimit = Annotated[float | CostLimits, BeforeValidator(_checked)]
