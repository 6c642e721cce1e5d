"""A trained policy, asked for actions in the user's own names."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rlrisk.errors import RlriskError
from rlrisk.models.features import Features
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.setup import Setup, open_run


class Policy:
    """Made by `load_policy`. A state is its name, or for traffic the queues and then the timers.

    Traffic has one decision a junction, so its answers are lists with one entry a junction.
    """

    def __init__(self, setup: Setup, seed: int | None) -> None:
        self._setup = setup
        self._random = np.random.default_rng(seed)

    def probabilities(self, state: Any, stage: int = 0) -> Any:
        """The chance of each legal action. `stage` counts from 0, under finite-horizon."""
        return self._as_asked(self._chances(state, stage))

    def act(self, state: Any, stage: int = 0) -> Any:
        """An action drawn from the policy. The likeliest action alone need not meet the limit."""
        return self._as_asked(
            [
                list(chances)[self._random.choice(len(chances), p=list(chances.values()))]
                for chances in self._chances(state, stage)
            ]
        )

    def _as_asked(self, per_head: list[Any]) -> Any:
        return per_head[0] if self._setup.problem.model else per_head

    def _chances(self, state: Any, stage: int) -> list[dict[str, float]]:
        problem, policy, criterion = self._setup.problem, self._setup.policy, self._setup.criterion
        if criterion.name != "finite-horizon":
            stage = 0
        elif not 0 <= stage < criterion.stages:
            raise RlriskError(f"There is no stage {stage}. Give 0 to {criterion.stages - 1}.")
        simulator, encoded = problem.simulator, problem.encode_state(state)
        blocks = np.empty(simulator.heads * simulator.slots, np.int64)
        values = np.empty((len(blocks), simulator.policy_shape[1]))
        simulator.action_features(simulator.reals, simulator.ints, encoded, blocks, values)
        blocks[blocks >= 0] += stage * policy.stage_blocks
        with torch.no_grad():
            chances = policy(Features(blocks, values)).exp().T.tolist()
        names = problem.action_names(encoded)
        return [dict(zip(names, head, strict=False)) for head in chances]


def load_policy(run: str | os.PathLike[str], *, seed: int | None = None) -> Policy:
    """The policy saved in a run directory. `seed` fixes the draws that `act` makes."""
    return Policy(open_run(RunDirectory(Path(run)))[0], seed)
