"""A neural policy, its critic and its sampler, from a config."""

from functools import partial
from typing import Any

import numpy as np

from rlrisk.config.schema import Config
from rlrisk.domains.sumo import environment as sumo
from rlrisk.domains.sumo.lanes import FIRST_WEIGHTS
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.domains.sumo.shared_linear import SharedLinear
from rlrisk.models.network_critic import NetworkCritic
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.models.networks import Maker, checked_device, mlp, seeded
from rlrisk.models.task import Task
from rlrisk.problems import compiled, environment
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import Environment
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.settings.environments import CompiledSettings, GymnasiumSettings
from rlrisk.settings.policies import NetworkSettings
from rlrisk.settings.references import resolve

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


def network_sampler(config: Config, task: Task) -> NetworkSampler:
    """A linear policy is here a network with no hidden layer."""
    settings = _network_settings(config)
    options = settings.model_dump(include={"normalise", "accumulated"})
    network = _maker(config, "module", settings.hidden, POLICY)
    if isinstance(config.problem, SumoSettings) and config.policy.name == "linear":
        # Weights are shared between columns, so these cannot be standardised one by one.
        options = {"normalise": False, "clock": False}
        assert config.policy.box
        first = np.clip(
            np.multiply(config.policy.initial or 0.0, FIRST_WEIGHTS), *config.policy.box
        )
        network = partial(SharedLinear, first.tolist())
    policy = PackedNetworkPolicy(task, network, device=checked_device(config.device), **options)
    return NetworkSampler(task.environment, task.criterion, policy)


def network_critic(config: Config, task: Task, **passes: Any) -> NetworkCritic:
    """It has hidden layers even where the policy has none."""
    settings = _network_settings(config)
    options = settings.model_dump(include={"normalise", "accumulated"}) | passes
    network = _maker(config, "critic_module", settings.hidden or [64, 64], CRITIC)
    return NetworkCritic(task, network, device=checked_device(config.device), **options)


def _network_settings(config: Config) -> NetworkSettings:
    given = config.policy
    return given if isinstance(given, NetworkSettings) else NetworkSettings(hidden=[])


def _maker(config: Config, key: str, hidden: list[int], purpose: int) -> Maker:
    """`key` is the setting that may name the user's own module."""
    settings = _network_settings(config)
    maker: Maker = partial(mlp, hidden=hidden, activation=settings.activation)
    if reference := getattr(settings, key):
        maker = resolve(reference, f"policy.{key}", config.code)
    return seeded(maker, derive_seed(config.seed, purpose), f"policy.{key}")
