"""From rows of raw numbers to a network's inputs.

A row is an observation, then the clock (the step's number, or γⁿ under `discounted`), then the
reward accumulated so far. A critic's rows may go on with the totals so far of some costs.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.arrays import Floats, Ints, Singles
from rlrisk.compiled.kernel import FLOAT, FLOATS, FLOATS_2D, INTS, SINGLES_2D, kernel
from rlrisk.problems.spaces import Spaces

CLIP = 10.0


@kernel(FLOATS_2D(FLOATS_2D, INTS), allocates=True)
def _mean_and_variance(rows: Floats, columns: Ints) -> Floats:
    """Sums are about the first row, so that a large constant cannot swamp the variance."""
    sums, squares, found = (
        np.zeros(rows.shape[1]),
        np.zeros(rows.shape[1]),
        np.empty((2, len(columns))),
    )
    for row in range(len(rows)):
        for column in range(len(sums)):
            gap = rows[row, column] - rows[0, column]
            sums[column] += gap
            squares[column] += gap * gap
    for place, column in enumerate(columns):
        gap = sums[column] / len(rows)
        found[0, place] = rows[0, column] + gap
        found[1, place] = max(squares[column] / len(rows) - gap * gap, 0.0)
    return found


@kernel(SINGLES_2D(FLOATS_2D, INTS, FLOATS, FLOATS, FLOAT, INTS, FLOATS), allocates=True)
def _encode(
    rows: Floats,
    reals: Ints,
    shift: Floats,
    factor: Floats,
    clip: float,
    columns: Ints,
    values: Floats,
) -> Singles:
    inputs = np.empty((len(rows), len(reals) + len(columns)), np.float32)
    for row in range(len(rows)):
        for place in range(len(reals)):
            value = (rows[row, np.uint64(reals[place])] - shift[place]) * factor[place]
            inputs[row, place] = min(max(value, -clip), clip)
        for place in range(len(columns)):
            inputs[row, np.uint64(len(reals) + place)] = (
                rows[row, np.uint64(columns[place])] == values[place]
            )
    return inputs


class Moments(nn.Module):
    """A running mean and standard deviation of each column."""

    shift: Tensor
    variance: Tensor
    scale: Tensor
    count: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        for name, value in (("shift", 0.0), ("variance", 0.0), ("scale", 1.0)):
            self.register_buffer(name, torch.full((size,), value, dtype=torch.float64))
        self.register_buffer("count", torch.zeros((), dtype=torch.float64))

    def absorb(self, rows: Floats, columns: Ints, least_share: float = 0.0) -> None:
        """With `least_share`, older rows fade."""
        self.count += len(rows)
        share = max(len(rows) / self.count.item(), least_share)
        mean, variance = torch.from_numpy(_mean_and_variance(np.ascontiguousarray(rows), columns))
        step = mean - self.shift
        self.variance.lerp_(variance + (1 - share) * step**2, share)
        self.shift += share * step
        std = self.variance.sqrt()
        self.scale.copy_(std.where(std > 1e-9 * self.shift.abs(), 1.0))


class Encoder(nn.Module):
    """Real columns are standardised, and discrete ones become one-hot."""

    reals: Tensor
    columns: Tensor
    values: Tensor

    def __init__(
        self, spaces: Spaces, normalise: bool, clock: bool, accumulated: bool, costs: int = 0
    ) -> None:
        super().__init__()
        levels, self.normalise = np.array(spaces.levels), normalise
        self.extras = [len(levels) + n for n, seen in enumerate((clock, accumulated)) if seen]
        self.extras += [len(levels) + 2 + n for n in range(costs)]
        columns = np.repeat(np.arange(len(levels)), levels)
        firsts = np.array(spaces.starts) - (np.cumsum(levels) - levels)
        tables = {
            "reals": np.r_[np.flatnonzero(levels == 0), self.extras].astype(np.int64),
            "columns": columns,
            "values": (firsts[columns] + np.arange(len(columns))).astype(np.float64),
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(table), persistent=False)
        self.real_width, self.width = len(self.reals), len(self.reals) + len(self.columns)
        self.moments = Moments(self.real_width)

    def forward(self, rows: Tensor) -> Tensor:
        parts = []
        if self.real_width:
            reals = rows.index_select(1, self.reals)
            if self.normalise:
                reals = ((reals - self.moments.shift) / self.moments.scale).clamp(-CLIP, CLIP)
            parts.append(reals.float())
        if self.width > self.real_width:
            parts.append((rows.index_select(1, self.columns) == self.values).float())
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def compiled(self) -> Callable[[Floats], Singles]:
        """`forward` with the present moments, as one kernel. Only exports need it in torch."""
        shift, factor, clip = np.zeros(self.real_width), np.ones(self.real_width), np.inf
        if self.normalise:
            shift, factor = self.moments.shift.numpy().copy(), 1 / self.moments.scale.numpy()
            clip = CLIP
        tables = (
            self.reals.numpy(),
            shift,
            factor,
            clip,
            self.columns.numpy(),
            self.values.numpy(),
        )
        return lambda rows: _encode(np.ascontiguousarray(rows, np.float64), *tables)

    def inputs(self, rows: Floats, device: torch.device) -> Tensor:
        return torch.from_numpy(self.compiled()(rows)).to(device)

    def absorb(self, rows: Floats) -> None:
        self.moments.absorb(rows, self.reals.numpy())
