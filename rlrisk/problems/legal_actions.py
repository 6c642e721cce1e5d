"""What a model's rows mean but do not say: forbidden actions, dead ends and terminal states.

A reward of −∞ forbids an action. A dead end is a state in which every action is forbidden. Its
value is −∞, so an action that can lead there is forbidden too.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rlrisk.arrays import Bools, Ints
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.problems.model import TabularModel
from rlrisk.problems.model_checks import PAYOFFS, Rows, model_of_rows

TO_END = "If the process should end there, let an action stay in the state for 0."


def forbidden_rows(rows: Rows) -> Bools:
    """All the rows of actions that pay −∞, whose probabilities may be anything.

    An outcome that cannot happen forbids nothing, unless the action has no other.
    """
    infinite = np.isneginf(PAYOFFS[rows.payoff_name] * rows.payoff)
    if not infinite.any():
        return infinite
    keys, possible = rows.pair_keys, rows.probability != 0
    decisive = infinite & (possible | ~np.isin(keys, keys[possible]))
    return infinite | np.isin(keys, keys[decisive])


def absorbed_rows(rows: Rows) -> Bools:
    """The rows of states that only lead to themselves for 0: the usual way to write an end."""
    state, _, following = rows.indices.T
    active = (state != following) | np.any([rows.payoff, *rows.costs.values()], axis=0)
    return ~np.isin(state, state[active & (rows.probability != 0)])


def states_of(rows: Rows) -> Bools:
    """Which states have rows."""
    return np.bincount(rows.indices[:, 0], minlength=len(rows.states)) > 0


def legal_model(rows: Rows, blocked: Bools, episodic: bool) -> TabularModel:
    """Build the model without the actions that can lead to a dead end.

    `rows` are those that are not forbidden outright, and `blocked` states have only such.

    The start is the first row's state that keeps an action.
    """
    if episodic and blocked.any() and not _can_end(rows, blocked):
        warn(
            f"{rows.source}: every action is forbidden in {_states(rows, blocked)}. That was taken "
            "to mean terminal, as no episode could end otherwise."
        )
        blocked = np.zeros_like(blocked)
    dead, doomed = _dead_ends(rows, blocked)
    if doomed.all():
        raise RlriskError(
            f"{rows.source}: every action can lead to a dead end, such as "
            f"{_states(rows, blocked)}, where all are forbidden. {TO_END}"
        )
    if doomed.any():
        count = len(np.unique(rows.pair_keys[doomed]))
        warn(
            f"{rows.place(doomed.argmax())}: {rows.pair(int(doomed.argmax()))} can lead to a dead "
            f"end, so it is forbidden{f', like {count - 1:,} more' * (count > 1)}. Every action is "
            f"forbidden in {_states(rows, dead)}. {TO_END}"
        )
    legal = rows.only(~doomed)
    model = model_of_rows(legal.only(~absorbed_rows(legal)) if episodic else legal)
    return replace(model, dead_ends=frozenset(np.flatnonzero(dead).tolist()))


def starting_in(model: TabularModel, state: int) -> TabularModel:
    return replace(model, start=(np.arange(len(model.states)) == state).astype(np.float64))


def _states(rows: Rows, chosen: Bools) -> str:
    names = listing(f"'{rows.states[state]}'" for state in np.flatnonzero(chosen).tolist())
    return f"state{'s' * int(chosen.sum() > 1)} {names}"


def _can_end(rows: Rows, blocked: Bools) -> bool:
    ends = ~blocked
    ends[rows.indices[~absorbed_rows(rows), 0]] = False
    state, _, following = rows.indices[rows.probability != 0].T
    return bool(ends[following[state != following]].any())


def _dead_ends(rows: Rows, blocked: Bools) -> tuple[Bools, Bools]:
    """All the dead ends, and the rows of the actions that can lead to one."""
    if not blocked.any():
        return blocked, np.zeros(len(rows.indices), bool)
    keys, pair = np.unique(rows.pair_keys, return_inverse=True)
    owner: Ints = keys // len(rows.actions)
    remaining = np.bincount(owner, minlength=len(blocked))
    possible = rows.probability != 0
    moves = (rows.indices[possible, 2], pair[possible])
    entering = sparse.csr_array((np.ones(possible.sum()), moves), (len(blocked), len(keys)))
    dead, doomed = blocked.copy(), np.zeros(len(keys), bool)
    pending = np.flatnonzero(dead).tolist()
    while pending:
        end = pending.pop()
        for each in entering.indices[entering.indptr[end] : entering.indptr[end + 1]].tolist():
            if not doomed[each]:
                doomed[each], state = True, owner[each]
                remaining[state] -= 1
                if not remaining[state]:
                    dead[state] = True
                    pending.append(state)
    return dead, doomed[pair]
