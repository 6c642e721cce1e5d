"""From settings to the method."""

from rlrisk.algorithms.method import Method
from rlrisk.papers.weighted_cost.exact import dynamics_of
from rlrisk.papers.weighted_cost.method import UNKNOWN, WeightedCost
from rlrisk.papers.weighted_cost.settings import WeightedCostSettings
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.runs.setup import Setup


def make_method(setup: Setup) -> Method:
    config, sampler, dynamics = setup.config, setup.sampler, UNKNOWN
    settings, steps, box = config.algorithm, config.steps, config.policy.box
    assert isinstance(settings, WeightedCostSettings) and isinstance(sampler, CompiledSampler)
    assert steps and box
    if settings.reads_model:
        assert setup.problem.model
        dynamics = dynamics_of(setup.problem.model)
    return WeightedCost(settings, sampler, steps, config.seed, box, dynamics)
