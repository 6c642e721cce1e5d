"""Runs that differ only in their seed, taken together."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import special

from rlrisk.config.schema import Config
from rlrisk.estimators.intervals import CONFIDENCE
from rlrisk.runs.code_record import places_of, record_of
from rlrisk.runs.sameness import comparable

Item = TypeVar("Item")


def grouped(items: Sequence[Item], key: Callable[[Item], Any]) -> list[list[Item]]:
    """Group the items by their keys, in order of first appearance. Keys need not be hashable."""
    groups: list[tuple[Any, list[Item]]] = []
    for item in items:
        own = key(item)
        if (members := next((each for other, each in groups if other == own), None)) is None:
            groups.append((own, members := []))
        members.append(item)
    return [members for _, members in groups]


def without_seed(config: Config) -> dict[str, Any]:
    return comparable(config) | {"seed": None}


def seeds_key(config: Config, checkpoint: dict[str, Any]) -> dict[str, Any]:
    """What seeds of one another share: settings, the code's files, and what those held then."""
    code = checkpoint.get("code") or record_of(config)
    return without_seed(config) | {"code": (code, places_of(config))}


def over_seeds(name: str, results: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Average named summaries or results, with Student's intervals, since seeds are few."""
    first, count = results[0], len(results)
    group = {
        "name": name,
        "runs": [result["name"] for result in results],
        "quantity": first["quantity"],
        "limit": first["limit"],
        "met": first["limit"] and sum(result["verdict"] == "met" for result in results),
    }
    others = [risk] if (risk := first.get("risk")) not in (None, "cvar") else []
    for statistic in ("mean", "variance", "cvar", *others):
        known = (result.get(f"exact_{statistic}") for result in results)
        values = np.array(
            [r[statistic] if k is None else k for r, k in zip(results, known, strict=True)]
        )
        mean, interval = float(values.mean()), None
        if count > 1:
            quantile = special.stdtrit(count - 1, (1 + CONFIDENCE) / 2)
            reach = float(quantile * values.std(ddof=1) / count**0.5)
            interval = [
                max(mean - reach, 0.0) if statistic == "variance" else mean - reach,
                mean + reach,
            ]
        group |= {statistic: mean, f"{statistic}_interval": interval}
    return group


def groups_of(results: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Average an evaluation's results over seeds. Gives none unless some runs share a group."""
    groups = grouped(results, lambda result: result["group"])
    if len(groups) == len(results):
        return []
    return [over_seeds(members[0]["group"], members) for members in groups]
