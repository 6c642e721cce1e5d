"""From settings to a criterion and a goal."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError
from rlrisk.objectives.cost_risks import CostChance, CostCvar, CostRisk
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Objective
from rlrisk.objectives.tails import REPORTED_LEVEL
from rlrisk.optim.lagrangian import tangent
from rlrisk.settings.goals import CriterionSettings, UtilitySettings
from rlrisk.settings.levels import checked_level, written
from rlrisk.settings.own import OwnObjective
from rlrisk.settings.references import resolve


def criterion_of(settings: CriterionSettings) -> Criterion:
    if settings.name == "discounted":
        normalised = settings.variance == "normalised"
        return Criterion(settings.name, settings.gamma, normalised=normalised)
    if settings.name == "episodic":
        return Criterion(settings.name, horizon=settings.max_steps)
    if settings.name == "finite-horizon":
        return Criterion(settings.name, horizon=settings.horizon)
    return Criterion(settings.name)


def goal_of(config: Config, sign: int) -> Goal:
    settings = config.objective
    shared: dict[str, Any] = {
        "sign": sign,
        "costs": config.mean_limits,
        "cost_risks": tuple(_cost_risks(config)),
    }
    if isinstance(settings, UtilitySettings):
        return Goal(settings.name, function=_utility(settings, config.code), **shared)
    if not isinstance(settings, OwnObjective):
        return Goal(**dict(settings), **shared)
    own = _own_objective(settings)
    level = getattr(own, "tail_level", REPORTED_LEVEL)
    # A stored run keeps what its number meant. `load_config` refuses that of a new run.
    level = checked_level(level if isinstance(level, str) else written(level), "tail_level")
    return Goal(settings.name, level=level, own=own, **shared)


def _cost_risks(config: Config) -> Iterator[CostRisk]:
    for name, limits in config.risk_limits.items():
        if limits.cvar is not None and limits.level is not None:
            yield CostCvar(name, limits.cvar, limits.level)
        if limits.probability is not None and limits.threshold is not None:
            yield CostChance(name, limits.probability, limits.threshold)


def _own_objective(settings: OwnObjective) -> Objective:
    own = settings.load()(**settings.arguments)
    if not isinstance(own, Objective):
        raise RlriskError(f"objective {settings.name} must subclass rlrisk.toolkit.Objective.")
    if any(each.is_on_cost for each in own.constraints):
        raise RlriskError(f"objective {settings.name} limits a cost. Put that under `constraints`.")
    try:
        tangent(own.value, 1.0, 1.0)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise RlriskError(
            f"objective {settings.name}: its value cannot be differentiated: {error}. Write it as "
            "plain arithmetic on the mean and the variance."
        ) from None
    return own


def _utility(settings: UtilitySettings, folder: str | None) -> Callable[[Floats], Floats]:
    """Take the user's function to arrays, though it may be written for one number."""

    load = cache(partial(resolve, settings.function, "objective.function", folder))

    def utility(outcomes: Floats) -> Floats:
        function = load()
        flat = np.ravel(outcomes)
        try:
            with np.errstate(all="ignore"):
                values = _applied(function, flat)
        except (ArithmeticError, TypeError, ValueError) as error:
            raise RlriskError(
                f"objective.function failed on outcomes from {flat.min():g} to {flat.max():g}: "
                f"{error}. It must give a number for every outcome."
            ) from None
        for outcome in flat[~np.isfinite(values)][:1]:
            raise RlriskError(
                f"objective.function is not finite at the outcome {outcome:g}. Give it a finite "
                "value everywhere, say by going on along a straight line."
            )
        return values.reshape(np.shape(outcomes))

    return utility


def _applied(function: Callable[..., Any], outcomes: Floats) -> Floats:
    with suppress(TypeError, ValueError):
        if np.shape(values := function(outcomes.copy())) == outcomes.shape:
            return np.asarray(values, np.float64)
    distinct, places = np.unique(outcomes, return_inverse=True)
    return np.array([float(function(each)) for each in distinct.tolist()])[places]
