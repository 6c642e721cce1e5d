"""The table policy that also sees the total so far, as a torch module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.arrays import Floats
from rlrisk.models.total_table import TotalTable

_ARRAYS = ("first_row", "totals", "probs")


class TotalPolicy(nn.Module):
    """Holds a `TotalTable`, whose size may change whenever it is set or loaded. It starts uniform.

    Args:
        pair_state: The state of each legal (state, action) pair, in rising order.
        states: How many states there are, with the terminal ones.
    """

    first_row: Tensor
    totals: Tensor
    probs: Tensor

    def __init__(self, pair_state: np.ndarray, states: int) -> None:
        super().__init__()
        self.pair_state, self.states = pair_state, states
        self.set_table(1.0 / np.bincount(pair_state)[pair_state])
        self.register_load_state_dict_pre_hook(TotalPolicy._take_sizes)

    @property
    def table(self) -> TotalTable:
        """A view of the buffers."""
        arrays = self.first_row.numpy(), self.totals.numpy(), self.probs.numpy()
        return TotalTable(*arrays, self.states)

    @property
    def theta_array(self) -> Floats:
        """The table's probabilities, which are what its sampler takes as θ."""
        return self.probs.numpy()

    def set_table(self, table: TotalTable | Floats) -> None:
        """Follow this table, or these probabilities by (stage, pair) whatever the total."""
        if not isinstance(table, TotalTable):
            table = TotalTable.ignoring_total(table, self.pair_state, self.states)
        for name, kind in zip(_ARRAYS, (np.int64, np.float64, np.float64), strict=True):
            array = np.require(getattr(table, name), kind, ["C", "W"])
            self.register_buffer(name, torch.from_numpy(array))

    def _take_sizes(self, state_dict: Any, prefix: str, *_: Any) -> None:
        """Take the stored sizes, if they fit the model. Otherwise torch reports the mismatch."""
        first_row, totals, probs = (state_dict.get(prefix + name) for name in _ARRAYS)
        if first_row is not None and totals is not None and probs is not None:
            counts, rows = np.bincount(self.pair_state, minlength=self.states), first_row.diff()
            layers = max(len(rows) // self.states, 1)
            if np.array_equal(rows > 0, np.tile(counts > 0, layers)):
                self.first_row, self.totals = torch.empty_like(first_row), torch.empty_like(totals)
                self.probs = probs.new_empty(len(totals), int(counts.max()))
