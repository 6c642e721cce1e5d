"""A neural policy, its critic and its sampler, from a config."""

from functools import partial

import numpy as np

from rlrisk.config.environments import CompiledSettings, GymnasiumSettings
from rlrisk.config.networks import NetworkSettings
from rlrisk.config.schema import Config
from rlrisk.config.sumo import SumoSettings
from rlrisk.models.encoder import Encoder
from rlrisk.models.network_critic import NetworkCritic
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.networks import checked_device, network_maker
from rlrisk.models.shared_linear import SharedLinear
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems import compiled, environment, sumo
from rlrisk.problems.copies import Environment
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator_copies import as_environment
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.sumo_lanes import FIRST_WEIGHTS
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.source import derive_seed

# Training's seeds use small keys.
POLICY, CRITIC = 2000, 2001


def own_environment(config: Config, spaces: Spaces | None) -> Environment:
    if isinstance(config.problem, GymnasiumSettings):
        costs = tuple(config.constraints)
        return environment.build_environment(config.problem, config.code, spaces, costs)
    if isinstance(config.problem, SumoSettings):
        return sumo.build_environment(config, trained=spaces is not None)
    assert isinstance(config.problem, CompiledSettings)
    return compiled.build_environment(config.problem, config.code)


def network_sampler(
    config: Config, problem: Problem | Environment, criterion: Criterion
) -> NetworkSampler:
    """A linear policy is here a network with no hidden layer, whose critic still has some."""
    if isinstance(problem, Problem):
        problem = as_environment(problem, config.problem.name)
    device, spaces = checked_device(config.device), problem.spaces
    settings = config.policy
    if not isinstance(settings, NetworkSettings):
        settings = NetworkSettings(hidden=[])
    critic_settings = (
        settings if settings.hidden else settings.model_copy(update={"hidden": [64, 64]})
    )
    past = settings.accumulated
    clock = criterion.name == "finite-horizon" or (past and criterion.name == "discounted")
    encoder = Encoder(spaces, settings.normalise, clock, past)
    make = network_maker(settings, "module", config.code, derive_seed(config.seed, POLICY))
    if isinstance(config.problem, SumoSettings) and config.policy.name == "linear":
        # Weights are shared between columns, so these cannot be standardised one by one.
        encoder = Encoder(spaces, normalise=False, clock=False, accumulated=False)
        assert config.policy.box
        first = np.clip(
            np.multiply(config.policy.initial or 0.0, FIRST_WEIGHTS), *config.policy.box
        )
        make = partial(SharedLinear, first.tolist())

    def make_critic() -> NetworkCritic:
        """It may know more than the policy: the time left, and how near a shortfall is."""
        sees_past = past or (criterion.tail is not None and criterion.name != "average")
        sees_clock = clock or sees_past or criterion.name == "episodic"
        seed = derive_seed(config.seed, CRITIC)
        return NetworkCritic(
            Encoder(spaces, settings.normalise, sees_clock, sees_past),
            network_maker(critic_settings, "critic_module", config.code, seed),
            criterion.figures,
            device,
        )

    policy = NetworkPolicy(spaces, encoder, make, device)
    return NetworkSampler(problem, criterion, policy, make_critic)
