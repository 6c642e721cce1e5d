"""A flow-control run and its exact model, which has a cost for each stage and is no plain table."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Floats, Ints
from rlrisk.domains.flow_control.exact import backward_induction, chain_of
from rlrisk.domains.flow_control.risk_search import QueueSearch
from rlrisk.domains.flow_control.settings import FlowControlSettings
from rlrisk.domains.flow_control.simulator import rate_grid, rate_name
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.papers.finite_horizon.samplers import ContinuousSampler, StagedSampler
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator_env import shown
from rlrisk.runs.tables import Listing, Tables, linear_log_probs, sees_accumulated
from rlrisk.settings.exact import ExactSettings
from rlrisk.tabular.exact.moments import table_moments

# The grid that stands in for continuous rates, by the dimension of an action. With the default
# limits the first puts rates 0.01 apart.
FINE_LEVELS = {1: 446, 2: 64}


class RateTable(NamedTuple):
    """A policy over rates.

    Choice k at a stage and length is row `actions[stage, length, k]` of `rates`.
    """

    rates: Floats
    actions: Ints
    probs: Floats


class QueueTables(Tables):
    @property
    def settings(self) -> FlowControlSettings:
        assert isinstance(self.setup.config.problem, FlowControlSettings)
        return self.setup.config.problem

    def encoded(self, state: Any, stage: int) -> Floats:
        encoded = super().encoded(state, stage)
        encoded[1] = stage
        return encoded

    def certain_action(self, state: Any, stage: int) -> Any:
        if not isinstance(sampler := self.setup.sampler, ContinuousSampler):
            return None
        chosen = sampler.rates()[stage, int(self.encoded(state, stage)[0])].tolist()
        return chosen[0] if len(chosen) == 1 else tuple(chosen)

    def rate_table(self) -> RateTable | None:
        """List the policy's rates. A continuous rate is the one choice of its stage and length."""
        settings, sampler = self.settings, self.setup.sampler
        if sees_accumulated(self.setup):
            return None
        if isinstance(sampler, ContinuousSampler):
            chosen = sampler.rates()
            rates, actions = np.unique(np.concatenate(chosen), axis=0, return_inverse=True)
            actions = actions.reshape(*chosen.shape[:2], 1)
            return RateTable(rates, actions, np.ones(actions.shape))
        assert settings.rate_levels
        rates = rate_grid(settings, settings.rate_levels)
        probs = np.stack([self._probs(stage) for stage in range(self.setup.criterion.stages)])
        return RateTable(rates, np.broadcast_to(np.arange(len(rates)), probs.shape), probs)

    @torch.no_grad()
    def _probs(self, stage: int) -> Floats:
        problem, policy = self.setup.problem, self.setup.policy
        assert isinstance(problem, Problem)
        states = np.stack([self.encoded(n, stage) for n in range(self.settings.buffer + 1)])
        if isinstance(policy, LinearPolicy):
            return np.exp([linear_log_probs(problem, policy, each, stage)[0] for each in states])
        assert isinstance(policy, NetworkPolicy)
        seen, masks = shown(problem, policy.spaces, states)
        return policy.behaviour(np.c_[seen, states[:, 1:]], masks)[:, 0]

    def listing(self) -> Listing | None:
        if (table := self.rate_table()) is None:
            return None
        stages, lengths, choices = table.probs.shape
        return Listing(
            states=[str(length) for length in range(lengths)],
            actions=[rate_name(rates) for rates in table.rates],
            pair_state=np.arange(lengths).repeat(choices),
            pair_action=table.actions.reshape(stages, -1),
            probs=table.probs.reshape(stages, -1),
        )

    def lookup(self) -> Floats | None:
        if (table := self.rate_table()) is None:
            return None
        return table.probs if self.settings.rate_levels else table.rates[table.actions[..., 0]]

    def exact_statistics(self) -> tuple[float, ...] | None:
        table = self.rate_table() if self.settings.has_model else None
        chain = table and chain_of(self.settings, table.rates[table.actions], table.probs)
        if not chain:
            return None
        episodic = replace(self.setup.criterion, name="episodic")
        return table_moments(chain, episodic, np.ones(chain.pairs))

    def solve(self) -> dict[str, Any]:
        settings, config, sampler = self.settings, self.setup.config, self.setup.sampler
        assert isinstance(config.algorithm, ExactSettings) and isinstance(sampler, StagedSampler)
        optimality = "best found"
        rates = rate_grid(settings, settings.rate_levels or FINE_LEVELS[len(settings.ranges)])
        if isinstance(sampler, ContinuousSampler):
            best = backward_induction(settings, rates)[0]
            sampler.actor.theta_array[:] = sampler.space.positions(rates[best])
        elif config.is_neutral:
            best, optimality = backward_induction(settings, rates)[0], "optimal"
            sampler.policy.set_table((best[..., None] == np.arange(len(rates))).astype(float))
        else:
            search = QueueSearch(settings, rates, self.setup.goal)
            sampler.policy.set_table(search.best_policy(config.algorithm.starts))
        return {"optimality": optimality}
