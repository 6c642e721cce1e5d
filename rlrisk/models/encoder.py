"""From an observation and its context to the flat float32 rows that a network takes."""

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.models.seen import Observation, Seen, arrays_in
from rlrisk.problems.spaces import Spaces

CLIP = 10.0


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

    def absorb(self, rows: Tensor, least_share: float = 0.0) -> None:
        """With `least_share`, older rows fade."""
        self.count += len(rows)
        share = max(len(rows) / self.count.item(), least_share)
        mean = rows.mean(0)
        step = mean - self.shift
        self.variance.lerp_((rows - mean).square().mean(0) + (1 - share) * step**2, share)
        self.shift += share * step
        std = self.variance.sqrt()
        self.scale.copy_(std.where(std > 1e-9 * self.shift.abs(), 1.0))


class Encoder(nn.Module):
    """Real columns are standardised, and discrete ones become one-hot.

    It works in doubles, so that a large offset such as a timestamp loses nothing, and so it stays
    on the CPU: some devices have no doubles.
    """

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

    def forward(self, observation: Observation, context: Tensor) -> Tensor:
        rows = self._flat(observation, context)
        parts = []
        if self.real_width:
            all_real = self.real_width == rows.shape[1]
            reals = rows if all_real else rows.index_select(1, self.reals)
            if self.normalise:
                moments = self.moments
                reals = (reals - moments.shift).div_(moments.scale).clamp(-CLIP, CLIP)
            parts.append(reals.float())
        if self.width > self.real_width:
            parts.append((rows.index_select(1, self.columns) == self.values).float())
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def absorb(self, seen: Seen) -> None:
        """Take some steps into the moments."""
        observation, context, _ = seen.inputs()
        self.moments.absorb(self._flat(observation, context).index_select(1, self.reals))

    def _flat(self, observation: Observation, context: Tensor) -> Tensor:
        """The observation's parts side by side as doubles, then the context if any is used."""
        given = [observation] if isinstance(observation, Tensor) else arrays_in(observation)
        parts = [_as_rows(part).double() for part in given]
        if self.extras:
            parts.append(context)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _as_rows(part: Tensor) -> Tensor:
    if part.ndim == 2:
        return part
    return part.flatten(1) if part.ndim > 2 else part[:, None]
