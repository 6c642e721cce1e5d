"""From settings to the method."""

from rlrisk.algorithms.method import Method
from rlrisk.papers.phantom.settings import PhantomSettings
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.runs.setup import Setup


def make_method(setup: Setup) -> Method:
    """Make the exact or the sampled form. Only its own file is imported, and so compiled."""
    config, sampler = setup.config, setup.sampler
    settings, steps, limits = config.algorithm, config.steps, config.mean_limits
    assert isinstance(settings, PhantomSettings) and isinstance(sampler, CompiledSampler) and steps
    if settings.reads_model:
        from rlrisk.papers.phantom.exact import ExactPhantom

        assert setup.problem.model
        return ExactPhantom(settings, sampler, steps, limits, setup.problem.model)
    from rlrisk.papers.phantom.sampled import SampledPhantom

    return SampledPhantom(settings, sampler, steps, limits, config.seed)
