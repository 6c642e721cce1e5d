"""What the columns of an exported policy are. The file holds this as JSON."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from rlrisk.problems.spaces import Spaces


@dataclass(frozen=True)
class Actions:
    """An action's entries lie from `low` to `high`, which are flat."""

    kind: Literal["choice", "real", "certain"]
    """Drawn from probabilities, drawn from a Gaussian and clipped, or looked up."""
    shape: Sequence[int]
    dtype: str
    low: NDArray[Any]
    high: NDArray[Any]
    names: Sequence[str] | None = None
    """What each number stands for, where a problem names its actions."""

    @classmethod
    def of_spaces(cls, spaces: Spaces) -> "Actions":
        """The actions of an environment, as its `step` takes them."""
        action = spaces.action
        if not spaces.continuous:
            low = np.array(action["starts"], np.int64)
            return cls("choice", action["shape"], "int64", low, low + action["sizes"] - 1)
        dtype = "float64" if action["dtype"] == "float64" else "float32"
        dtype = "int64" if "int" in action["dtype"] else dtype
        return cls("real", action["shape"], dtype, *spaces.action_scaling[2:])

    @classmethod
    def named(cls, names: Sequence[str] | None, slots: int, shape: Sequence[int]) -> "Actions":
        """The actions of a built-in problem, numbered from 0."""
        low = np.zeros(math.prod(shape), np.int64)
        return cls("choice", shape, "int64", low, low + slots - 1, names)


@dataclass(frozen=True)
class Layout:
    columns: Sequence[dict[str, Any]]
    """Of the input `observation`. Each has a `name`, and a discrete one has `low` and `high`."""
    actions: Actions
    masked: bool = False
    """Whether there is an input `mask`."""

    def description(self, dtype: str, outputs: Sequence[str]) -> dict[str, Any]:
        """Describe a file whose observations have this type, and which has these outputs."""
        actions = self.actions
        inputs: dict[str, Any] = {"observation": {"dtype": dtype, "columns": self.columns}}
        if self.masked:
            entries = enumerate(zip(actions.low.tolist(), actions.high.tolist(), strict=True))
            columns = [
                {"entry": entry, "action": action}
                for entry, (low, high) in entries
                for action in range(low, high + 1)
            ]
            inputs["mask"] = {"dtype": "bool", "columns": columns}
        action = {
            "shape": actions.shape,
            "dtype": actions.dtype,
            "low": _finite(actions.low),
            "high": _finite(actions.high),
            "names": actions.names,
        }
        meanings = MEANINGS | ({"output": MEANINGS["action"]} if actions.kind == "certain" else {})
        return {
            "inputs": inputs,
            "outputs": {name: meanings[name] for name in outputs},
            "action": action,
        }


PROBABILITIES = "Along the last axis, the probability of each action from `low` upwards."
MEANINGS = {
    "action": "The action to take.",
    "probabilities": PROBABILITIES,
    "output": PROBABILITIES,
    "mean": "The mean of each entry of the action, before it is clipped to `low` and `high`.",
    "std": "The standard deviation of each entry of the action, before it is clipped.",
}


def _finite(bounds: NDArray[Any]) -> list[float | None]:
    """JSON has no infinity."""
    return [each if math.isfinite(each) else None for each in bounds.tolist()]


def observation_columns(spaces: Spaces) -> list[dict[str, Any]]:
    """Name each number as Python would reach it, such as `observation['goal'][1]`."""
    names = []
    for *keys, size in spaces.parts:
        part = "observation" + "".join(f"[{key!r}]" for key in keys)
        names += [part] if size == 1 else [f"{part}[{number}]" for number in range(size)]
    return [
        {"name": name} | ({"low": start, "high": start + count - 1} if count else {})
        for name, count, start in zip(names, spaces.levels, spaces.starts, strict=True)
    ]


def state_column(names: Sequence[str]) -> dict[str, Any]:
    return {"name": "state", "low": 0, "high": len(names) - 1, "names": list(names)}
