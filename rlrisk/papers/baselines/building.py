"""From settings to the method."""

from rlrisk.algorithms.method import Method
from rlrisk.config.schema import Config
from rlrisk.papers.baselines.settings import EvolutionSettings, PursuitSettings
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.network_sampler import NetworkSampler


def make_method(config: Config, sampler: CompiledSampler | NetworkSampler, sign: int) -> Method:
    """A method's file is imported, and so compiled, only when used."""
    if isinstance(sampler, CompiledSampler) and isinstance(config.algorithm, EvolutionSettings):
        from rlrisk.papers.baselines.evolution import Evolution

        return Evolution(config, sampler)
    if isinstance(sampler, CompiledSampler) and isinstance(config.algorithm, PursuitSettings):
        from rlrisk.papers.baselines.pursuit import Pursuit

        return Pursuit(config, sampler)
    from rlrisk.papers.baselines.incremental import Incremental

    return Incremental(config, sampler, sign)
