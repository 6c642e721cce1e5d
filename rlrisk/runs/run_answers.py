"""Any run's policy, asked through the parts that trained it."""

from typing import Any

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.problems.simulator_env import shown
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.parts import Setup
from rlrisk.runs.queries import Behaviour, as_batch
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.runs.tables import batch_log_probs, sees_accumulated

ROWS_AT_ONCE = 4096


class RunAnswers:
    """The `Answers` of an opened run."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._hooks, problem = setup, hooks_of(setup.config.problem), setup.problem
        self._tables = self._hooks.tables(setup)
        self.criterion, self.sign = setup.criterion, problem.sign
        self.sees_accumulated = sees_accumulated(setup)
        self.sees_stage = self.sees_accumulated or isinstance(setup.policy, RulePolicy)
        self.spaces = problem.spaces if isinstance(problem, Environment) else None
        if isinstance(problem, Environment):
            self.has_heads = bool(problem.spaces.action["shape"])
        else:
            self.has_heads = problem.simulator.heads > 1 or self._hooks.always_has_heads

    def behaviour(self, states: Any, stages: Ints, totals: Floats, mask: Any) -> Behaviour:
        problem, policy, criterion = self._setup.problem, self._setup.policy, self.criterion
        past = np.c_[criterion.clock(stages), totals]
        if isinstance(problem, Environment):
            assert isinstance(policy, NetworkPolicy)
            return _of_network(policy, *_as_given(policy, states, mask), past)

        given = list(zip(states, stages.tolist(), strict=True))
        if self._tables.certain_action(*given[0]) is not None:
            certain, actions = np.ones((len(given), 1, 1)), self._tables.certain_action
            return Behaviour(certain, certain > 0, [[actions(*each)] for each in given])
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
        return Behaviour.of_named(probs, names)

    def weights(self, prices: Any) -> dict[str, dict[str, float]]:
        return self._hooks.weights(self._setup, prices)


def _of_network(policy: NetworkPolicy, seen: Floats, masks: Bools, past: Floats) -> Behaviour:
    rows, lots = np.c_[seen, past], range(0, len(seen), ROWS_AT_ONCE)
    parts = [
        policy.behaviour(rows[n : n + ROWS_AT_ONCE], masks[n : n + ROWS_AT_ONCE]) for n in lots
    ]
    return Behaviour(np.concatenate(parts), masks.reshape(len(seen), policy.spaces.heads, -1))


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
            if len(given_masks := as_batch(given_masks, "mask")) != count:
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
