"""A run's policy and model as tables, wherever its states can be listed."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from rlrisk.algorithms.exact import SolverOptions, solve_exactly
from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.estimators.intervals import Interval
from rlrisk.exact.moments import policy_table, table_costs, table_moments
from rlrisk.models.features import Features
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.objectives.tails import Risk
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator_env import shown
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.parts import Setup
from rlrisk.settings.exact import ExactSettings

if TYPE_CHECKING:
    from rlrisk.exact.totals.evaluating import TotalEvaluation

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
    def _with_total(self) -> "TotalEvaluation | None":
        """The law of the return, for a table that sees the total so far."""
        model, policy = self.setup.problem.model, self.setup.policy
        if model is None or not isinstance(policy, TotalPolicy):
            return None
        from rlrisk.exact.totals.evaluating import evaluate_total_table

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
        return None

    def exact_var(self, level: float) -> Interval | None:
        """The reward's value at risk, between proven bounds, where that is cheap."""
        if law := self._with_total:
            return _interval(law.value_at_risk(level))
        return None

    def solve(self) -> dict[str, Any]:
        """Set the policy to what `exact` finds, and give the checkpoint's entries about it."""
        setup, config, model = self.setup, self.setup.config, self.setup.problem.model
        assert model and isinstance(config.algorithm, ExactSettings)
        options = SolverOptions(**config.algorithm.model_dump(exclude={"name"}))
        result = solve_exactly(model, setup.criterion, setup.goal, options, config.seed)
        setup.policy.set_table(result.table)
        found: dict[str, Any] = {"optimality": result.optimality}
        if result.frontier is not None:
            found["frontier"] = torch.from_numpy(result.frontier * [model.sign, 1])
        return found


def _interval(bounded: tuple[float, float, float] | None) -> Interval | None:
    """A value between its bounds, unless they say nothing."""
    return Interval(*map(float, bounded)) if bounded and np.isfinite(bounded).all() else None


def sees_accumulated(setup: Setup) -> bool:
    return getattr(setup.config.policy, "accumulated", False)


@torch.no_grad()
def linear_log_probs(problem: Problem, policy: LinearPolicy, state: Floats, stage: int) -> Floats:
    """[head, slot] in one encoded state."""
    simulator = problem.simulator
    blocks = np.empty(simulator.heads * simulator.slots, np.int64)
    values = np.empty((len(blocks), simulator.policy_shape[1]))
    simulator.action_features(simulator.reals, simulator.ints, state, blocks, values)
    blocks[blocks >= 0] += stage * policy.stage_blocks
    return policy(Features(blocks, values)).T.numpy()


@torch.no_grad()
def _pair_probs(setup: Setup) -> Floats | None:
    """[stage, legal (state, action) pair], or None if no table can describe the policy."""
    problem, policy = setup.problem, setup.policy
    if sees_accumulated(setup):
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
