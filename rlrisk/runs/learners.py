"""From settings to a learner, and to the search that trains it."""

from functools import partial
from typing import Any

from rlrisk.algorithms.actor_critic import ActorCritic
from rlrisk.algorithms.learner import Learner
from rlrisk.algorithms.method import Method
from rlrisk.algorithms.natural import NaturalActorCritic
from rlrisk.algorithms.per_step import PerStepLearner
from rlrisk.algorithms.perturbation import PerturbationLearner
from rlrisk.algorithms.ppo import PPO
from rlrisk.estimators.estimate import Units
from rlrisk.estimators.evaluators import TemporalDifferenceEvaluator
from rlrisk.estimators.perturbations import SIDES
from rlrisk.estimators.score_function import ScoreFunctionEstimator
from rlrisk.estimators.simultaneous import PerturbationEstimator
from rlrisk.models.critic import Critic, LinearCritic
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.newton import NewtonPreconditioner
from rlrisk.optim.optimisers import ADAM_BETAS, STEADY_BETAS
from rlrisk.optim.projections import box
from rlrisk.optim.schedules import step_size
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.sampler import Sampler
from rlrisk.runs.listed_method import listed_method, lists_observations
from rlrisk.runs.network_setup import network_critic
from rlrisk.runs.setup import Setup
from rlrisk.runs.timescales import multiplier_of, timescale_of
from rlrisk.search.training import Plan, Training
from rlrisk.settings.algorithms import (
    ActorCriticSettings,
    LearnerSettings,
    NewtonSettings,
    PerturbationSettings,
    PpoSettings,
    ScoreSettings,
)

DAMPING = 0.05
TD_PERTURBATIONS = 4
STEPS_A_PAIR = 5000


def make_method(setup: Setup) -> Method:
    if lists_observations(setup):
        return listed_method(setup, _direct_method)
    return _direct_method(setup)


def _direct_method(setup: Setup) -> Method:
    config, settings = setup.config, setup.config.algorithm
    if isinstance(settings, PpoSettings) and settings.trains_in_one_run(config.traits):
        from rlrisk.runs.network_method import network_method

        return network_method(setup)
    assert isinstance(settings, LearnerSettings) and config.steps and config.policy.box
    plan = Plan(
        steps=config.steps,
        seed=config.seed,
        bounds=config.policy.box,
        normalise=settings.normalise,
        trials=settings.trials,
        scouts=settings.scouts or 0,
        check=settings.check,
        confirm=not config.problem.has_model,
    )
    if pools_samples(setup):
        from rlrisk.search.pool import SimulatorPool
        from rlrisk.search.table_training import TableTraining

        make = None if config.traits.accumulated else partial(_table_learner, setup)
        pool = SimulatorPool(setup.task.simulator, setup.criterion.horizon)
        return TableTraining(setup.sampler, pool, setup.goal, make, plan)
    return Training(setup.sampler, setup.goal, partial(make_learner, setup), plan)


def pools_samples(setup: Setup) -> bool:
    settings = setup.config.algorithm
    return isinstance(settings, LearnerSettings) and settings.pools_samples(setup.config.traits)


def grow_default_steps(setup: Setup) -> None:
    """Give a large table more steps. Its size is not known when the config's defaults are set."""
    if pools_samples(setup) and setup.config.steps:
        pairs = setup.task.simulator.policy_shape[0]
        setup.config.steps = max(setup.config.steps, STEPS_A_PAIR * pairs)


def _table_learner(
    setup: Setup, objective: Objective, units: Units, seed: int
) -> Learner | NaturalActorCritic:
    settings, bounds, policy = setup.config.algorithm, setup.config.policy.box, setup.policy
    # The tail of a total has no Bellman equation in the state alone, so it needs whole returns.
    has_critic = setup.criterion.name == "average" or not setup.criterion.tail
    batched = isinstance(settings, ActorCriticSettings) and settings.update == "batch"
    if not (batched and has_critic):
        return make_learner(setup, objective, units, seed)
    assert isinstance(settings, ActorCriticSettings)
    pair_state = setup.task.simulator.state_of_parameter
    assert isinstance(policy, LinearPolicy) and bounds and pair_state is not None
    actor = timescale_of(settings.actor, [policy.theta], [box(*bounds)], damping=DAMPING)
    multipliers = [multiplier_of(settings.multiplier) for _ in objective.constraints]
    return NaturalActorCritic(policy, pair_state, objective, actor, multipliers, settings.smoothing)


def make_learner(setup: Setup, objective: Objective, units: Units, seed: int) -> Learner:
    config = setup.config
    settings, bounds, network = config.algorithm, config.policy.box, config.uses_network
    assert isinstance(settings, ScoreSettings | PerturbationSettings) and bounds
    assert isinstance(setup.policy, LinearPolicy | PackedNetworkPolicy)
    theta, ppo = setup.policy.theta, isinstance(settings, PpoSettings)
    actor_timescale = partial(timescale_of, settings.actor, [theta], [box(*bounds)])
    multipliers = [multiplier_of(settings.multiplier) for _ in objective.constraints]
    options: dict[str, Any] = {"smoothing": settings.smoothing}

    if isinstance(settings, PerturbationSettings):
        perturbing = perturbation_estimator(settings, setup.sampler, units, seed)
        actor = actor_timescale(damping=DAMPING)
        learner = PerturbationLearner(perturbing, objective, actor, multipliers, **options)
        if isinstance(settings, NewtonSettings):
            hessian = partial(timescale_of, settings.hessian)
            learner.newton = NewtonPreconditioner(theta, bounds, hessian, settings.hessian.floor)
        return learner

    if isinstance(settings, ActorCriticSettings) and settings.update == "per-step":
        assert isinstance(setup.sampler, CompiledSampler)
        schedules = {name: partial(step_size, each) for name, each in settings.timescales().items()}
        return PerStepLearner(
            *(setup.sampler, LinearCritic(setup.task), objective, multipliers, schedules),
            *(bounds, units, seed, settings.batch),
        )

    assert settings.trace is not None
    scoring = ScoreFunctionEstimator(
        setup.sampler,
        _critic(setup, settings),
        gae_lambda=settings.trace,
        units=units,
        pool_rewards=settings.pool_rewards,
        seed=seed,
    )
    trained = [each for each in scoring.critic.parameters() if each.requires_grad]
    critic = timescale_of(settings.critic, trained, betas=STEADY_BETAS if network else ADAM_BETAS)
    if ppo:
        options |= settings.model_dump(include={"clip", "epochs", "minibatches", "exploration"})
        actor = actor_timescale(betas=STEADY_BETAS if network else ADAM_BETAS)
    else:
        actor = actor_timescale(damping=0.0 if network else DAMPING)
    scorer = (PPO if ppo else ActorCritic)(
        scoring, objective, actor, critic, multipliers, **options
    )
    scorer.fixed_batch = settings.batch
    return scorer


def _critic(setup: Setup, settings: ScoreSettings) -> Critic:
    if not setup.config.uses_network:
        return LinearCritic(setup.task)
    epochs, minibatches = settings.critic_passes
    return network_critic(setup.config, setup.task, epochs=epochs, minibatches=minibatches)


def perturbation_estimator(
    settings: PerturbationSettings, sampler: Sampler, units: Units, seed: int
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
            units,
            simulations=len(SIDES[settings.form]) * count,
        )
    return PerturbationEstimator(sampler, settings.name, seed=seed, **options)
