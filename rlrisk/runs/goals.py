"""From settings to a criterion and a goal."""

from collections.abc import Mapping

from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import REPORTED_LEVEL, Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.multiplier import tangent
from rlrisk.settings.goals import CriterionSettings, ObjectiveSettings
from rlrisk.settings.own import OwnObjective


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
    if not isinstance(settings, OwnObjective):
        return Goal(**settings.model_dump(), sign=sign, costs=costs)
    own = _own_objective(settings)
    level = getattr(own, "tail_level", REPORTED_LEVEL)
    return Goal(settings.name, level=level, sign=sign, costs=costs, own=own)


def _own_objective(settings: OwnObjective) -> Objective:
    own = settings.load()(**settings.arguments)
    if not isinstance(own, Objective):
        raise RlriskError(f"objective {settings.name} must subclass rlrisk.toolkit.Objective.")
    if any(each.quantity == "cost" for each in own.constraints):
        raise RlriskError(f"objective {settings.name} limits a cost. Put that under `constraints`.")
    try:
        tangent(own.value, 1.0, 1.0)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise RlriskError(
            f"objective {settings.name}: its value cannot be differentiated: {error}. Write it as "
            "plain arithmetic on the mean and the variance."
        ) from None
    return own
