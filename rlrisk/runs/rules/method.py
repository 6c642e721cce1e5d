"""`fixed` as a method: it sets the policy to the user's rule, and learns nothing."""

from typing import Any

import numpy as np

from rlrisk.algorithms.method import StepFreeMethod
from rlrisk.arrays import Bools
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, warn
from rlrisk.models.policy import LinearPolicy
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import states_in_play
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.runs.rules.sampling import function_of, needs_history
from rlrisk.runs.rules.tabulating import (
    Choices,
    RuleTable,
    check_repeats,
    observations_for,
    remembers,
    table_of_file,
    table_of_function,
)
from rlrisk.runs.setup import Setup, set_up
from rlrisk.settings.fixed import STEPS, FixedSettings
from rlrisk.settings.policies import LinearSettings
from rlrisk.settings.references import pinned

TRIAL_STEPS = 200


class Fixed(StepFreeMethod):
    """The rule is read and tried at once, so that a refusal leaves no run directory."""

    def __init__(self, setup: Setup) -> None:
        follow_rule(setup)


def rule_run(config: Config, rule: Any) -> tuple[Setup, dict[str, Any]]:
    """Make a rule's parts and checkpoint, with another run's problem, criterion and goal."""
    policy = LinearSettings(initial=0.0, box=config.policy.box)
    changes = {
        "algorithm": FixedSettings(rule=pinned(rule, config.code)),
        "policy": policy,
        "steps": STEPS,
    }
    setup = set_up(config.model_copy(update=changes | {"start_from": None, "device": "cpu"}))
    follow_rule(setup)
    return setup, {"finished": True, "steps": 0, "train_seconds": 0.0}


def follow_rule(setup: Setup) -> None:
    """Set the policy to the config's rule, as a table if the states can be listed."""
    policy, config = setup.policy, setup.config
    if isinstance(policy, LinearPolicy):
        _set_table(setup, policy)
        return
    assert isinstance(policy, RulePolicy)
    function = policy.function
    if function and getattr(tables_of(setup), "estimated", None):
        raise RlriskError(
            f"{function.source} depends on earlier steps, through its arguments or a memory that "
            "it keeps, and a log can judge only a rule of the state. Put what it remembers into "
            "the log's states, or judge it on a simulator."
        )
    if policy.table.numel() and not (
        needs_history(config) or (function and ("mask" in function.extras or policy.remembers()))
    ):
        states = policy.spaces.starts[0] + np.arange(len(policy.legal), dtype=np.float64)
        observations = function and policy.observations(states[:, None])
        policy.set_rule_table(_table(config, policy.choices, observations))
    elif not function:
        raise RlriskError(
            f"A rule in a file needs listed states and actions, and {config.problem.name} has "
            "none here. Write the rule as a function, and give it as module:function."
        )
    measure(setup.sampler, policy.theta_array, TRIAL_STEPS, 0, tail=0.5, longest=TRIAL_STEPS)


def _table(config: Config, choices: Choices, observations: Any = None) -> RuleTable:
    assert isinstance(config.algorithm, FixedSettings)
    if not (function := function_of(config)):
        return table_of_file(config.algorithm.rule, choices)
    observations = observations or observations_for(function, choices)
    if remembers(function, choices, observations):
        raise RlriskError(
            f"{function.source} keeps a memory from call to call, and {config.problem.name} takes "
            "only a rule of the state here. Remove what it stores."
        )
    check_repeats(function, choices, observations)
    return table_of_function(function, choices, observations)


def _set_table(setup: Setup, policy: LinearPolicy) -> None:
    """Refuse a gap that the rule can reach. Any other is filled with the uniform policy."""
    listing, criterion, model = tables_of(setup).listing(), setup.criterion, setup.problem.model
    assert listing
    horizon = criterion.fixed_horizon
    choices = Choices(*listing[:3], listing.pair_action[0], horizon)
    table = _table(setup.config, choices)
    probs = np.broadcast_to(table.probs, listing.probs.shape)
    sums = [np.bincount(choices.pair_state, row, len(choices.states)) for row in probs]
    gaps = (np.stack(sums) == 0) & (np.diff(choices.first_pair) > 0)
    reached = _reached(model, probs > 0, horizon) if model else np.ones_like(gaps)
    if len(found := np.argwhere(gaps & reached)):
        others = len(set(found[:, 1])) - 1
        raise RlriskError(
            f"{table.gap(choices, *found[0].tolist())}. Give a legal action for every state that "
            f"the rule can reach{f'; {others:,} more lack one' * (others > 0)}."
        )
    if model and len(found := np.argwhere(gaps & states_in_play(model))):
        warn(
            f"{table.gap(choices, *found[0].tolist())}. The rule never gets there from the start, "
            "so its statistics hold. Wherever it has no action, the saved policy picks at random."
        )
    policy.set_table(np.where(gaps[:, choices.pair_state], listing.probs, probs))


def _reached(model: TabularModel, taken: Bools, horizon: int) -> Bools:
    """[stage, state], from the start, by the pairs that are `taken` at each stage."""
    if not horizon:
        return states_in_play(model, taken[0, model.outcome_pair])[None]
    reached = [model.start > 0]
    for pairs in taken[:-1]:
        reached.append(model.transitions.T @ (pairs & reached[-1][model.pair_state]) > 0)
    return np.stack(reached)
