"""The parts of rlrisk, for loops, objectives, methods and problems of your own.

They take plain arguments and no config. docs/toolkit.md shows how they fit together.
"""

from rlrisk.algorithms.actor_critic import ActorCritic
from rlrisk.algorithms.method import Method
from rlrisk.algorithms.perturbation import PerturbationLearner
from rlrisk.algorithms.ppo import PPO
from rlrisk.algorithms.sac import SAC
from rlrisk.estimators.score_function import ScoreFunctionEstimator
from rlrisk.estimators.simultaneous import PerturbationEstimator
from rlrisk.estimators.utility import UtilityEstimator
from rlrisk.models.critic import LinearCritic
from rlrisk.models.network_critic import NetworkCritic
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.twin_critic import TwinCritic
from rlrisk.objectives.objectives import Constraint, Objective
from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.timescale import Timescale
from rlrisk.runs.own_domain import Domain
from rlrisk.runs.tasks import make_sampler, make_task
from rlrisk.training.trainer import Trainer

__all__ = [
    "PPO",
    "SAC",
    "ActorCritic",
    "Constraint",
    "Domain",
    "LinearCritic",
    "LinearPolicy",
    "Method",
    "Multiplier",
    "NetworkCritic",
    "NetworkPolicy",
    "Objective",
    "PerturbationEstimator",
    "PerturbationLearner",
    "ScoreFunctionEstimator",
    "Timescale",
    "Trainer",
    "TwinCritic",
    "UtilityEstimator",
    "make_sampler",
    "make_task",
]
