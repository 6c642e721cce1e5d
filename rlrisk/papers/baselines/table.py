"""What all the baselines share: listed states, a budget, a greedy policy and a checkpoint."""

from typing import Any

import numpy as np
import torch

from rlrisk.algorithms.method import Method
from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.papers.baselines.settings import unlisted
from rlrisk.rollouts.compiled_sampler import CompiledSampler, derive_seed
from rlrisk.rollouts.network_sampler import NetworkSampler

UPDATES = 500


def _pair_states(sampler: CompiledSampler | NetworkSampler) -> Ints | None:
    if isinstance(sampler, CompiledSampler):
        return sampler.simulator.state_of_parameter
    spaces = sampler.policy.spaces
    return np.arange(spaces.levels[0]).repeat(spaces.slots) if spaces.listed else None


class TableMethod(Method):
    """Pairs of state and action are numbered as the policy's weights are.

    A checkpoint holds the `arrays`, which change in place, and the attributes named in `scalars`.
    """

    scalars: tuple[str, ...] = ("spent",)

    def __init__(self, config: Config, sampler: CompiledSampler | NetworkSampler) -> None:
        if (pair_state := _pair_states(sampler)) is None:
            raise RlriskError(unlisted(config.algorithm.name, config.problem.name))
        assert config.steps
        self.sampler, self.criterion, self.seed = sampler, sampler.criterion, config.seed
        self.budget, self.spent = config.steps, 0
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
        """Take the best action tried. Ties share, so a state never seen keeps equal chances."""
        scores = np.where(tried, scores, -np.inf).reshape(-1, self.pairs)
        best = scores == np.maximum.reduceat(scores, self.first_pair, axis=1)[:, self.owner]
        ties = np.add.reduceat(best, self.first_pair, axis=1, dtype=np.float64)
        assert isinstance(self.sampler.policy, LinearPolicy | PackedNetworkPolicy)
        self.sampler.policy.set_table(best / ties[:, self.owner])

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: torch.from_numpy(array.copy()) for name, array in self.arrays.items()}
        return arrays | {name: getattr(self, name) for name in self.scalars}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, array in self.arrays.items():
            array[...] = state[name].numpy()
        for name in self.scalars:
            setattr(self, name, state[name])
