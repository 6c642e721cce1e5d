"""States to try an export on: those that the policy visits or, for a table, those that it lists."""

import time
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError, RlriskWarning
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator_env import is_table
from rlrisk.problems.spaces import Spaces
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.runs.exports.layout import Actions, Layout, observation_columns, state_column
from rlrisk.runs.exports.modules import Affine, Network, Table, WithTotal
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.runs.setup import Setup

MOST_STATES, MOST_NUMBERS = 1000, 1_000_000
# Few rows of each step are kept, so that the states reach far into their episodes.
ROWS_A_STEP = 4
MOST_SECONDS = 5.0


class Examples(NamedTuple):
    """The same states as the export takes them, and as `load_policy` does."""

    layout: Layout
    rows: Floats
    states: Sequence[Any]
    stages: Ints
    totals: Floats
    """In the user's sign."""
    legal: Bools
    """[state, head · slot]"""


def examples_for(module: Network | Table | WithTotal | Affine, setup: Setup) -> Examples:
    if isinstance(module, Network):
        return _of_network(setup)
    if isinstance(module, WithTotal):
        return _of_total_table(setup)
    if isinstance(module, Affine):
        return _of_simulator(setup)
    return _of_rule(setup) if isinstance(setup.policy, RulePolicy) else _of_table(setup, module)


def _count(width: int) -> int:
    return int(np.clip(MOST_NUMBERS // width, ROWS_A_STEP, MOST_STATES))


def _length(setup: Setup) -> int:
    """The most steps of a trajectory."""
    return setup.criterion.length() or MOST_STATES


def _some(count: int, width: int) -> Ints:
    """All of so many places, or as many as can be tried."""
    return np.random.default_rng(0).choice(count, min(count, _count(width)), replace=False)


def _past_columns(setup: Setup) -> list[dict[str, Any]]:
    last = setup.criterion.stages - 1 if setup.criterion.staged else None
    return [{"name": "stage", "low": 0, "high": last}, {"name": f"accumulated {setup.quantity}"}]


def _legal_in(setup: Setup, states: Ints) -> Bools:
    model = setup.problem.model
    assert model
    legal = np.zeros((len(states), len(model.actions)), bool)
    for row, state in zip(legal, states, strict=True):
        row[model.pair_action[model.first_pair[state] : model.first_pair[state + 1]]] = True
    return legal


def _of_table(setup: Setup, module: Table) -> Examples:
    tables, (layers, _, width) = tables_of(setup), module.probs.shape
    listing = tables.listing()
    assert listing
    acting = np.unique(listing.pair_state)
    stages, places = np.divmod(_some(layers * len(acting), width), len(acting))
    numbers = acting[places]
    names = [listing.states[number] for number in numbers]
    legal = _legal_in(setup, numbers) if setup.problem.model else np.ones((len(names), width), bool)
    actions = Actions.named(listing.actions, width, shape=[])
    if tables.certain_action(names[0], 0) is not None:
        entries = module.probs.double().flatten(0, 1).numpy()
        shape = [width] * (width > 1)
        actions = Actions("certain", shape, "float32", entries.min(0), entries.max(0))
    columns = [state_column(listing.states), *_past_columns(setup)[: layers > 1]]
    rows = np.c_[numbers, stages][:, : len(columns)]
    return Examples(Layout(columns, actions), rows, names, stages, np.zeros(len(rows)), legal)


def _of_rule(setup: Setup) -> Examples:
    """A rule's table on an environment may leave out the states that it never reaches."""
    rule = setup.policy
    assert isinstance(rule, RulePolicy)
    spaces, covered = rule.spaces, np.argwhere(rule.table.numpy().any(2))
    stages, numbers = covered[_some(len(covered), spaces.slots)].T
    columns = [*observation_columns(spaces), *_past_columns(setup)[: len(rule.table) > 1]]
    rows = np.c_[spaces.starts[0] + numbers, stages][:, : len(columns)]
    return Examples(
        layout=Layout(columns, Actions.of_spaces(spaces)),
        rows=rows,
        states=_observations(spaces, rows),
        stages=stages,
        totals=np.zeros(len(rows)),
        legal=np.ones((len(rows), spaces.slots), bool),
    )


def _of_total_table(setup: Setup) -> Examples:
    model, policy = setup.problem.model, setup.policy
    assert model and isinstance(policy, TotalPolicy)
    places = _some(len(policy.table.totals), len(model.actions))
    stages, numbers = (each[places] for each in policy.table.places())
    totals = model.sign * policy.table.totals[places]
    actions = Actions.named(model.actions, len(model.actions), shape=[])
    return Examples(
        layout=Layout([state_column(model.states), *_past_columns(setup)], actions),
        rows=np.c_[numbers, stages, totals],
        states=[model.states[number] for number in numbers],
        stages=stages,
        totals=totals,
        legal=_legal_in(setup, numbers),
    )


def _of_simulator(setup: Setup) -> Examples:
    problem, sampler, spaces = setup.problem, setup.sampler, setup.task.environment.spaces
    assert isinstance(problem, Problem)
    states, visited = sampler.start_states(ROWS_A_STEP, seed=0), []
    for step in range(min(_count(len(spaces.levels)) // ROWS_A_STEP, _length(setup))):
        visited.append(states.copy())
        theta, seeds = setup.policy.theta_array[None], np.array([step])
        sampler.totals(theta, seeds, len(states), step_weights=np.ones(1), states=states)
    rows = np.concatenate(visited)
    actions = Actions.named(problem.action_names(rows[0]), spaces.slots, spaces.action["shape"])
    return Examples(
        layout=Layout(observation_columns(spaces), actions),
        rows=rows,
        states=list(rows),
        stages=np.arange(len(rows)) // ROWS_A_STEP,
        totals=np.zeros(len(rows)),
        legal=np.tile(spaces.existing, (len(rows), 1)),
    )


def _of_network(setup: Setup) -> Examples:
    problem, policy = setup.problem, setup.policy
    assert isinstance(policy, NetworkPolicy)
    # Stepping notes any mask that it meets, which the saved policy may never have.
    spaces, masked = policy.spaces, bool(policy.masked or not policy.legal.all())
    try:
        seen, stages, legal = _visited(setup)
    except Exception:  # The user's environment may raise anything, and an export does not need it.
        if isinstance(problem, Problem):
            raise
        seen, stages, legal = _like_those_of_training(setup, policy)
    rows, totals = seen[:, :-2], problem.sign * seen[:, -1]
    columns, actions = observation_columns(spaces), Actions.of_spaces(spaces)
    if isinstance(problem, Problem):
        masked |= bool((legal != spaces.existing).any())
        states = [_as_users_give_it(problem, row) for row in rows]
        actions = Actions.named(_action_names(problem, rows), spaces.slots, actions.shape)
        columns[:1] = [state_column(problem.model.states)] if problem.model else columns[:1]
    else:
        states = _observations(spaces, rows)
    if extras := policy.encoder.extras:
        columns += _past_columns(setup)[: max(extras) + 1 - len(columns)]
    return Examples(
        layout=Layout(columns, actions, masked),
        rows=np.c_[rows, stages, totals][:, : len(columns)],
        states=states,
        stages=stages,
        totals=totals,
        legal=legal if masked else np.tile(spaces.existing, (len(rows), 1)),
    )


def _visited(setup: Setup) -> tuple[Floats, Ints, Bools]:
    """Step the policy for a short while. Gives raw rows, the stages and the masks."""
    sampler = setup.sampler
    assert isinstance(sampler, NetworkSampler)
    spaces, parts = sampler.policy.spaces, []
    wanted = _count(len(spaces.levels) + len(spaces.existing))
    theta, seeds = sampler.policy.theta_array[None], np.zeros(1, np.int64)
    # Training has given any warning about the environment.
    with (
        warnings.catch_warnings(action="ignore", category=RlriskWarning),
        closing(sampler.stepper.copies),
    ):
        deadline = time.monotonic() + MOST_SECONDS
        for steps, _ in sampler.stepper.run(theta, seeds, 2**40, _length(setup)):
            kept = slice(ROWS_A_STEP)
            parts.append((steps.seen.raw_rows()[kept], steps.time[kept], steps.seen.masks[kept]))
            if len(parts) * ROWS_A_STEP >= wanted or time.monotonic() > deadline:
                break
    seen, stages, masks = map(np.concatenate, zip(*parts, strict=True))
    return seen, stages, masks


def _like_those_of_training(setup: Setup, policy: NetworkPolicy) -> tuple[Floats, Ints, Bools]:
    """Stand in for `_visited` with rows that have the moments in the policy's normaliser."""
    spaces, encoder, random = policy.spaces, policy.encoder, np.random.default_rng(0)
    count = _count(len(spaces.levels) + len(spaces.existing))
    seen = np.zeros((count, len(spaces.levels) + 2))
    seen[:, :-2] = spaces.starts + random.integers(
        np.maximum(spaces.levels, 1), size=seen[:, :-2].shape
    )
    shift, std = encoder.moments.shift.numpy(), encoder.moments.variance.sqrt().numpy()
    seen[:, encoder.reals.numpy()] = random.normal(shift, std, (count, len(shift)))
    stages = random.integers(setup.criterion.stages, size=count)
    return seen, stages, np.tile(spaces.existing, (count, 1))


def _observations(spaces: Spaces, rows: Floats) -> list[Any]:
    """Undo `Spaces.flatten`. A dict stands for a tuple too, since both are only indexed."""
    ends = np.cumsum([part[-1] for part in spaces.parts])
    observations = []
    for row in rows:
        whole: dict[Any, Any] = {}
        for (*keys, _), values in zip(spaces.parts, np.split(row, ends), strict=False):
            *parents, last = ["observation", *keys]
            branch = whole
            for key in parents:
                branch = branch.setdefault(key, {})
            branch[last] = values
        observations.append(whole["observation"])
    return observations


def _as_users_give_it(problem: Problem, row: Floats) -> Any:
    """A state's name, or its numbers, or the first of those where that alone names it."""
    if problem.model:
        return problem.model.states[int(row[0])]
    with suppress(RlriskError):
        problem.encode_state(row)
        return row
    return int(row[0])


def _action_names(problem: Problem, rows: Floats) -> Sequence[str] | None:
    """None where a number stands for different actions in different states."""
    if problem.model and is_table(problem):
        return problem.model.actions
    each_states = {tuple(problem.action_names(row)) for row in rows}
    longest = max(each_states, key=len)
    return longest if all(names == longest[: len(names)] for names in each_states) else None
