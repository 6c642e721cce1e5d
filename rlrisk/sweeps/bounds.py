"""Bounds for `objective.bound: auto`, between the neutral policy's value and the safest found."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rlrisk.api import Run
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, RlriskWarning, warn
from rlrisk.evaluation.assessment import SUMMARY, assess, default_steps, tail_entries
from rlrisk.evaluation.groups import grouped
from rlrisk.problems.spaces import Spaces
from rlrisk.runs.code_record import running
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.goals import goal_of
from rlrisk.runs.setup import load_weights, set_up
from rlrisk.settings.goals import ChanceConstrainedSettings, CvarSettings
from rlrisk.settings.levels import written
from rlrisk.sweeps.grid import AUTOMATIC_BOUNDS, BOUND_KEYS, Point, name_of
from rlrisk.sweeps.report import Member

# A bound that any objective takes, and by which its constraint is recognised.
TRIAL_BOUND = 0.123456789


class Limit(NamedTuple):
    key: str
    """Of its bound, in a config."""
    statistic: str
    """Of what it limits, in a summary."""
    safest: Point
    """The objective that goes as far as it can from the neutral policy."""
    tail: CvarSettings | ChanceConstrainedSettings | None = None
    """An objective that has the statistic measured, if a neutral run's summary lacks it."""
    in_rewards: bool = False
    """Whether its bound on a cost is minus that cost, as in a user's objective."""


def limit_at(point: Point, name: Any, load: Callable[[Point], Config]) -> Limit:
    """Find what the objective of this `name` limits. `load` gives a point's config."""
    is_own = not isinstance(name, str) or ":" in name
    if not is_own and name not in BOUND_KEYS:
        raise RlriskError(
            f"objective {name} has no bound to choose. Sweep one of its keys, or use one of: "
            f"{', '.join(BOUND_KEYS)}."
        )
    key = "objective.bound" if is_own else BOUND_KEYS[name]
    goal = goal_of(load({key: TRIAL_BOUND} | point), sign=1)
    limits = goal.objective().constraints
    quantities = [each.quantity for each in limits if each.bound == TRIAL_BOUND]
    if len(quantities) != 1:
        raise RlriskError(
            f"objective {name} has no one constraint whose bound is its key `bound`, so its "
            "values cannot be chosen. List them under sweep.objective.bound."
        )
    match quantities[0]:
        case "chance":
            tail = ChanceConstrainedSettings(threshold=goal.threshold, probability=1)
            return Limit(key, "chance", {"objective.threshold": goal.threshold, key: 0}, tail)
        case "cvar":
            level = written(goal.level)
            safest: Point = {"objective.name": "cvar", "objective.level": level}
            return Limit(key, "cvar", safest, CvarSettings.model_validate({"level": level}), is_own)
        case "mean":
            safest = {"objective.name": "min-variance", "objective.target": None}
            return Limit(key, "mean", safest, in_rewards=is_own)
    return Limit(key, "variance", {"objective.name": "min-variance"})


def automatic_points(
    points: Sequence[Point],
    limit_of: Callable[[Point], Limit],
    complete: Callable[[list[Point]], list[Member]],
) -> tuple[list[Member], list[Point]]:
    """Train the neutral and the safest policies. Gives the neutral runs, and the bounded points.

    All the seeds of one setting get the same bounds, from the first one's runs.
    """
    settings = grouped(points, lambda point: name_of(point | {"seed": 0}))
    limits = [limit_of(seeds[0]) for seeds in settings]
    neutral = complete([_instead({"objective.name": "mean"}, point) for point in points])
    ends = [_instead(each.safest, seeds[0]) for each, seeds in zip(limits, settings, strict=True)]
    # A run that seeks no chance at all is expected to miss that.
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        safest = {name_of(each.point): each.run.summary for each in complete(ends)}

    by_name, bounded = {name_of(each.point): each for each in neutral}, []
    for seeds, limit, end in zip(settings, limits, ends, strict=True):
        names = (name_of(_instead({"objective.name": "mean"}, point)) for point in seeds)
        if not (own := [name for name in names if name in by_name]) or name_of(end) not in safest:
            continue  # The sweep reports the runs that failed.
        measured = {name: _with_statistic(by_name[name], limit) for name in own}
        if all(each.tail == limit.tail for each in limits):
            # The report can then plot the neutral runs on the same axis as the others.
            by_name |= measured
        bounds = _between(measured[own[0]].run.summary, safest[name_of(end)], limit)
        if not bounds:
            warn(f"no policy was found that is safer than {own[0]}, so no bound is tried for it.")
        bounded += [{limit.key: bound} | point for point in seeds for bound in bounds]
    return list(by_name.values()), bounded


def _instead(objective: Point, point: Point) -> Point:
    """The point with other keys of the objective. It keeps its name unless they give one."""
    is_new = "objective.name" in objective
    kept = {key: point[key] for key in point if not (is_new and key.startswith("objective"))}
    return objective | kept


def _with_statistic(member: Member, limit: Limit) -> Member:
    """Measure a neutral run's tail at the limit's own level or threshold."""
    summary, tail = member.run.summary, limit.tail
    if not tail or getattr(tail, "level", None) == summary["tail_level"]:
        return member
    directory = RunDirectory(member.run.path)
    checkpoint = directory.checkpoint()
    config = directory.config().model_copy(update={"objective": tail, "device": "cpu"})
    spaces = checkpoint["policy"].get("_extra_state")
    with running(config), warnings.catch_warnings(action="ignore", category=RlriskWarning):
        setup = set_up(config, spaces and Spaces(**spaces), saved=True)
        load_weights(setup, checkpoint, directory)
        found = assess(setup, SUMMARY, config.seed, default_steps(setup)).best_known
    return member._replace(run=Run(member.run.path, summary | tail_entries(setup, found)))


def _between(neutral: dict[str, Any], safest: dict[str, Any], limit: Limit) -> list[float]:
    loose, tight = neutral[limit.statistic], safest[limit.statistic]
    sign = 1 if neutral["quantity"] == "reward" else -1
    # Safety is a higher CVaR of the reward, a lower variance or chance, or costs some of the mean.
    direction = {"cvar": sign, "mean": -sign}.get(limit.statistic, -1)
    if direction * (tight - loose) <= 1e-9 * max(abs(loose), abs(tight)):
        return []
    if limit.statistic == "variance" and tight < AUTOMATIC_BOUNDS[0] * loose:
        # Plain shares of the neutral variance can all be met, and are easier to read.
        return [float(f"{share * loose:.3g}") for share in AUTOMATIC_BOUNDS]
    decimals = 2 - math.floor(math.log10(abs(loose - tight)))
    bounds = [round(tight + share * (loose - tight), decimals) for share in AUTOMATIC_BOUNDS]
    return [sign * bound for bound in bounds] if limit.in_rewards else bounds
