"""From settings to the method."""

from rlrisk.algorithms.method import Method
from rlrisk.errors import RlriskError
from rlrisk.papers.baselines.settings import (
    EvolutionSettings,
    PursuitSettings,
    TrajectorySettings,
    unlisted,
)
from rlrisk.papers.baselines.table import pair_states
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.total_sampler import TotalSampler
from rlrisk.runs.setup import Setup


def make_method(setup: Setup) -> Method:
    """Make the configured baseline. Only its own file is imported, and so compiled."""
    config, sampler = setup.config, setup.sampler
    settings, steps, seed = config.algorithm, config.steps, config.seed
    assert steps and not isinstance(sampler, TotalSampler)
    if pair_states(sampler) is None:
        raise RlriskError(unlisted(settings.name, config.problem.name))
    if isinstance(settings, TrajectorySettings):
        from rlrisk.papers.baselines.incremental import Incremental

        return Incremental(settings, sampler, steps, seed, setup.problem.sign)
    assert isinstance(sampler, CompiledSampler)
    if sampler.simulator.state_size != 1:
        raise RlriskError(
            f"algorithm '{settings.name}' must start the simulator in every state, and one of "
            f"{config.problem.name} is more than its number. Use q-learning."
        )
    if isinstance(settings, EvolutionSettings):
        from rlrisk.papers.baselines.evolution import Evolution

        return Evolution(settings, sampler, steps, seed)
    from rlrisk.papers.baselines.pursuit import Pursuit

    assert isinstance(settings, PursuitSettings)
    return Pursuit(settings, sampler, steps, seed)
