"""Gymnasium's spaces as plain data, so that a saved policy needs no environment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError

MOST_INPUTS = MOST_CHOICES = 200_000
LARGEST = 1e30
# A Box of integers with more values than this is drawn as reals, and rounded.
MOST_INTEGER_CHOICES = 128
MASK_KEYS = ("action_mask", "action_masks")


@dataclass(frozen=True)
class Spaces:
    """An environment's observations and actions.

    An environment shows an observation as a row of doubles: its parts in order, each flattened.
    `unflatten` gives the parts their own shapes and types again.
    """

    parts: list[list[Any]]
    """The keys that lead to each part of an observation, then its size."""
    levels: list[int]
    """How many values each column can take, or 0 for a real number."""
    starts: list[int]
    action: dict[str, Any]
    """`shape` and `dtype`, with `sizes` and `starts` for choices or `low` and `high` for reals."""
    forms: list[tuple[list[int], str]] = field(default_factory=list, compare=False)
    """Each part's shape and dtype. Where they are not known, a part is a row of doubles."""

    @cached_property
    def continuous(self) -> bool:
        return "low" in self.action

    @cached_property
    def heads(self) -> int:
        return math.prod(self.action["shape"])

    @cached_property
    def slots(self) -> int:
        return 0 if self.continuous else max(self.action["sizes"])

    @cached_property
    def listed(self) -> bool:
        """Whether there is one discrete observation and one discrete action."""
        return len(self.levels) == 1 and self.levels[0] > 0 and self.heads == 1 and self.slots > 0

    @property
    def summary(self) -> str:
        """The spaces in words."""
        discrete = sum(map(bool, self.levels))
        counts = {"real": len(self.levels) - discrete, "discrete": discrete}
        seen = " and ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
        if self.continuous:
            kind = "whole" if "int" in self.action["dtype"] else "real"
            low, high = min(self.action["low"]), max(self.action["high"])
            actions = f"{self.heads:,} {kind} from {low:g} to {high:g}"
        else:
            actions = " x ".join(map(str, self.action["sizes"][:8])) + " x ..." * (self.heads > 8)
            actions += " choices"
        return f"observations: {seen}; actions: {actions}"

    @cached_property
    def existing(self) -> Bools:
        """Which places of a mask are real choices.

        Each head has `slots` places in a mask, and may have fewer choices.
        """
        return (np.arange(self.slots) < np.c_[self.action.get("sizes", [0])]).ravel()

    def flatten(self, observation: Any, row: Floats) -> None:
        first = 0
        for *keys, size in self.parts:
            part = observation
            for key in keys:
                part = part[key]
            part = np.asarray(part)
            if part.size != size:
                raise ValueError(f"it has {part.size} numbers where its space has {size}")
            row[first : first + size] = part.ravel()
            first += size

    def flatten_all(self, observations: Any, count: int) -> Floats:
        """A row for each of a batch, whose every part has the copies along its first axis."""
        rows, first = np.empty((count, len(self.levels))), 0
        for *keys, size in self.parts:
            part = observations
            for key in keys:
                part = part[key]
            rows[:, first : first + size] = _rows(part, count, size)
            first += size
        return rows

    def unflatten(self, rows: Any, cast: bool = True) -> Any:
        """Undo `flatten_all`. A dict stands for a Tuple too, since both are only indexed.

        Without `cast` the parts keep the type of the rows, which may then be a tensor.
        """
        whole: dict[Any, Any] = {}
        for keys, columns, shape, dtype in self._layout:
            part = (rows[:, columns] if keys else rows).reshape(rows.shape[0], *shape)
            part = _cast_if_exact(part, dtype) if cast and dtype != part.dtype else part
            if not keys:
                return part
            branch = whole
            for key in keys[:-1]:
                branch = branch.setdefault(key, {})
            branch[keys[-1]] = part
        return whole

    @cached_property
    def _layout(self) -> list[tuple[list[Any], slice, list[int], np.dtype[Any]]]:
        """Each part's keys, its columns in a row, its shape and its dtype."""
        forms = self.forms or [([size], "float64") for *_, size in self.parts]
        layout, first = [], 0
        for (*keys, size), (shape, dtype) in zip(self.parts, forms, strict=True):
            layout.append((keys, slice(first, first + size), shape, np.dtype(dtype)))
            first += size
        return layout

    def fault_in(self, rows: Floats) -> str | None:
        low, high = self.ranges
        if (inside := (rows >= low) & (rows <= high)).all():
            return None
        row, column = np.argwhere(~inside)[0]
        wanted = f"{low[column]:g} to {high[column]:g}" if self.levels[column] else "finite"
        value = str(rows[row, column]).replace("nan", "NaN")
        return f"entry {column} of an observation is {value}, and should be {wanted}"

    @cached_property
    def ranges(self) -> tuple[Floats, Floats]:
        levels, starts = np.array(self.levels), np.array(self.starts)
        return np.where(levels, starts, -LARGEST), np.where(levels, starts + levels - 1, LARGEST)

    @cached_property
    def mask_key(self) -> str | None:
        """The key of a Dict observation that holds the action mask, if one does."""
        size = sum(self.action.get("sizes", ()))
        for key in MASK_KEYS:
            if size and size == sum(part[-1] for part in self.parts if part[0] == key):
                return key
        return None

    def read_mask(self, mask: Any, row: Bools) -> None:
        """Fill `row` from a mask that is one flat array, or one array a head."""
        flat = np.concatenate(mask, axis=None) if np.ndim(mask[0]) else np.asarray(mask)
        if flat.size != (size := sum(self.action["sizes"])):
            raise ValueError(f"it has {flat.size} entries where there are {size} choices")
        row[self.existing] = flat != 0

    def read_masks(self, masks: Any, rows: Bools, given: Bools, by_head: bool) -> None:
        """Fill the `given` rows from a batch, which may be a tuple of one batch a head."""
        if by_head and isinstance(masks, tuple):
            masks = np.hstack(masks)
        if isinstance(masks, list | tuple) or getattr(masks, "dtype", None) == np.dtype(object):
            for row in np.flatnonzero(given).tolist():
                self.read_mask(masks[row], rows[row])
        else:
            legal = _rows(masks, len(rows), sum(self.action["sizes"])) != 0
            rows[:, self.existing] = legal | ~given[:, None]

    def actions(self, drawn: Floats | Ints) -> Any:
        """As `action_array`, but single choices are Python's integers."""
        values = self.action_array(drawn)
        return values if self.action["shape"] or self.continuous else values.tolist()

    def action_array(self, drawn: Floats | Ints) -> Any:
        """Rows of choices from 0, or of reals in which −1 and 1 are the bounds, as actions."""
        shift, scale, low, high = self.action_scaling
        if self.continuous:
            # np.clip takes several times as long, at every tick.
            values = np.minimum(np.maximum(shift + scale * drawn, low), high)
            values = np.rint(values) if "int" in self.action["dtype"] else values
        else:
            values = shift + drawn
        return values.astype(self.action["dtype"]).reshape(len(drawn), *self.action["shape"])

    @cached_property
    def action_scaling(self) -> Any:
        """Shift, scale, lowest and highest. A dimension without both bounds is not scaled."""
        if not self.continuous:
            return np.array(self.action["starts"]), 1, None, None
        low, high = np.array(self.action["low"], float), np.array(self.action["high"], float)
        # Gymnasium writes an integer's missing bound as the limit of its type.
        bounded = high - low < (2**31 - 1 if "int" in self.action["dtype"] else LARGEST)
        start, end = np.where(bounded, low, -1.0), np.where(bounded, high, 1.0)
        return np.clip((start + end) / 2, low, high), (end - start) / 2, low, high


@np.errstate(invalid="ignore", over="ignore")
def _cast_if_exact(values: Floats, dtype: np.dtype[Any]) -> Any:
    """Many environments declare float32 and give doubles. Those are kept, so no digit is lost."""
    cast = values.astype(dtype)
    return values if np.count_nonzero(cast != values) else cast


def _rows(batch: Any, count: int, size: int) -> Any:
    batch = np.asarray(batch)
    if batch.shape[:1] != (count,) or batch.size != count * size:
        raise ValueError(f"its shape is {batch.shape}, where a row has {size} numbers")
    return batch.reshape(count, size)


def describe(observations: spaces.Space[Any], actions: spaces.Space[Any], source: str) -> Spaces:
    parts, forms = [], []
    levels: list[int] = []
    starts: list[int] = []
    for keys, leaf in _leaves(observations, [], source):
        size = int(math.prod(leaf.shape))
        counts, firsts = _choices(leaf) or ([0] * size, [0] * size)
        parts.append([*keys, size])
        # Torch has no type that is wider than a double.
        dtype = leaf.dtype.name if leaf.dtype.itemsize <= 8 else "float64"
        forms.append(([*map(int, leaf.shape)], dtype))
        levels, starts = levels + counts, starts + firsts
    action: dict[str, Any] = {
        "shape": [*map(int, actions.shape or ())],
        "dtype": str(actions.dtype),
    }
    if isinstance(actions, spaces.MultiBinary):
        action |= {
            name: [n] * math.prod(actions.shape) for name, n in (("sizes", 2), ("starts", 0))
        }
    elif choices := _choices(actions) or _integer_choices(actions):
        action["sizes"], action["starts"] = choices
    elif isinstance(actions, spaces.Box):
        action["low"], action["high"] = actions.low.ravel().tolist(), actions.high.ravel().tolist()
    else:
        raise RlriskError(
            f"{source}: the action space {actions} ({type(actions).__name__}) is not supported. "
            "Wrap it as Discrete, MultiDiscrete, MultiBinary or Box."
        )
    described = Spaces(parts, levels, starts, action, forms)
    inputs = sum(max(level, 1) for level in levels)
    if not 0 < inputs <= MOST_INPUTS or described.heads * described.slots > MOST_CHOICES:
        raise RlriskError(
            f"{source}: the spaces need {inputs:,} inputs and {described.heads * described.slots:,}"
            f" choices, and the limit is {MOST_INPUTS:,} of each. Describe them with fewer."
        )
    return described


def _choices(space: spaces.Space[Any]) -> tuple[list[int], list[int]] | None:
    if isinstance(space, spaces.Discrete):
        return [int(space.n)], [int(space.start)]
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel().tolist(), space.start.ravel().tolist()
    return None


def _integer_choices(space: spaces.Space[Any]) -> tuple[list[int], list[int]] | None:
    if not isinstance(space, spaces.Box) or space.low.dtype.kind == "f":
        return None
    lows, highs = ([*map(int, bound.flat)] for bound in (space.low, space.high))
    sizes = [high - low + 1 for low, high in zip(lows, highs, strict=True)]
    return (sizes, lows) if max(sizes) <= MOST_INTEGER_CHOICES else None


def _plain_key(key: Any, source: str) -> Any:
    """An equal key of a built-in type, since a checkpoint loads no others."""
    if isinstance(key, tuple):
        return tuple(_plain_key(part, source) for part in key)
    if isinstance(key, str):
        return "".join(key)
    if isinstance(key, int | np.integer):
        return int(key)
    if isinstance(key, np.generic):
        return key.item()
    if key is None or type(key) in (float, bytes):
        return key
    raise RlriskError(
        f"{source}: the observation's key {key!r} cannot be saved. Use strings as keys."
    )


def _leaves(space: Any, keys: list[Any], source: str) -> Iterator[tuple[list[Any], Any]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        members = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space)
        for key, member in members:
            yield from _leaves(member, [*keys, _plain_key(key, source)], source)
    elif isinstance(space, spaces.Box | spaces.MultiBinary) or _choices(space):
        yield keys, space
    else:
        raise RlriskError(
            f"{source}: the observation space {space} ({type(space).__name__}) is not supported. "
            "Wrap it as Box, Discrete, MultiDiscrete or MultiBinary, or a Tuple or Dict of those."
        )
