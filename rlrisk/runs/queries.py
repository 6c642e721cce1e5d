"""What `Policy` asks of a saved run, and the forms in which users give their questions."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.spaces import Spaces


class Behaviour(NamedTuple):
    outputs: Floats
    """Probabilities as [state, head, slot], or real actions' means and then log-deviations."""
    legal: Bools
    names: Sequence[Sequence[Any]] = ()
    """On a built-in problem, each state's legal choices."""

    @classmethod
    def of_named(cls, probs: Floats, names: Sequence[Sequence[Any]]) -> "Behaviour":
        """Each state's named choices fill its first slots."""
        legal = np.arange(probs.shape[-1]) < np.reshape([*map(len, names)], (-1, 1, 1))
        return cls(probs, np.broadcast_to(legal, probs.shape), names)


class Answers(Protocol):
    criterion: Criterion
    sign: int
    spaces: Spaces | None
    """An environment's. Other problems name their actions."""
    has_heads: bool
    sees_accumulated: bool
    sees_stage: bool
    """Whether the stage may matter even without a horizon."""

    def behaviour(self, states: Any, stages: Ints, totals: Floats, mask: Any) -> Behaviour:
        """Say what the policy does in each state, where `totals` are rewards."""

    def weights(self, prices: Any) -> dict[str, dict[str, float]]:
        """Answer `Policy.weights`."""


def as_batch(given: Any, name: str) -> Any:
    """Take a sequence, an array, a tensor, a DataFrame, or a dict of arrays."""
    if isinstance(given, Mapping):
        columns = [as_batch(each, name) for each in given.values()]
        if len({*map(len, columns)}) != 1:
            raise RlriskError(f"The entries of `{name}` differ in length. Give each a row a state.")
        return [dict(zip(given, row, strict=True)) for row in zip(*columns, strict=True)]
    if hasattr(given, "__array__"):
        is_tensor = "torch" in sys.modules and isinstance(given, sys.modules["torch"].Tensor)
        given = np.asarray(given.detach().cpu() if is_tensor else given)
    if isinstance(given, str) or not isinstance(given, Iterable) or not getattr(given, "ndim", 1):
        raise RlriskError(f"A batch needs a list or an array as `{name}`, with an entry a state.")
    return given if isinstance(given, np.ndarray) else list(given)


def holds_no_assets(problem: str) -> RlriskError:
    return RlriskError(
        f"Problem '{problem}' holds no assets, so it has no weights. Use `probabilities` or `act`."
    )
