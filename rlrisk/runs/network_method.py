"""From settings to a network's run of PPO or SAC."""

import math
from functools import partial

from rlrisk.algorithms.network_learner import NetworkLearner
from rlrisk.algorithms.sac import SAC
from rlrisk.algorithms.utility_ppo import Clipping, UtilityPPO
from rlrisk.estimators.action_values import ActionValues
from rlrisk.estimators.utility import UtilityEstimator, critic_outputs
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.optim.optimisers import STEADY_BETAS
from rlrisk.optim.projections import box
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.replay import ReplayBuffer
from rlrisk.runs.network_setup import network_critic, twin_critic
from rlrisk.runs.parts import Setup
from rlrisk.runs.timescales import multiplier_of, timescale_of
from rlrisk.search.network_training import NetworkPlan, NetworkTraining
from rlrisk.settings.algorithms import PpoSettings, SacSettings
from rlrisk.settings.traits import TAIL_OBJECTIVES

# An inconclusive verdict goes on to at least so many times the steps of training.
VERDICT_FACTOR = 4


def network_method(setup: Setup) -> NetworkTraining:
    config, settings, sampler = setup.config, setup.config.algorithm, setup.sampler
    assert isinstance(settings, PpoSettings) and isinstance(sampler, NetworkSampler)
    policy = sampler.policy
    assert isinstance(policy, PackedNetworkPolicy)
    assert config.steps and config.policy.box and settings.trace is not None
    criterion, with_risk = setup.criterion, config.objective.name != "mean"
    epochs, minibatches = settings.critic_passes
    critic = network_critic(
        *(config, setup.task),
        epochs=epochs,
        minibatches=minibatches,
        outputs=critic_outputs(criterion, with_risk),
        accumulated=(with_risk and criterion.name != "average") or config.policy.accumulated,
    )
    timescale = partial(timescale_of, betas=STEADY_BETAS)
    learner = UtilityPPO(
        policy,
        UtilityEstimator(criterion, critic, settings.trace, with_risk),
        setup.goal.objective().under(criterion),
        timescale(settings.actor, [policy.theta], [box(*config.policy.box)]),
        timescale(settings.critic, [each for each in critic.parameters() if each.requires_grad]),
        Clipping(settings.clip, settings.epochs, settings.minibatches),
        settings.exploration,
    )
    return _training(setup, learner)


def sac_method(setup: Setup) -> NetworkTraining:
    config, settings, policy = setup.config, setup.config.algorithm, setup.policy
    assert isinstance(settings, SacSettings) and isinstance(policy, PackedNetworkPolicy)
    assert config.policy.box
    with_variance = config.objective.name not in ("mean", *TAIL_OBJECTIVES)
    values = ActionValues(setup.criterion, with_variance, clock=len(policy.spaces.levels))
    critic = twin_critic(config, setup.task, len(values.places))
    timescale = partial(timescale_of, betas=STEADY_BETAS)
    timescales = (
        timescale(settings.actor, [policy.theta], [box(*config.policy.box)]),
        timescale(settings.critic, [each for each in critic.parameters() if each.requires_grad]),
    )
    learner = SAC(
        *(policy, critic, values, setup.goal.objective().under(setup.criterion), timescales),
        *(ReplayBuffer(int(settings.memory * 2**20)), settings.minibatch, settings.replay),
    )
    return _training(setup, learner)


def _training(setup: Setup, learner: NetworkLearner) -> NetworkTraining:
    config, settings, sampler = setup.config, setup.config.algorithm, setup.sampler
    assert isinstance(settings, PpoSettings | SacSettings) and isinstance(sampler, NetworkSampler)
    assert config.steps and config.policy.box
    criterion = setup.criterion
    tail_of_total = criterion.tail and criterion.name != "average"
    sampled = tail_of_total or criterion.cost_risks or config.policy.accumulated
    exact = config.problem.has_model and not sampled
    plan = NetworkPlan(
        *(config.steps, config.seed, config.policy.box),
        *(settings.batch, settings.check, settings.smoothing),
        verdict_steps=math.inf if exact else VERDICT_FACTOR * config.steps,
    )
    multipliers = [multiplier_of(settings.multiplier) for _ in setup.limits]
    return NetworkTraining(sampler, setup.goal, learner, multipliers, plan)
