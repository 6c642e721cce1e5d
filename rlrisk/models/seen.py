"""What a network is given at some steps, and helpers for such nests of arrays."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Bools, Floats, Ints

# The context's first columns. The totals so far of any costs whose risk is limited follow them.
CLOCK, ACCUMULATED, FIRST_COST = range(3)

Observation = Tensor | dict[Any, Any]
"""[row, *shape] in the space's dtype. A Dict or Tuple space gives a dict of its parts."""


class Seen(NamedTuple):
    """NumPy arrays whose first axes run over the steps."""

    observation: Any
    """As `Spaces.unflatten` gives it: an array, or a dict of parts."""
    context: Floats
    """The criterion's clock, the reward so far, and the criterion's `risky_totals`."""
    memory: Floats | None
    """What the policy remembered before the step, if it has a memory."""
    masks: Bools

    def inputs(self) -> tuple[Observation, Tensor, Tensor | None]:
        """The arguments of a policy's or a critic's `forward`. They share the arrays' data."""
        return (
            map_arrays(torch.from_numpy, self.observation),
            torch.from_numpy(self.context),
            None if self.memory is None else torch.from_numpy(self.memory),
        )

    def take(self, rows: Ints, steps: int | None = None) -> "Seen":
        """Copy some of the steps. Only a linear policy's choices need the number of `steps`."""
        return Seen(
            observation=map_arrays(lambda each: each.take(rows, 0), self.observation),
            context=self.context.take(rows, 0),
            memory=None if self.memory is None else self.memory.take(rows, 0),
            masks=self.masks.take(rows, 0),
        )

    def raw_rows(self) -> Floats:
        """A row of doubles a step: the flat observation, the clock and the reward so far."""
        parts = (each.reshape(len(each), -1) for each in arrays_in(self.observation))
        return np.hstack([*parts, self.context[:, :FIRST_COST]], dtype=np.float64)


def map_arrays(function: Callable[..., Any], *nests: Any) -> Any:
    """Apply a function to the matching arrays of named tuples or dicts. A None stays as it is."""
    first = nests[0]
    if isinstance(first, dict):
        return {key: map_arrays(function, *(each[key] for each in nests)) for key in first}
    if isinstance(first, tuple):
        return type(first)(*(map_arrays(function, *parts) for parts in zip(*nests, strict=True)))
    return None if first is None else function(*nests)


def arrays_in(nest: Any) -> Iterator[Any]:
    if isinstance(nest, dict | tuple):
        for part in nest.values() if isinstance(nest, dict) else nest:
            yield from arrays_in(part)
    elif nest is not None:
        yield nest


def concatenated(nests: Sequence[Any]) -> Any:
    return map_arrays(lambda *arrays: np.concatenate(arrays), *nests)


def stacked(nests: Sequence[Any]) -> Any:
    return map_arrays(lambda *arrays: np.array(arrays), *nests)


def indexed(nest: Any, index: Any) -> Any:
    return map_arrays(lambda each: each[index], nest)


def in_one_axis(nest: Any) -> Any:
    """Turn arrays over [tick, copy] into arrays over [step], with each tick's copies together."""
    return map_arrays(lambda each: each.reshape(len(each) * each.shape[1], *each.shape[2:]), nest)
