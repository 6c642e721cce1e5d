"""A replay buffer: the latest transitions of a run, within a limit on memory."""

from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.models.seen import Seen, arrays_in, concatenated, in_one_axis, indexed, map_arrays
from rlrisk.rollouts.continuing import Rollout


class Replayed(NamedTuple):
    """Transitions, a row each. The fields are a `Rollout`'s."""

    seen: Seen
    actions: Any
    signals: Floats
    weights: Floats
    next_seen: Seen
    over: Bools
    cut: Bools
    at_random: Bools
    """Whether the step was not the run's own policy's."""


def transitions_of(rollout: Rollout) -> Replayed:
    def following(along: Any, at_cuts: Any) -> Any:
        found = along[1:].astype(np.result_type(along, at_cuts))
        found[rollout.cut] = at_cuts
        return found

    at_random = np.zeros_like(rollout.over)
    at_random[:, : rollout.random_copies] = True
    by_tick = Replayed(
        seen=indexed(rollout.seen, slice(-1)),
        actions=rollout.actions,
        signals=rollout.signals,
        weights=rollout.weights,
        next_seen=map_arrays(following, rollout.seen, rollout.at_cuts),
        over=rollout.over,
        cut=rollout.cut,
        at_random=at_random,
    )
    return in_one_axis(by_tick)


class ReplayBuffer:
    """Keep as many transitions as fit in `most_bytes`, and drop the oldest."""

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes, self.added = most_bytes, 0
        self.rows: Replayed | None = None

    def __len__(self) -> int:
        return min(self.added, len(self.rows.over)) if self.rows else 0

    def add(self, new: Replayed) -> None:
        if self.rows and not _can_hold(self.rows, new):
            # An environment has left its space's dtype, so the buffer is made again with doubles.
            new, self.rows, self.added = concatenated([self._oldest_first(), new]), None, 0
        if self.rows is None:
            capacity = max(self.most_bytes // sum(each[:1].nbytes for each in arrays_in(new)), 1)
            # Memory that has not been written to is not yet taken from the machine.
            self.rows = map_arrays(lambda a: np.empty((capacity, *a.shape[1:]), a.dtype), new)
        count, capacity = len(new.over), len(self.rows.over)
        self.added += count
        places = np.arange(self.added - min(count, capacity), self.added) % capacity
        for kept, each in zip(arrays_in(self.rows), arrays_in(new), strict=True):
            kept[places] = each[-capacity:]

    def take(self, ages: Ints) -> Replayed:
        """Copies of the transitions that came so many before the latest."""
        assert self.rows
        places = (self.added - 1 - ages) % len(self.rows.over)
        return map_arrays(lambda each: each.take(places, 0), self.rows)

    def _oldest_first(self) -> Replayed:
        return self.take(np.arange(len(self))[::-1])

    def state_dict(self) -> dict[str, Any]:
        if not self.rows:
            return {"rows": {}}
        rows = map_arrays(torch.from_numpy, self._oldest_first())._asdict()
        # A checkpoint loads only built-in containers.
        return {"rows": rows | {name: rows[name]._asdict() for name in ("seen", "next_seen")}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows, self.added = None, 0
        if rows := map_arrays(torch.Tensor.numpy, state["rows"]):
            self.add(
                Replayed(**rows | {name: Seen(**rows[name]) for name in ("seen", "next_seen")})
            )


def _can_hold(kept: Replayed, new: Replayed) -> bool:
    pairs = zip(arrays_in(new), arrays_in(kept), strict=True)
    return all(np.can_cast(each.dtype, store.dtype) for each, store in pairs)
