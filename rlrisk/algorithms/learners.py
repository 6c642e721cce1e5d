"""From settings to a learner."""

from rlrisk.algorithms.learner import GradientLearner, Learner
from rlrisk.algorithms.per_step import PerStepLearner
from rlrisk.algorithms.ppo import ProximalLearner
from rlrisk.config.algorithms import (
    ActorCriticSettings,
    PerturbationSettings,
    PpoSettings,
    ScoreSettings,
)
from rlrisk.config.schema import Config
from rlrisk.estimators.estimate import Units
from rlrisk.estimators.score_function import ScoreFunctionEstimator
from rlrisk.estimators.simultaneous import PerturbationEstimator
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.lagrangian import Lagrangian
from rlrisk.optim.timescale import ADAM_BETAS, STEADY_BETAS
from rlrisk.rollouts.sampler import Sampler
from rlrisk.rollouts.source import Source


def make_learner(
    config: Config, sampler: Source, objective: Objective, units: Units, seed: int
) -> Learner:
    settings, bounds = config.algorithm, config.policy.box
    assert bounds and isinstance(settings, ScoreSettings | PerturbationSettings)
    lagrangian = Lagrangian(settings.multiplier, objective.limits)
    if isinstance(settings, PerturbationSettings):
        perturbing = PerturbationEstimator(sampler, settings, units, seed)
        return GradientLearner(sampler.policy, perturbing, lagrangian, settings, bounds)
    if isinstance(settings, ActorCriticSettings) and settings.update == "per-step":
        assert isinstance(sampler, Sampler)
        return PerStepLearner(sampler, lagrangian, settings, bounds, units, seed)
    scoring = ScoreFunctionEstimator(sampler, settings, units, seed)
    if isinstance(settings, PpoSettings) or config.uses_network:
        steady = isinstance(settings, PpoSettings) and config.uses_network
        betas = STEADY_BETAS if steady else ADAM_BETAS
        return ProximalLearner(sampler.policy, scoring, lagrangian, settings, bounds, betas)
    return GradientLearner(sampler.policy, scoring, lagrangian, settings, bounds)
