"""From settings to a criterion and a goal."""

from collections.abc import Mapping

from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.settings.goals import CriterionSettings, ObjectiveSettings


def criterion_of(settings: CriterionSettings) -> Criterion:
    if settings.name == "discounted":
        normalised = settings.variance == "normalised"
        return Criterion(settings.name, settings.gamma, normalised=normalised)
    if settings.name == "episodic":
        return Criterion(settings.name, horizon=settings.max_steps)
    if settings.name == "finite-horizon":
        return Criterion(settings.name, horizon=settings.horizon)
    return Criterion(settings.name)


def goal_of(settings: ObjectiveSettings, sign: int, costs: Mapping[str, float]) -> Goal:
    return Goal(**settings.model_dump(), sign=sign, costs=costs)
