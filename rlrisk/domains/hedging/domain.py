"""The hooks of the hedging problem."""

from dataclasses import replace

from rlrisk.config.schema import Config
from rlrisk.domains.hedging.delta import delta_policy
from rlrisk.domains.hedging.settings import HedgingSettings
from rlrisk.domains.hedging.simulator import build
from rlrisk.evaluation.fixed_rules import rule_results, rule_row
from rlrisk.problems.compiled import simulator_environment
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import Environment
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.runs.hooks import DomainHooks, Result
from rlrisk.runs.parts import Setup

DELTA = "delta_"


class HedgingDomain(DomainHooks[HedgingSettings]):
    def build(self, config: Config, spaces: Spaces | None) -> Environment:
        option = self.settings
        description = (
            f"hedging: a sold {option.option} at {option.strike:g} on a share at {option.spot:g}, "
            f"for {option.days} days; costs are in percent of its price"
        )
        return replace(simulator_environment(build(option), "hedging"), description=description)

    def reference_results(self, setup: Setup, steps: int, seed: int) -> Result:
        """Measure delta hedging, on the prices that the runs meet."""
        policy = delta_policy(self.settings, setup.task)
        sampler = NetworkSampler(setup.task.environment, setup.criterion, policy)
        return rule_results(replace(setup, policy=policy, sampler=sampler), steps, seed, DELTA)

    def reference_rows(self, result: Result) -> list[Result]:
        return [rule_row(result, DELTA, "(delta hedging)")]
