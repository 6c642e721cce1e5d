"""A trained policy, asked for actions in the user's own names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.problems.simulator_env import shown
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.runs.setup import Setup, open_run
from rlrisk.runs.tables import batch_log_probs, sees_accumulated

ROWS_AT_ONCE = 4096


class _Behaviour(NamedTuple):
    outputs: Floats
    """Probabilities as [state, head, slot], or real actions' means and then log-deviations."""
    legal: Bools
    names: Sequence[Sequence[Any]] = ()
    """On a built-in problem, each state's legal choices."""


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
        masks = None if mask is None else [mask]
        return self.probabilities_batch([state], stage, accumulated=accumulated, mask=masks)[0]

    def act(
        self, state: Any, stage: int = 0, *, accumulated: float | None = None, mask: Any = None
    ) -> Any:
        """An action drawn from the policy. The likeliest action alone need not meet the limit."""
        masks = None if mask is None else [mask]
        actions = self.act_batch([state], stage, accumulated=accumulated, mask=masks)
        is_number = isinstance(actions, np.ndarray) and not (self._has_heads or self._is_real)
        return actions[0].item() if is_number else actions[0]

    def probabilities_batch(
        self, states: Any, stage: Any = 0, *, accumulated: Any = None, mask: Any = None
    ) -> list[Any]:
        """A list with what `probabilities` gives for each state.

        `stage` and `accumulated` are one number, or one for each state. `mask` has one for each.
        """
        if not len(states := _as_batch(states, "states")):
            return []
        found, problem = self._behaviour(states, stage, accumulated, mask), self._setup.problem
        if isinstance(problem, Environment) and self._is_real:
            means, log_stds = np.split(found.outputs, 2, 1)
            shift, scale, _, _ = problem.spaces.action_scaling
            shape = problem.spaces.action["shape"]
            moments = zip(shift + scale * means, scale * np.exp(log_stds), strict=True)
            return [{"mean": m.reshape(shape), "std": std.reshape(shape)} for m, std in moments]
        answers = []
        for row, (probs, legal) in enumerate(zip(found.outputs, found.legal, strict=True)):
            heads = []
            for head, slots in enumerate(map(np.flatnonzero, legal)):
                if isinstance(problem, Environment):
                    names = (problem.spaces.action["starts"][head] + slots).tolist()
                else:
                    names = found.names[row]
                heads.append(dict(zip(names, probs[head, slots].tolist(), strict=True)))
            answers.append(heads if self._has_heads else heads[0])
        return answers

    def act_batch(
        self, states: Any, stage: Any = 0, *, accumulated: Any = None, mask: Any = None
    ) -> Any:
        """What `act` would give for each state in turn: a list, or for an environment an array."""
        problem = self._setup.problem
        if not len(states := _as_batch(states, "states")):
            if isinstance(problem, Environment):
                return problem.spaces.action_array(np.zeros((0, problem.spaces.heads)))
            return []
        found = self._behaviour(states, stage, accumulated, mask)
        if isinstance(problem, Environment) and self._is_real:
            means, log_stds = np.split(found.outputs, 2, 1)
            return problem.spaces.action_array(self._random.normal(means, np.exp(log_stds)))
        running = np.where(found.legal, found.outputs, 0.0).cumsum(-1)
        passed = running / running[..., -1:] <= self._random.random((*running.shape[:2], 1))
        if isinstance(problem, Environment):
            return problem.spaces.action_array(passed.sum(-1))
        places = zip(found.names, (passed & found.legal).sum(-1).tolist(), strict=True)
        drawn = [[names[place] for place in heads] for names, heads in places]
        return drawn if self._has_heads else [heads[0] for heads in drawn]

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

    @property
    def _is_real(self) -> bool:
        problem = self._setup.problem
        return isinstance(problem, Environment) and problem.spaces.continuous

    def _behaviour(self, states: Any, stage: Any, accumulated: Any, mask: Any) -> _Behaviour:
        problem, policy, criterion = self._setup.problem, self._setup.policy, self._setup.criterion
        stages = self._stages(stage, len(states))
        if not sees_accumulated(self._setup):
            accumulated = 0.0
        elif accumulated is None:
            raise RlriskError("This policy depends on the past. Give `accumulated` and `stage`.")
        totals = problem.sign * _one_each(accumulated, "accumulated", len(states))
        past = np.c_[criterion.clock(stages), totals]
        if isinstance(problem, Environment):
            assert isinstance(policy, NetworkPolicy)
            return _of_network(policy, *_as_given(policy, states, mask), past)

        given = list(zip(states, stages.tolist(), strict=True))
        if self._tables.certain_action(*given[0]) is not None:
            certain, actions = np.ones((len(given), 1, 1)), self._tables.certain_action
            return _Behaviour(certain, certain > 0, [[actions(*each)] for each in given])
        encoded = [self._tables.encoded(*each) for each in given]
        names = [problem.action_names(each) for each in encoded]
        if isinstance(policy, NetworkPolicy):
            seen, masks = shown(problem, policy.spaces, np.stack(encoded))
            return _of_network(policy, seen, masks, past)._replace(names=names)
        if isinstance(policy, TotalPolicy):
            rows = policy.table.rows(stages, np.concatenate(encoded).astype(np.int64), totals)
            probs = policy.table.probs[rows, None]
        else:
            probs = np.exp(batch_log_probs(problem, policy, encoded, stages % criterion.stages))
        legal = np.arange(probs.shape[-1]) < np.reshape([*map(len, names)], (-1, 1, 1))
        return _Behaviour(probs, np.broadcast_to(legal, probs.shape), names)

    def _stages(self, stage: Any, count: int) -> Ints:
        criterion = self._setup.criterion
        if criterion.name == "finite-horizon":
            end, cure = criterion.stages, f"0 to {criterion.stages - 1}"
        elif sees_accumulated(self._setup) or isinstance(self._setup.policy, RulePolicy):
            end, cure = 2**62, "the step's number, from 0"
        else:
            return np.zeros(count, np.int64)
        stages = _one_each(stage, "stage", count)
        for wrong in stages[(stages < 0) | (stages >= end) | (stages % 1 != 0)][:1]:
            raise RlriskError(f"There is no stage {wrong:g}. Give {cure}.")
        return stages.astype(np.int64)


def _of_network(policy: NetworkPolicy, seen: Floats, masks: Bools, past: Floats) -> _Behaviour:
    rows, lots = np.c_[seen, past], range(0, len(seen), ROWS_AT_ONCE)
    parts = [
        policy.behaviour(rows[n : n + ROWS_AT_ONCE], masks[n : n + ROWS_AT_ONCE]) for n in lots
    ]
    return _Behaviour(np.concatenate(parts), masks.reshape(len(seen), policy.spaces.heads, -1))


def _as_batch(given: Any, name: str) -> Any:
    """Take a sequence, an array, a tensor, a DataFrame, or a dict of arrays."""
    if isinstance(given, Mapping):
        columns = [_as_batch(each, name) for each in given.values()]
        if len({*map(len, columns)}) != 1:
            raise RlriskError(f"The entries of `{name}` differ in length. Give each a row a state.")
        return [dict(zip(given, row, strict=True)) for row in zip(*columns, strict=True)]
    if hasattr(given, "__array__"):
        given = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given)
    if isinstance(given, str) or not isinstance(given, Iterable) or not getattr(given, "ndim", 1):
        raise RlriskError(f"A batch needs a list or an array as `{name}`, with an entry a state.")
    return given if isinstance(given, np.ndarray) else list(given)


def _one_each(given: Any, name: str, count: int) -> Floats:
    with suppress(TypeError, ValueError):
        if np.isfinite(numbers := np.broadcast_to(np.asarray(given, np.float64), count)).all():
            return numbers
    raise RlriskError(f"`{name}` should be a finite number{', or one a state' * (count > 1)}.")


def _as_given(policy: NetworkPolicy, observations: Any, given_masks: Any) -> tuple[Floats, Bools]:
    spaces, count = policy.spaces, len(observations)
    rows, masks = np.zeros((count, len(spaces.levels))), np.tile(spaces.existing, (count, 1))
    try:
        is_array = isinstance(observations, np.ndarray) and observations.dtype.kind in "biuf"
        if is_array and len(spaces.parts[0]) == 1 and observations.size == rows.size:
            rows[:] = observations.reshape(rows.shape)
        else:
            for observation, row in zip(observations, rows, strict=True):
                spaces.flatten(observation, row)
        if fault := spaces.fault_in(rows):
            raise ValueError(fault)
        if given_masks is None and spaces.mask_key and policy.masked:
            given_masks = [observation[spaces.mask_key] for observation in observations]
        if given_masks is not None:
            if len(given_masks := _as_batch(given_masks, "mask")) != count:
                raise ValueError(f"there are {count} observations and {len(given_masks)} masks")
            for mask, row in zip(given_masks, masks, strict=True):
                spaces.read_mask(mask, row)
            if not masks.reshape(count, spaces.heads, -1).any(2).all():
                raise ValueError("the mask allows nothing")
    except (TypeError, ValueError, LookupError) as error:
        raise RlriskError(f"The observation or mask does not fit the policy: {error}.") from None
    if given_masks is None and spaces.listed:
        masks = policy.legal.numpy()[rows[:, 0].astype(np.int64) - spaces.starts[0]]
    elif given_masks is None and policy.masked:
        raise RlriskError("This policy was trained with masks. Give mask=info['action_mask'].")
    return rows, masks


def load_policy(run: str | os.PathLike[str], *, seed: int | None = None) -> Policy:
    """The policy saved in a run directory. `seed` fixes the draws that `act` makes."""
    return Policy(open_run(RunDirectory(Path(run)))[0], seed)
