"""A trained policy, asked for actions in the user's own names."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.errors import RlriskError
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator_env import shown
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.setup import Setup, open_run
from rlrisk.runs.tables import linear_log_probs, sees_accumulated


class Policy:
    """Made by `load_policy`. A state is its name, an observation, or a simulator's numbers.

    `stage` is the step's number, from 0. `accumulated` is the reward or cost so far, discounted
    as the criterion says. `mask` is an environment's `info["action_mask"]`. Each matters only to
    a policy that was trained with it. With several choices a step, answers have one entry each.
    """

    def __init__(self, setup: Setup, seed: int | None) -> None:
        self._setup, self._hooks = setup, hooks_of(setup.config.problem)
        self._tables = self._hooks.tables(setup)
        self._random = np.random.default_rng(seed)

    def probabilities(
        self, state: Any, stage: int = 0, *, accumulated: float | None = None, mask: Any = None
    ) -> Any:
        """Each legal action's probability, or a real one's `mean` and `std` before clipping."""
        found, policy = self._behaviour(state, stage, accumulated, mask), self._setup.policy
        if isinstance(policy, NetworkPolicy) and policy.spaces.continuous:
            (means, log_stds), shape = np.split(found, 2), policy.spaces.action["shape"]
            shift, scale, _, _ = policy.spaces.action_scaling
            moments = {"mean": shift + scale * means, "std": scale * np.exp(log_stds)}
            return {name: value.reshape(shape) for name, value in moments.items()}
        return found if self._has_heads else found[0]

    def act(
        self, state: Any, stage: int = 0, *, accumulated: float | None = None, mask: Any = None
    ) -> Any:
        """An action drawn from the policy. The likeliest action alone need not meet the limit."""
        found, problem = self._behaviour(state, stage, accumulated, mask), self._setup.problem
        if isinstance(problem, Environment) and problem.spaces.continuous:
            means, log_stds = np.split(found, 2)
            return problem.spaces.actions(self._random.normal(means, np.exp(log_stds))[None])[0]
        drawn = [
            list(each)[self._random.choice(len(each), p=list(each.values()))] for each in found
        ]
        if isinstance(problem, Environment):
            return problem.spaces.actions(np.array([drawn]) - problem.spaces.action["starts"])[0]
        return drawn if self._has_heads else drawn[0]

    def weights(self, prices: Any = None) -> dict[str, dict[str, float]]:
        """The share of wealth in each asset, by date, for the run's own prices or newer ones.

        `prices` is the path of a file, or a pandas DataFrame or Series.
        """
        return self._hooks.weights(self._setup, prices)

    @property
    def _has_heads(self) -> bool:
        problem = self._setup.problem
        if isinstance(problem, Environment):
            return bool(problem.spaces.action["shape"])
        return problem.simulator.heads > 1 or self._hooks.always_has_heads

    def _behaviour(self, state: Any, stage: int, accumulated: float | None, mask: Any) -> Any:
        """Each head's probabilities by action, or a Gaussian's outputs."""
        problem, policy, criterion = self._setup.problem, self._setup.policy, self._setup.criterion
        if criterion.name == "finite-horizon" and not 0 <= stage < criterion.stages:
            raise RlriskError(f"There is no stage {stage}. Give 0 to {criterion.stages - 1}.")
        if (action := self._tables.certain_action(state, stage)) is not None:
            return [{action: 1.0}]
        if isinstance(policy, LinearPolicy):
            assert isinstance(problem, Problem)
            encoded = self._tables.encoded(state, stage)
            probs = linear_log_probs(problem, policy, encoded, stage % criterion.stages)
            names = problem.action_names(encoded)
            return [dict(zip(names, head, strict=False)) for head in np.exp(probs).tolist()]

        if accumulated is None and sees_accumulated(self._setup):
            raise RlriskError("This policy depends on the past. Give `accumulated` and `stage`.")
        if isinstance(policy, TotalPolicy):
            assert isinstance(problem, Problem) and accumulated is not None
            encoded, table = self._tables.encoded(state, stage), policy.table
            row = table.row(stage, int(encoded[0]), problem.sign * accumulated)
            return [
                dict(zip(problem.action_names(encoded), table.probs[row].tolist(), strict=False))
            ]
        spaces = policy.spaces
        if isinstance(problem, Environment):
            observations, masks = _as_given(policy, state, mask)
        else:
            encoded = self._tables.encoded(state, stage)
            observations, masks = shown(problem, spaces, encoded[None])
        past = [criterion.clock(stage), problem.sign * (accumulated or 0.0)]
        found = policy.behaviour(np.c_[observations, [past]], masks)[0]
        if spaces.continuous:
            return found
        heads = []
        for head, legal in enumerate(masks.reshape(found.shape)):
            numbers = (spaces.action["starts"][head] + np.flatnonzero(legal)).tolist()
            names = numbers if isinstance(problem, Environment) else problem.action_names(encoded)
            heads.append(dict(zip(names, found[head, legal].tolist(), strict=True)))
        return heads


def _as_given(policy: NetworkPolicy, observation: Any, mask: Any) -> tuple[Floats, Bools]:
    spaces = policy.spaces
    rows, masks = np.zeros((1, len(spaces.levels))), spaces.existing[None].copy()
    try:
        spaces.flatten(observation, rows[0])
        if fault := spaces.fault_in(rows):
            raise ValueError(fault)
        if mask is None and spaces.mask_key and policy.masked:
            mask = observation[spaces.mask_key]
        if mask is not None:
            spaces.read_mask(mask, masks[0])
            if not masks.reshape(spaces.heads, -1).any(1).all():
                raise ValueError("the mask allows nothing")
    except (TypeError, ValueError, LookupError) as error:
        raise RlriskError(f"The observation or mask does not fit the policy: {error}.") from None
    if mask is None and spaces.listed:
        masks[0] = policy.legal[int(rows[0, 0]) - spaces.starts[0]].numpy()
    elif mask is None and policy.masked:
        raise RlriskError("This policy was trained with masks. Give mask=info['action_mask'].")
    return rows, masks


def load_policy(run: str | os.PathLike[str], *, seed: int | None = None) -> Policy:
    """The policy saved in a run directory. `seed` fixes the draws that `act` makes."""
    return Policy(open_run(RunDirectory(Path(run)))[0], seed)
