"""Settings of the criteria and the objectives."""

from typing import Annotated, Literal

from pydantic import Field

from rlrisk.settings.fields import Count, Fraction, NonNegative, Positive, Section
from rlrisk.settings.levels import Level
from rlrisk.settings.own import OwnObjective
from rlrisk.settings.references import Reference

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
    level: Level = 0.05
    bound: float


class CvarSettings(Section):
    name: Literal["cvar"] = "cvar"
    level: Level = 0.05


class ChanceConstrainedSettings(Section):
    name: Literal["chance-constrained"] = "chance-constrained"
    threshold: float
    probability: Fraction


class EntropicSettings(Section):
    name: Literal["entropic"] = "entropic"
    aversion: Positive


class UtilitySettings(Section):
    name: Literal["utility"] = "utility"
    function: Reference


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
    | CvarSettings
    | ChanceConstrainedSettings
    | EntropicSettings
    | UtilitySettings
    | OwnObjective
)
