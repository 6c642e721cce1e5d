"""From settings to the method `model-based`, and the defaults that wait for the problem's size."""

from dataclasses import replace

from rlrisk.algorithms.method import Method
from rlrisk.config.defaults import resolve_defaults
from rlrisk.config.loading import Given
from rlrisk.errors import RlriskError
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.table_network import can_hold_table
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.runs.setup import Setup
from rlrisk.settings.algorithms import PpoSettings
from rlrisk.settings.environments import GymnasiumSettings
from rlrisk.settings.model_based import ModelBasedSettings, refusal

STEPS_A_PAIR = 5000
# With fewer steps than these, in all and for each pair, only a network's guesses can help.
FEWEST_STEPS, FEWEST_A_PAIR = 20_000, 100


def complete_defaults(setup: Setup, given: Given) -> None:
    """Give a large table more steps, and `model-based` to an environment that is a table.

    Neither is known when the config's defaults are set.
    """
    config = setup.config
    if config.problem.is_environment:
        settings = ModelBasedSettings.with_keys(given.data["algorithm"])
        if settings and not given.names_algorithm and _is_worth_a_table(setup):
            config.algorithm = config.algorithm if settings.conflict(config.traits) else settings
    elif isinstance(config.algorithm, ModelBasedSettings) and given.data.get("steps") is None:
        pairs = setup.task.simulator.policy_shape[0]
        config.steps = max(config.steps or 0, STEPS_A_PAIR * pairs)


def _is_worth_a_table(setup: Setup) -> bool:
    """One observation tells no states apart, and a table needs some samples of every pair."""
    if _obstacle(setup) or setup.config.risk_limits:
        return False
    assert isinstance(setup.policy, NetworkPolicy) and setup.config.steps
    states, actions = setup.policy.spaces.levels[0], setup.policy.spaces.slots
    return states > 1 and setup.config.steps >= max(FEWEST_STEPS, FEWEST_A_PAIR * states * actions)


def _obstacle(setup: Setup) -> str | None:
    """Why the environment cannot be treated as a table, and the cure."""
    problem, policy = setup.config.problem, setup.policy
    is_listed = isinstance(policy, NetworkPolicy) and policy.spaces.listed
    if not (isinstance(problem, GymnasiumSettings) and is_listed):
        return refusal("needs a table, or a Gymnasium environment with Discrete spaces", "Use ppo")
    if not problem.pool:
        return refusal("pools its samples", "Remove problem.pool, or use ppo")
    if not (isinstance(policy, NetworkPolicy) and can_hold_table(policy)):
        return refusal(
            "needs a built-in network with a unit for each action in every layer",
            "Remove `policy`, or use ppo",
        )
    if getattr(setup.sampler, "in_lockstep", False):
        return refusal("resets single copies at will, which a VectorEnv does not allow", "Use ppo")
    return None


def model_based_method(setup: Setup) -> Method:
    # These load the exact solver, which most runs never need.
    from rlrisk.tabular.model_based.method import Budget, ModelBased
    from rlrisk.tabular.model_based.on_environments import CheckedModelBased
    from rlrisk.tabular.model_based.pool import SimulatorPool

    config, settings, sampler = setup.config, setup.config.algorithm, setup.sampler
    assert isinstance(settings, ModelBasedSettings) and config.steps
    budget = Budget(
        steps=config.steps,
        searches=settings.trials,
        starts=max(settings.scouts, 1),
        refining=settings.check,
    )
    if not config.problem.is_environment:
        pool = SimulatorPool(setup.task.simulator, setup.criterion.horizon)
        return ModelBased(sampler, pool, setup.goal, budget, seed=config.seed)
    if obstacle := _obstacle(setup):
        raise RlriskError(obstacle)
    assert isinstance(sampler, NetworkSampler)
    return CheckedModelBased(
        sampler,
        setup.goal,
        budget,
        seed=config.seed,
        make_learner=lambda steps: _default_ppo(setup, steps),
        keep_start=bool(config.start_from),
    )


def _default_ppo(setup: Setup, steps: int) -> Method:
    from rlrisk.runs.learners import make_trainer

    config = setup.config.model_copy(update={"algorithm": PpoSettings(), "steps": steps})
    resolve_defaults(config)
    return make_trainer(replace(setup, config=config))
