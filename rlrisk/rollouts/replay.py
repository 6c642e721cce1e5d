"""A replay buffer: the latest transitions of a run, within a limit on memory."""

from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.rollouts.continuing import Rollout


class Replayed(NamedTuple):
    """Transitions, a row each. The fields are a `Rollout`'s, with `costs_so_far` in `seen`."""

    seen: Floats
    masks: Bools
    actions: Any
    signals: Floats
    weights: Floats
    next_seen: Floats
    next_masks: Bools
    over: Bools
    cut: Bools
    at_random: Bools
    """Whether the step was not the run's own policy's."""


def transitions_of(rollout: Rollout) -> Replayed:
    seen, last_seen = rollout.seen, rollout.last_seen
    if (costs := rollout.costs_so_far) is not None:
        along, at_cuts = np.split(costs, [len(costs) - len(last_seen)])
        seen = np.dstack([seen, along.reshape(*seen.shape[:2], -1)])
        last_seen = np.hstack([last_seen, at_cuts])
    next_seen = seen[1:].copy()
    next_masks = np.concatenate([rollout.masks[1:], rollout.last_masks[None, : len(next_seen[0])]])
    next_seen[rollout.cut] = last_seen
    next_masks[rollout.cut] = rollout.last_masks[len(next_seen[0]) :]
    at_random = np.zeros_like(rollout.over)
    at_random[:, : rollout.random_copies] = True
    fields = (
        *(seen[:-1], rollout.masks, rollout.actions, rollout.signals, rollout.weights),
        *(next_seen, next_masks, rollout.over, rollout.cut, at_random),
    )
    return Replayed._make(each.reshape(at_random.size, *each.shape[2:]) for each in fields)


class ReplayBuffer:
    """Keep as many transitions as fit in `most_bytes`, and drop the oldest."""

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes, self.added = most_bytes, 0
        self.rows: Replayed | None = None

    def __len__(self) -> int:
        return min(self.added, len(self.rows.over)) if self.rows else 0

    def add(self, new: Replayed) -> None:
        if self.rows is None:
            capacity = max(self.most_bytes // sum(each[:1].nbytes for each in new), 1)
            # Memory that has not been written to is not yet taken from the machine.
            self.rows = Replayed(*(np.empty((capacity, *a.shape[1:]), a.dtype) for a in new))
        count, capacity = len(new.over), len(self.rows.over)
        self.added += count
        places = np.arange(self.added - min(count, capacity), self.added) % capacity
        for kept, each in zip(self.rows, new, strict=True):
            kept[places] = each[-capacity:]

    def take(self, ages: Ints) -> Replayed:
        """Copies of the transitions that came so many before the latest."""
        assert self.rows
        places = (self.added - 1 - ages) % len(self.rows.over)
        return Replayed._make(each.take(places, 0) for each in self.rows)

    def state_dict(self) -> dict[str, Any]:
        oldest_first = self.take(np.arange(len(self))[::-1]) if self.rows else ()
        return {"rows": [torch.from_numpy(each) for each in oldest_first]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows, self.added = None, 0
        if state["rows"]:
            self.add(Replayed(*(each.numpy() for each in state["rows"])))
