"""What all the baselines share: listed states, a budget, a greedy policy and a checkpoint."""

from typing import Any

import numpy as np
import torch

from rlrisk.algorithms.method import Method
from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.rollouts.compiled_sampler import CompiledSampler, derive_seed
from rlrisk.rollouts.network_sampler import NetworkSampler

UPDATES = 500
# The keys that checkpoints have for these attributes.
_STORED_AS = {"reward_mean": "centre", "reward_std": "spread"}


def pair_states(sampler: CompiledSampler | NetworkSampler) -> Ints | None:
    """Give the state of each pair of state and action, or None if they cannot be listed."""
    if isinstance(sampler, CompiledSampler):
        return sampler.simulator.state_of_parameter
    spaces = sampler.policy.spaces
    return np.arange(spaces.levels[0]).repeat(spaces.slots) if spaces.listed else None


class TableMethod(Method):
    """A method that learns a table over listed states, and acts greedily on it.

    Pairs of state and action are numbered as the policy's parameters are.

    A checkpoint holds the `arrays`, which change in place, and the attributes named in `scalars`.
    """

    scalars: tuple[str, ...] = ("spent",)

    def __init__(self, sampler: CompiledSampler | NetworkSampler, steps: int, seed: int) -> None:
        pair_state = pair_states(sampler)
        assert pair_state is not None
        self.sampler, self.criterion, self.seed = sampler, sampler.criterion, seed
        self.budget, self.spent = steps, 0
        self.pairs = len(pair_state)
        # Terminal states own no pairs, and so are left out.
        self.states, self.first_pair, self.owner, self.choices = np.unique(
            pair_state, return_index=True, return_inverse=True, return_counts=True
        )
        self.arrays: dict[str, np.ndarray] = {}

    @property
    def steps(self) -> int:
        return self.spent

    def stretch(self) -> int:
        """The steps of the next update."""
        return min(max(self.budget // UPDATES, 1), self.budget - self.spent)

    def next_seed(self, purpose: int) -> int:
        return derive_seed(self.seed, purpose, self.spent)

    def act_greedily(self, scores: Floats, tried: Bools) -> None:
        """Take the best action tried. Ties share, so an unseen state keeps equal probabilities."""
        scores = np.where(tried, scores, -np.inf).reshape(-1, self.pairs)
        best = scores == np.maximum.reduceat(scores, self.first_pair, axis=1)[:, self.owner]
        ties = np.add.reduceat(best, self.first_pair, axis=1, dtype=np.float64)
        assert isinstance(self.sampler.policy, LinearPolicy | NetworkPolicy)
        self.sampler.policy.set_table(best / ties[:, self.owner])

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: torch.from_numpy(array.copy()) for name, array in self.arrays.items()}
        return arrays | {_STORED_AS.get(name, name): getattr(self, name) for name in self.scalars}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, array in self.arrays.items():
            array[...] = state[name].numpy()
        for name in self.scalars:
            setattr(self, name, state[_STORED_AS.get(name, name)])
