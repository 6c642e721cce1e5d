"""From settings to the method."""

from rlrisk.algorithms.method import Method
from rlrisk.config.schema import Config
from rlrisk.papers.phantom.sampled import SampledPhantom
from rlrisk.rollouts.compiled_sampler import CompiledSampler


def make_method(config: Config, sampler: CompiledSampler, sign: int) -> Method:
    return SampledPhantom(config, sampler)
