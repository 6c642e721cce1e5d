"""The tables of a run, and the policy.csv written from them."""

from pathlib import Path

from rlrisk.runs.files import write_csv
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.parts import Setup
from rlrisk.runs.tables import Tables


def tables_of(setup: Setup) -> Tables:
    return hooks_of(setup.config.problem).tables(setup)


def write_policy_table(setup: Setup, path: Path) -> None:
    if (listing := tables_of(setup).listing()) is None:
        return
    states = [listing.states[state] for state in listing.pair_state.tolist()]
    first = 0 if setup.criterion.name == "finite-horizon" else 1
    rows = (
        (stage, state, listing.actions[action], prob)[first:]
        for stage, (actions, probs) in enumerate(
            zip(listing.pair_action, listing.probs, strict=True)
        )
        for state, action, prob in zip(states, actions.tolist(), probs.tolist(), strict=True)
    )
    write_csv(path, ("stage", "state", "action", "probability")[first:], rows)
