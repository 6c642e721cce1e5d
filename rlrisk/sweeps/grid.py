"""The points of a sweep, and their folders' names."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from itertools import product
from typing import Any

from rlrisk.errors import RlriskError

Point = dict[str, Any]
BOUND = "objective.bound"
BOUND_KEYS = {
    "variance-constrained": BOUND,
    "cvar-constrained": BOUND,
    "chance-constrained": "objective.probability",
    "min-variance": "objective.target",
}
# Shares of the way from the safest policy's value to the neutral one's.
AUTOMATIC_BOUNDS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
MOST_RUNS = 10_000
LONGEST_NAME = 100


def axes_of(data: Mapping[str, Any], origin: str) -> dict[str, list[Any]]:
    """The `sweep` key of an unchecked config. No values for the bound means: choose them."""
    given = data.get("sweep") or {}
    example = "Write it like sweep: {objective.bound: [2, 4, 8], seed: [0, 1, 2]}."
    if not isinstance(given, dict):
        raise RlriskError(f"{origin}: `sweep` is not a list of keys. {example}")
    axes = _dotted(given)
    objective = data["objective"] if isinstance(data["objective"], dict) else {}
    name = str(objective.get("name"))
    own_key = BOUND_KEYS.get(name, BOUND)
    needs_bound = name in BOUND_KEYS and name != "min-variance"
    if needs_bound and own_key.removeprefix("objective.") not in objective:
        axes = {own_key: "auto"} | axes
    if automatic := [key for key in (BOUND, own_key) if axes.get(key) == "auto"]:
        axes = {BOUND: None} | {key: axes[key] for key in axes if key not in automatic}
    if not axes:
        raise RlriskError(f"{origin}: there is nothing to sweep. {example}")
    for key, values in axes.items():
        if not (isinstance(values, list) and values) and (key, values) != (BOUND, None):
            raise RlriskError(f"{origin}: sweep.{key} is not a list of values. {example}")
    if (runs := math.prod(len(values or AUTOMATIC_BOUNDS) for values in axes.values())) > MOST_RUNS:
        raise RlriskError(f"{origin}: that is {runs:,} runs, and the limit is {MOST_RUNS:,}.")
    return {key: values or [] for key, values in axes.items()}


def _dotted(given: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in given.items():
        flat |= (
            _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def points_of(axes: Mapping[str, list[Any]]) -> list[Point]:
    points = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    return list({name_of(point): point for point in points}.values())


def name_of(point: Point) -> str:
    """Name a point's folder, safely for any file system. A changed name gets a digest."""
    texts = (
        value if isinstance(value, str) else json.dumps(value, default=str)
        for value in point.values()
    )
    whole = ",".join(f"{key}={text}" for key, text in zip(point, texts, strict=True))
    safe = re.sub(r"[^\w.,=+-]+", "_", whole, flags=re.ASCII)[:LONGEST_NAME].rstrip(".")
    return safe if safe == whole else f"{safe}-{hashlib.sha256(whole.encode()).hexdigest()[:8]}"
