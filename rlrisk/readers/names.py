"""Reading the names of states and actions as numbers."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from rlrisk.arrays import Floats, Ints

MOST_DIMENSIONS = 6
_SEPARATORS = re.compile(r"[\s,;|]+")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)\.\d+([eE][-+]?\d\d?)?")
_DECIMAL_COMMA = re.compile(r"-?(0|[1-9]\d*),00?")


def whole_spelling(name: str) -> str:
    """Spell a whole number that was written as a float, such as `1.0`, as `1`."""
    if _DECIMAL.fullmatch(name) or _DECIMAL_COMMA.fullmatch(name):
        value = Decimal(name.replace(",", "."))
        if value == int(value):
            return str(int(value))
    return name


def merged_spellings(names: Sequence[str]) -> tuple[list[str], Ints]:
    """Make `1.0` and `1` one name. Returns the names, and each old name's place among them.

    A table that spells each number in one way keeps its spelling.
    """
    spellings = list(map(whole_spelling, names))
    places = {name: place for place, name in enumerate(dict.fromkeys(spellings))}
    if len(places) == len(names):
        return list(names), np.arange(len(names))
    return list(places), np.array([places[name] for name in spellings])


def merged_moves(
    states: Sequence[str], actions: Sequence[str], indices: Ints
) -> tuple[list[str], list[str], Ints]:
    """Apply `merged_spellings` to rows of state, action and next state."""
    (states, state), (actions, action) = merged_spellings(states), merged_spellings(actions)
    if len(states) < len(state) or len(actions) < len(action):
        columns = (state[indices[:, 0]], action[indices[:, 1]], state[indices[:, 2]])
        indices = np.stack(columns, axis=1, dtype=indices.dtype)
    return states, actions, indices


def as_numbers(names: Sequence[str]) -> Floats | None:
    """Read names such as `3` or `(2, 5)` as a row each. None unless all are such, and differ."""
    try:
        rows = np.array([_SEPARATORS.split(name.strip("()[] ")) for name in names]).astype(float)
    except ValueError:
        return None
    distinct = np.isfinite(rows).all() and len(np.unique(rows, axis=0)) == len(rows)
    return rows if distinct and rows.shape[1] <= MOST_DIMENSIONS else None
