"""A run's policy and model as tables, wherever its states can be listed."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.estimators.intervals import Interval
from rlrisk.models.features import Features
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.objectives.tails import Risk
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator_env import shown
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.parts import Setup
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.settings.exact import ExactSettings
from rlrisk.tabular.exact.moments import policy_table, table_costs, table_moments
from rlrisk.tabular.exact.risks import table_risk, table_var
from rlrisk.tabular.solver import SolverOptions, solve_exactly

if TYPE_CHECKING:
    from rlrisk.tabular.exact.totals.law import TotalEvaluation

STATES_AT_ONCE = 500


class Listing(NamedTuple):
    """At a stage, pair p takes `pair_action[stage, p]` with probability `probs[stage, p]`."""

    states: Sequence[str]
    actions: Sequence[str]
    pair_state: Ints
    pair_action: Ints
    probs: Floats


class Tables:
    """A run's tables, which a domain may subclass. An answer is None where no table can give it."""

    progress = False
    """Whether `solve` shows a progress bar."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def encoded(self, state: Any, stage: int) -> Floats:
        """The simulator's numbers for a state that the user names."""
        assert isinstance(self.setup.problem, Problem)
        return self.setup.problem.encode_state(state)

    def certain_action(self, state: Any, stage: int) -> Any:
        """The action of a policy that stores its actions, and None if it has probabilities."""
        return None

    def listing(self) -> Listing | None:
        if isinstance(rule := self.setup.policy, RulePolicy):
            return _rule_listing(rule) if rule.is_tabulated else None
        if (probs := _pair_probs(self.setup)) is None:
            return None
        states: Sequence[str]
        actions: Sequence[str]
        if model := self.setup.problem.model:
            states, actions = model.states, model.actions
            pair_state, pair_action = model.pair_state, model.pair_action
        else:
            policy = self.setup.policy
            assert isinstance(policy, NetworkPolicy)
            legal, spaces = policy.legal.numpy(), policy.spaces
            states = [str(spaces.starts[0] + n) for n in range(legal.shape[0])]
            actions = [str(spaces.action["starts"][0] + n) for n in range(legal.shape[1])]
            pair_state, pair_action = legal.nonzero()
        pair_action = np.broadcast_to(pair_action, probs.shape)
        return Listing(states, actions, pair_state, pair_action, probs)

    def lookup(self) -> Floats | None:
        """What an exported policy answers, by stage and state."""
        if (model := self.setup.problem.model) is None or (listing := self.listing()) is None:
            return None
        probs = np.zeros((len(listing.probs), len(model.states), len(model.actions)))
        probs[:, model.pair_state, model.pair_action] = listing.probs
        return probs

    @cached_property
    def _plain_probs(self) -> Floats | None:
        return _pair_probs(self.setup) if self.setup.problem.model else None

    @cached_property
    def _with_total(self) -> "TotalEvaluation | None":
        """The law of the return, for a table that sees the total so far."""
        model, policy = self.setup.problem.model, self.setup.policy
        if model is None or not isinstance(policy, TotalPolicy):
            return None
        from rlrisk.tabular.exact.totals.evaluating import evaluate_total_table

        return evaluate_total_table(model, self.setup.criterion, policy.table)

    def exact_statistics(self) -> tuple[float, ...] | None:
        """The policy's mean reward, its variance, and then the limited costs."""
        if law := self._with_total:
            return tuple(law.statistics.tolist()) if np.isfinite(law.errors).all() else None
        model, criterion = self.setup.problem.model, self.setup.criterion
        if model is None or (probs := _pair_probs(self.setup)) is None:
            return None
        mean, variance = table_moments(model, criterion, probs)
        if not math.isfinite(mean + variance):
            return None
        return mean, variance, *table_costs(model, criterion, probs)

    def exact_errors(self) -> tuple[float, ...] | None:
        """Proven bounds on the errors of `exact_statistics`, or None if it has only rounding."""
        return tuple(law.errors.tolist()) if (law := self._with_total) else None

    def exact_risk(self, risk: Risk) -> Interval | None:
        """A statistic of the reward's tail, between proven bounds, where that is cheap."""
        if law := self._with_total:
            return _interval(law.risk(risk))
        model, probs = self.setup.problem.model, self._plain_probs
        if model is None or probs is None:
            return None
        return _interval(table_risk(model, self.setup.criterion, probs, risk))

    def exact_var(self, level: float) -> Interval | None:
        """The reward's value at risk, between proven bounds, where that is cheap."""
        if law := self._with_total:
            return _interval(law.value_at_risk(level))
        model, probs = self.setup.problem.model, self._plain_probs
        if model is None or probs is None:
            return None
        return _interval(table_var(model, self.setup.criterion, probs, level))

    def solve(self) -> dict[str, Any]:
        """Set the policy to what `exact` finds, and give the checkpoint's entries about it."""
        setup, config, model = self.setup, self.setup.config, self.setup.problem.model
        assert model and isinstance(config.algorithm, ExactSettings)
        keys = config.algorithm.model_dump(exclude={"name"})
        options = SolverOptions(**keys, accumulated=sees_accumulated(setup), progress=self.progress)
        result = solve_exactly(model, setup.criterion, setup.goal, options, config.seed)
        policy: Any = setup.policy
        policy.set_table(result.table)
        return result.findings(model.sign)


def _rule_listing(rule: RulePolicy) -> Listing:
    """List an environment's rule, in the states for which it has an action."""
    choices, table = rule.choices, rule.table.numpy()
    pair_state, pair_action = np.broadcast_to(table.sum((0, 2))[:, None], table.shape[1:]).nonzero()
    probs = table[:, pair_state, pair_action]
    pair_actions = np.broadcast_to(pair_action, probs.shape)
    return Listing(choices.states, choices.actions, pair_state, pair_actions, probs)


def _interval(bounded: tuple[float, float, float] | None) -> Interval | None:
    """A value between its bounds, unless they say nothing."""
    return Interval(*map(float, bounded)) if bounded and np.isfinite(bounded).all() else None


def sees_accumulated(setup: Setup) -> bool:
    if isinstance(setup.policy, RulePolicy):
        return setup.policy.sees_accumulated
    return setup.config.policy.accumulated


def linear_log_probs(problem: Problem, policy: LinearPolicy, state: Floats, stage: int) -> Floats:
    """[head, slot] in one encoded state."""
    return batch_log_probs(problem, policy, [state], np.array([stage]))[0]


@torch.no_grad()
def batch_log_probs(
    problem: Problem, policy: LinearPolicy, states: Sequence[Floats], stages: Ints
) -> Floats:
    """[state, head, slot] in encoded states."""
    simulator, width = problem.simulator, problem.simulator.policy_shape[1]
    blocks = np.empty((len(states), simulator.heads * simulator.slots), np.int64)
    values = np.empty((*blocks.shape, width))
    for row, state in enumerate(states):
        simulator.action_features(simulator.reals, simulator.ints, state, blocks[row], values[row])
    blocks += (blocks >= 0) * stages[:, None] * policy.stage_blocks
    log_probs = policy(Features(blocks.ravel(), values.reshape(-1, width))).T.numpy()
    return log_probs.reshape(len(states), simulator.heads, -1)


@torch.no_grad()
def _pair_probs(setup: Setup) -> Floats | None:
    """[stage, legal (state, action) pair], or None if no table can describe the policy."""
    problem, policy = setup.problem, setup.policy
    if isinstance(policy, RulePolicy) or sees_accumulated(setup):
        return None
    if isinstance(problem, Environment):
        assert isinstance(policy, NetworkPolicy)
        if not problem.spaces.listed:
            return None
        states = problem.spaces.starts[0] + np.arange(len(policy.legal), dtype=np.float64)
        return _network_table(setup, policy, states[:, None], policy.legal.numpy())
    if (model := problem.model) is None:
        return None
    if isinstance(policy, LinearPolicy):
        return policy_table(model, policy).numpy()
    assert isinstance(policy, NetworkPolicy)
    acting = [problem.encode_state(model.states[n]) for n in np.flatnonzero(~model.terminal)]
    return _network_table(setup, policy, *shown(problem, policy.spaces, np.stack(acting)))


def _network_table(setup: Setup, policy: NetworkPolicy, seen: Floats, masks: Bools) -> Floats:
    table = []
    for stage in range(setup.criterion.stages):
        rows = np.c_[seen, np.tile([stage, 0.0], (len(seen), 1))]
        for first in range(0, len(rows), STATES_AT_ONCE):
            some = slice(first, first + STATES_AT_ONCE)
            table.append(policy.behaviour(rows[some], masks[some])[:, 0][masks[some]])
    return np.concatenate(table).reshape(setup.criterion.stages, -1)
