"""From settings to a learner, and to the trainer round it."""

import math
from functools import partial
from typing import Any

from rlrisk.algorithms.actor_critic import ActorCritic
from rlrisk.algorithms.learner import Learner
from rlrisk.algorithms.per_step import PerStepLearner
from rlrisk.algorithms.perturbation import PerturbationLearner
from rlrisk.algorithms.ppo import PPO
from rlrisk.algorithms.sac import SAC
from rlrisk.errors import RlriskError
from rlrisk.estimators.estimate import AdvantageEstimator
from rlrisk.estimators.evaluators import TemporalDifferenceEvaluator
from rlrisk.estimators.perturbations import SIDES
from rlrisk.estimators.score_function import ScoreFunctionEstimator
from rlrisk.estimators.simultaneous import PerturbationEstimator
from rlrisk.estimators.utility import UtilityEstimator, critic_outputs
from rlrisk.models.critic import Critic, LinearCritic
from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.newton import NewtonPreconditioner
from rlrisk.optim.optimisers import ADAM_BETAS, STEADY_BETAS
from rlrisk.optim.projections import box
from rlrisk.optim.schedules import step_size
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import Sampler, derive_seed
from rlrisk.runs.network_setup import network_critic, twin_critic
from rlrisk.runs.setup import Setup
from rlrisk.runs.timescales import multiplier_of, timescale_of
from rlrisk.settings.algorithms import (
    ActorCriticSettings,
    NewtonSettings,
    PerturbationSettings,
    PpoSettings,
    SacSettings,
    ScoreSettings,
    TrainerSettings,
)
from rlrisk.settings.references import resolve
from rlrisk.settings.traits import TAIL_OBJECTIVES
from rlrisk.training.trainer import Trainer

# The key of the seed for the first states of chains. The trainer's own keys leave it free.
START = 1
DAMPING = 0.05
TD_PERTURBATIONS = 4
# An inconclusive verdict goes on to at least so many times the steps of training.
VERDICT_FACTOR = 4


def make_trainer(setup: Setup) -> Trainer:
    config, settings, criterion = setup.config, setup.config.algorithm, setup.criterion
    assert isinstance(settings, TrainerSettings) and config.steps and config.policy.box
    is_sampled = criterion.tail_of_total or criterion.cost_risks or config.policy.accumulated
    is_exact = config.problem.has_model and not is_sampled
    return Trainer(
        make_learner(setup),
        config.steps,
        seed=config.seed,
        # The mean has no local optima to search past, with limits on costs or without.
        starts=settings.trials if setup.goal.name != "mean" else 0,
        levels=settings.scouts or 0,
        check=settings.check,
        bounds=config.policy.box,
        verdict_steps=math.inf if is_exact else VERDICT_FACTOR * config.steps,
        normalise=settings.normalise,
        in_units=setup.goal.objective,
    )


def make_learner(setup: Setup) -> Learner:
    settings = setup.config.algorithm
    if isinstance(settings, SacSettings):
        return _sac(setup, settings)
    if isinstance(settings, PerturbationSettings):
        return _perturbation_learner(setup, settings)
    if isinstance(settings, PpoSettings):
        return _ppo(setup, settings)
    assert isinstance(settings, ActorCriticSettings)
    if settings.update == "per-step":
        return _per_step_learner(setup, settings)
    return _actor_critic(setup, settings)


def _actor_critic(setup: Setup, settings: ActorCriticSettings) -> Learner:
    estimator, is_network = _score_function_estimator(setup, settings), setup.config.uses_network
    return _class_of(setup, settings, ActorCritic)(
        estimator,
        setup.goal.objective(),
        _actor(setup, settings, damping=0.0 if is_network else DAMPING),
        _critic_timescale(setup, settings, estimator.critic),
        _multipliers(setup, settings),
        smoothing=settings.smoothing,
        batch=settings.batch,
    )


def _ppo(setup: Setup, settings: PpoSettings) -> Learner:
    estimator: AdvantageEstimator
    if isinstance(setup.sampler, NetworkSampler):
        estimator, betas = _utility_estimator(setup, settings, setup.sampler), STEADY_BETAS
    else:
        estimator, betas = _score_function_estimator(setup, settings), ADAM_BETAS
    keys = {"clip", "epochs", "minibatches", "exploration", "smoothing", "batch"}
    return _class_of(setup, settings, PPO)(
        estimator,
        setup.goal.objective(),
        _actor(setup, settings, betas=betas),
        _critic_timescale(setup, settings, estimator.critic),
        _multipliers(setup, settings),
        **settings.model_dump(include=keys),
    )


def _sac(setup: Setup, settings: SacSettings) -> Learner:
    with_variance = setup.config.objective.name not in ("mean", *TAIL_OBJECTIVES)
    twins = twin_critic(setup.config, setup.task, with_variance)
    return _class_of(setup, settings, SAC)(
        setup.sampler,
        twins,
        setup.goal.objective(),
        _actor(setup, settings, betas=STEADY_BETAS),
        _critic_timescale(setup, settings, twins),
        _multipliers(setup, settings),
        **settings.model_dump(include={"minibatch", "replay", "memory", "smoothing", "batch"}),
    )


def _perturbation_learner(setup: Setup, settings: PerturbationSettings) -> Learner:
    actor, bounds = _actor(setup, settings, damping=DAMPING), setup.config.policy.box
    learner = _class_of(setup, settings, PerturbationLearner)(
        perturbation_estimator(settings, setup.sampler, derive_seed(setup.config.seed, START)),
        setup.goal.objective(),
        actor,
        _multipliers(setup, settings),
        smoothing=settings.smoothing,
    )
    if isinstance(settings, NewtonSettings):
        assert bounds
        hessian = partial(timescale_of, settings.hessian)
        learner.newton = NewtonPreconditioner(
            actor.parameters, bounds, hessian, settings.hessian.floor
        )
    return learner


def _per_step_learner(setup: Setup, settings: ActorCriticSettings) -> Learner:
    return _class_of(setup, settings, PerStepLearner)(
        setup.sampler,
        LinearCritic(setup.task),
        setup.goal.objective(),
        _multipliers(setup, settings),
        schedules={name: partial(step_size, each) for name, each in settings.timescales().items()},
        bounds=setup.config.policy.box,
        seed=derive_seed(setup.config.seed, START),
        batch=settings.batch,
    )


def _class_of(setup: Setup, settings: TrainerSettings, usual: type[Learner]) -> Any:
    """The user's subclass, if `algorithm.learner` names one."""
    if not settings.learner:
        return usual
    given = resolve(settings.learner, "algorithm.learner", setup.config.code)
    if not (isinstance(given, type) and issubclass(given, usual)):
        raise RlriskError(
            f"algorithm.learner: {settings.learner} does not fit algorithm '{settings.name}'. "
            f"Make it a subclass of {usual.__name__}."
        )
    return given


def _actor(setup: Setup, settings: TrainerSettings, **options: Any) -> Timescale:
    assert setup.config.policy.box
    parameters = setup.sampler.policy.trained_parameters()
    return timescale_of(settings.actor, parameters, [box(*setup.config.policy.box)], **options)


def _critic_timescale(setup: Setup, settings: TrainerSettings, critic: Any) -> Timescale:
    parameters = [each for each in critic.parameters() if each.requires_grad]
    betas = STEADY_BETAS if setup.config.uses_network else ADAM_BETAS
    return timescale_of(settings.critic, parameters, betas=betas)


def _multipliers(setup: Setup, settings: TrainerSettings) -> list[Multiplier]:
    return [multiplier_of(settings.multiplier) for _ in setup.limits]


def _score_function_estimator(setup: Setup, settings: ScoreSettings) -> ScoreFunctionEstimator:
    assert settings.trace is not None
    config = setup.config
    critic: Critic = (
        network_critic(config, setup.task) if config.uses_network else LinearCritic(setup.task)
    )
    return ScoreFunctionEstimator(
        setup.sampler,
        critic,
        gae_lambda=settings.trace,
        pool_rewards=settings.pool_rewards,
        seed=derive_seed(config.seed, START),
    )


def _utility_estimator(
    setup: Setup, settings: PpoSettings, sampler: NetworkSampler
) -> UtilityEstimator:
    assert settings.trace is not None
    config, criterion = setup.config, setup.criterion
    with_risk = config.objective.name != "mean"
    critic = network_critic(
        config,
        setup.task,
        epochs=min(settings.epochs, 4),
        minibatches=settings.minibatches,
        outputs=critic_outputs(criterion, with_risk),
        accumulated=(with_risk and not criterion.long_run) or config.policy.accumulated,
    )
    return UtilityEstimator(sampler, critic, gae_lambda=settings.trace, with_risk=with_risk)


def perturbation_estimator(
    settings: PerturbationSettings, sampler: Sampler, seed: int
) -> PerturbationEstimator:
    keys = {"size", "widening", "form", "hadamard", "perturbations", "trajectories", "length"}
    options = settings.model_dump(include={*keys, "length_growth", "common_random_numbers"})
    if settings.evaluation == "td":
        assert isinstance(sampler, CompiledSampler)
        options["perturbations"] = count = settings.perturbations or TD_PERTURBATIONS
        options["evaluator"] = TemporalDifferenceEvaluator(
            sampler,
            partial(step_size, settings.critic),
            settings.length,
            simulations=len(SIDES[settings.form]) * count,
        )
    return PerturbationEstimator(sampler, settings.name, seed=seed, **options)
