"""From settings to the method."""

from collections.abc import Callable

from rlrisk.algorithms.method import Method
from rlrisk.config.schema import Config
from rlrisk.papers.finite_horizon.polynomial import PolynomialActor
from rlrisk.papers.finite_horizon.samplers import StagedSampler
from rlrisk.papers.finite_horizon.samw import MultiplicativeWeights
from rlrisk.papers.finite_horizon.tables import DeterministicActor, RandomisedActor

_METHODS: dict[str, Callable[[Config, StagedSampler], Method]] = {
    "aca": DeterministicActor,
    "dpafa": DeterministicActor,
    "rpafa": RandomisedActor,
    "p-aca": PolynomialActor,
    "samw": MultiplicativeWeights,
}


def make_method(config: Config, sampler: StagedSampler, sign: int) -> Method:
    return _METHODS[config.algorithm.name](config, sampler)
