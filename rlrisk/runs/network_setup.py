"""A neural policy, its critic and its sampler, from a config."""

from functools import partial
from typing import Any

from rlrisk.config.schema import Config
from rlrisk.models.network_critic import NetworkCritic
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.networks import Maker, checked_device, mlp, seeded
from rlrisk.models.task import Task
from rlrisk.models.twin_critic import TwinCritic
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.runs.hooks import hooks_of
from rlrisk.settings.policies import NetworkSettings
from rlrisk.settings.references import resolve

# Training's seeds use small keys.
POLICY, CRITIC = 2000, 2001


def network_sampler(config: Config, task: Task) -> NetworkSampler:
    """Make the policy and its sampler. A linear policy is here a network with no hidden layer."""
    settings = _network_settings(config)
    options = settings.model_dump(include={"normalise", "accumulated"})
    network = _maker(config, "module", settings.hidden, POLICY)
    if config.policy.name == "linear" and (own := hooks_of(config.problem).linear_network(config)):
        network, options = own
    policy = NetworkPolicy(task, network, device=checked_device(config.device), **options)
    return NetworkSampler(task.environment, task.criterion, policy)


def network_critic(config: Config, task: Task, **passes: Any) -> NetworkCritic:
    """Make the critic. It has hidden layers even where the policy has none."""
    settings = _network_settings(config)
    options = settings.model_dump(include={"normalise", "accumulated"}) | passes
    network = _maker(config, "critic_module", settings.hidden or [64, 64], CRITIC)
    return NetworkCritic(task, network, device=checked_device(config.device), **options)


def twin_critic(config: Config, task: Task, with_variance: bool) -> TwinCritic:
    """Make `sac`'s critics. They see the time, where it matters, even if the policy does not."""
    settings = _network_settings(config)
    return TwinCritic(
        task,
        _maker(config, "critic_module", settings.hidden or [64, 64], CRITIC, "relu"),
        with_variance=with_variance,
        normalise=settings.normalise,
        accumulated=settings.accumulated,
        device=checked_device(config.device),
    )


def _network_settings(config: Config) -> NetworkSettings:
    given = config.policy
    if isinstance(given, NetworkSettings):
        return given
    return NetworkSettings(hidden=[], accumulated=given.accumulated)


def _maker(
    config: Config, key: str, hidden: list[int], purpose: int, activation: str = ""
) -> Maker:
    """Make a seeded network. `key` is the setting that may name the user's own module."""
    settings = _network_settings(config)
    maker: Maker = partial(mlp, hidden=hidden, activation=activation or settings.activation)
    if reference := getattr(settings, key):
        maker = resolve(reference, f"policy.{key}", config.code)
    return seeded(maker, derive_seed(config.seed, purpose), f"policy.{key}")
