"""The tables of a run, and the policy.csv and the lookup that are written from them."""

from pathlib import Path

import numpy as np

from rlrisk.errors import warn
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.models.total_table import TotalTable
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.files import write_csv
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.lookup import write_lookup
from rlrisk.runs.parts import Setup
from rlrisk.runs.tables import Tables
from rlrisk.tabular.exact.moments import policy_table

# A table that sees the total is written in full up to the first, and at all up to the second.
FULL_LINES, MOST_LINES = 200_000, 1_000_000


def tables_of(setup: Setup) -> Tables:
    return hooks_of(setup.config.problem).tables(setup)


def write_policy_table(setup: Setup, path: Path) -> None:
    if isinstance(setup.policy, TotalPolicy):
        _write_total_table(setup, setup.policy.table, path)
        return
    if (listing := tables_of(setup).listing()) is None:
        return
    states = [listing.states[state] for state in listing.pair_state.tolist()]
    first = 0 if setup.criterion.staged else 1
    rows = (
        (stage, state, listing.actions[action], prob)[first:]
        for stage, (actions, probs) in enumerate(
            zip(listing.pair_action, listing.probs, strict=True)
        )
        for state, action, prob in zip(states, actions.tolist(), probs.tolist(), strict=True)
    )
    write_csv(path, ("stage", "state", "action", "probability")[first:], rows)


def write_table_lookup(setup: Setup, directory: RunDirectory) -> None:
    """Write the lookup, if the policy is a table on a model and its domain answers as usual."""
    model, policy, problem = setup.problem.model, setup.policy, setup.config.problem
    if not model or setup.doubts or type(tables_of(setup)) is not Tables:
        return
    if isinstance(policy, TotalPolicy):
        arrays = {key: getattr(policy.table, key) for key in ("first_row", "totals", "probs")}
    elif isinstance(policy, LinearPolicy):
        arrays = {"probs": policy_table(model, policy).detach().numpy()}
    else:
        return
    facts = {
        "problem": problem.name,
        "copy": problem.copy_names.get("path"),
        "criterion": {key: getattr(setup.criterion, key) for key in ("name", "gamma", "horizon")},
        "dead_ends": sorted(map(int, model.dead_ends)),
        **{key: getattr(model, key) for key in ("source", "sign", "states", "actions")},
    }
    files = (directory.config_file.name, directory.checkpoint_file.name)
    pairs = {"first_pair": model.first_pair, "pair_action": model.pair_action}
    write_lookup(directory.path, (*files, *problem.copy_names.values()), facts, **pairs, **arrays)


def _write_total_table(setup: Setup, table: TotalTable, path: Path) -> None:
    """Write a line for each row and legal action. A long table drops those that say nothing."""
    model = setup.problem.model
    assert model
    if np.diff(table.first_row) @ np.tile(model.action_counts, table.layers) <= FULL_LINES:
        written = np.arange(table.probs.shape[1]) < model.action_counts[table.places()[1], None]
    else:
        table = table.thinned()
        written = table.probs > 0
    if (lines := int(written.sum())) > MOST_LINES:
        warn(
            f"{path.name} is not written, since it would have {lines:,} lines. "
            "Use rlrisk.load_policy, or export the policy."
        )
        return
    row, choice = written.nonzero()
    layer, state = (each[row] for each in table.places())
    # Adding 0 turns a cost of -0 into 0.
    totals = model.sign * table.totals[row] + 0.0
    order = np.lexsort((totals, state, layer))
    columns = {
        "stage": layer,
        "state": np.array(model.states, object)[state],
        "accumulated": totals,
        "action": np.array(model.actions, object)[
            model.pair_action[model.first_pair[state] + choice]
        ],
        "probability": table.probs[row, choice],
    }
    if table.layers == 1 and not setup.criterion.staged:
        del columns["stage"]
    rows = zip(*(column[order].tolist() for column in columns.values()), strict=True)
    write_csv(path, tuple(columns), rows)
