"""Settings of the criteria and the objectives."""

from typing import Annotated, Literal

from pydantic import Field

from rlrisk.settings.fields import Count, NonNegative, Section
from rlrisk.settings.own import OwnObjective

Horizon = Annotated[Count, Field(le=1_000_000)]


class AverageSettings(Section):
    name: Literal["average"] = "average"


class DiscountedSettings(Section):
    name: Literal["discounted"] = "discounted"
    gamma: Annotated[float, Field(ge=0, le=0.99999)] = 0.9
    variance: Literal["return", "normalised"] = "return"


class EpisodicSettings(Section):
    name: Literal["episodic"] = "episodic"
    max_steps: Horizon = 10_000


class FiniteHorizonSettings(Section):
    name: Literal["finite-horizon"] = "finite-horizon"
    horizon: Horizon


CriterionSettings = AverageSettings | DiscountedSettings | EpisodicSettings | FiniteHorizonSettings


class MeanSettings(Section):
    name: Literal["mean"] = "mean"


class VarianceConstrainedSettings(Section):
    name: Literal["variance-constrained"] = "variance-constrained"
    bound: NonNegative


class CvarConstrainedSettings(Section):
    name: Literal["cvar-constrained"] = "cvar-constrained"
    level: Annotated[float, Field(gt=0, le=1)] = 0.05
    bound: float


class MinVarianceSettings(Section):
    name: Literal["min-variance"] = "min-variance"
    target: float | None = None


class MeanStdSettings(Section):
    name: Literal["mean-std"] = "mean-std"
    weight: NonNegative = 1.0


class SharpeSettings(Section):
    name: Literal["sharpe"] = "sharpe"


ObjectiveSettings = (
    MeanSettings
    | VarianceConstrainedSettings
    | MinVarianceSettings
    | MeanStdSettings
    | SharpeSettings
    | CvarConstrainedSettings
    | OwnObjective
)
