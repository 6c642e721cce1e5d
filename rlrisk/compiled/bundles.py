"""Named tuples of arrays and numbers, which pass a recursion's whole state to a kernel."""

from collections.abc import Mapping
from typing import Annotated, Any, get_type_hints

import numpy as np
import torch
from numba import types

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import BOOL, BOOLS, FLOAT, FLOATS, FLOATS_2D, INT, INTS, INTS_2D, STREAM

# In a bundle these have two axes, and `Floats`, `Ints` and `Bools` have one.
Matrix = Annotated[Floats, FLOATS_2D]
IntMatrix = Annotated[Ints, INTS_2D]
RandomStream = Annotated[np.ndarray, STREAM]

_TYPES = {Floats: FLOATS, Ints: INTS, Bools: BOOLS, float: FLOAT, int: INT, bool: BOOL}


def bundle_type(kind: type) -> Any:
    """Give a NamedTuple's type for a kernel's signature, from its annotations."""
    hints = get_type_hints(kind, include_extras=True).values()
    members = [_TYPES[hint] if hint in _TYPES else hint.__metadata__[0] for hint in hints]
    return types.BaseTuple.from_types(members, kind)


def bundle_state(bundle: Any, keys: Mapping[str, str] = {}) -> dict[str, torch.Tensor]:
    """Copy the arrays for a checkpoint, each under its field's name unless `keys` has another."""
    arrays = bundle._asdict().items()
    return {keys.get(name, name): torch.from_numpy(array.copy()) for name, array in arrays}


def load_bundle(bundle: Any, state: dict[str, torch.Tensor], keys: Mapping[str, str] = {}) -> None:
    for name, array in bundle._asdict().items():
        array[...] = state[keys.get(name, name)].numpy()
