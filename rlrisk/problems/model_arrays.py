"""Models as arrays. With S states, A actions and L legal pairs, the names tell the layout:

pymdptoolbox        P (A, S, S)                          R (S, A), (S,) or (A, S, S)
QuantEcon           Q (S, A, S)                          R (S, A)
QuantEcon's pairs   Q (L, S), s_indices, a_indices (L,)  R (L,)
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.problems.legal_actions import (
    absorbed_rows,
    forbidden_rows,
    legal_model,
    starting_in,
    states_of,
)
from rlrisk.problems.model import TabularModel
from rlrisk.problems.model_checks import Rows, check_counts, check_rows, checked_model, named_costs
from rlrisk.readers.array_files import (
    SPARSE_PARTS,
    Arrays,
    Sparse,
    dense_or_sparse,
    whole_numbers,
)
from rlrisk.text import normal_name

PAIR_INDICES = ("s_indices", "a_indices")


class Layout(NamedTuple):
    states: int
    actions: int
    indices: Ints
    probability: Floats
    places: Mapping[tuple[int, ...], Ints]
    """For each shape that rewards may have, the coordinates of each row's reward."""
    pairs: Ints | None = None
    """The state and action of each row of Q, if they are listed."""
    state_axis: int = 0


def model_of_arrays(arrays: Arrays, source: str, episodic: bool, early: bool) -> TabularModel:
    """Build a model from named arrays.

    An `early` run was trained by a release that took dead ends for terminal states.
    """
    names = list(dict.fromkeys(_whole_name(key, arrays) for key in arrays))
    if ("P" in names) == ("Q" in names) or "R" not in names:
        raise RlriskError(
            f"{source} has the arrays {listing(names) or '(none)'}. Name them P and R as in "
            "pymdptoolbox, or Q and R as in QuantEcon."
        )
    listed = "Q" in names and any(name in names for name in PAIR_INDICES)
    layout = _listed_pairs(arrays, source) if listed else _all_pairs(arrays, "P" in names, source)
    named = named_costs(names, source)
    known = {"P", "Q", "R", "states", "actions", *PAIR_INDICES * listed, *named.values()}
    if unused := [name for name in names if name not in known]:
        cure = " The discount factor is criterion.gamma." * bool({"beta", "discount"} & {*unused})
        warn(f"{source}: {listing(unused)} went unused.{cure}")
    rows = Rows(
        source=source,
        states=_labels(arrays, "states", layout.states, source),
        actions=_labels(arrays, "actions", layout.actions, source),
        indices=layout.indices,
        probability=layout.probability,
        payoff_name="reward",
        payoff=_of_rows(arrays, "R", layout, source),
        costs={name: _of_rows(arrays, key, layout, source) for name, key in named.items()},
    )
    rewards = dense_or_sparse(arrays, "R", source)
    _check_no_reward_is_lost(rows, layout, rewards)
    # In the order of the states, so that the first one starts.
    rows = rows.picked(rows.indices[:, 0].argsort(kind="stable"))
    allowed = rows.only(~forbidden_rows(rows))
    blocked = (states_of(rows) | _all_forbidden(layout, rewards)) & ~states_of(allowed)
    acting = allowed.only(~absorbed_rows(allowed)) if episodic else allowed
    if early:
        return checked_model(acting)
    check_rows(acting)
    model = legal_model(allowed, blocked, episodic)
    # A dead end that nothing leads to only pads the arrays, as when states count from 1.
    entered = np.isin(np.arange(layout.states), allowed.indices[:, 2])
    first = int((states_of(acting) | (blocked & entered)).argmax())
    return starting_in(model, first) if first in model.dead_ends else model


def _whole_name(key: str, arrays: Arrays) -> str:
    name, _, part = key.rpartition("_")
    return name if part in SPARSE_PARTS and (len(name) == 1 or f"{name}_coords" in arrays) else key


def _entries(array: Floats | Sparse) -> Sparse:
    if isinstance(array, Sparse):
        return Sparse(array.data[array.data != 0], array.coords[:, array.data != 0], array.shape)
    return Sparse(array[array != 0], np.array(array.nonzero()), array.shape)


def _all_pairs(arrays: Arrays, action_first: bool, source: str) -> Layout:
    name, axes = ("P", "actions, states") if action_first else ("Q", "states, actions")
    array = dense_or_sparse(arrays, name, source)
    shape = array.shape
    if len(shape) != 3 or shape[action_first] != shape[2] or 0 in shape:
        other = (
            "If states come first, name it Q."
            if action_first
            else "If actions come first, name it P; if it lists pairs, add s_indices and a_indices."
        )
        raise RlriskError(f"{source}: {name} has shape {shape}, not ({axes}, states). {other}")
    states, actions = shape[2], shape[not action_first]
    check_counts(source, states, actions)
    probability, coords, _ = _entries(array)
    indices = coords[[1, 0, 2]] if action_first else coords
    places = {(states, actions): indices[:2], (states,): indices[:1], shape: coords}
    return Layout(states, actions, indices.T, probability, places, None, int(action_first))


def _listed_pairs(arrays: Arrays, source: str) -> Layout:
    array = dense_or_sparse(arrays, "Q", source)
    shapes = {arrays[name].shape if name in arrays else None for name in PAIR_INDICES}
    if len(array.shape) != 2 or shapes != {array.shape[:1]} or 0 in array.shape:
        raise RlriskError(
            f"{source}: Q has shape {array.shape}. Make it (pairs, states), and give s_indices and "
            "a_indices one entry for each of its rows."
        )
    pairs = np.stack([whole_numbers(arrays, name, source) for name in PAIR_INDICES])
    states, actions = array.shape[1], int(pairs[1].max()) + 1
    if pairs[0].max() >= states:
        raise RlriskError(
            f"{source}: s_indices reaches {pairs[0].max()}, and Q has {states} columns. "
            "Count states from 0."
        )
    check_counts(source, states, 1)
    if actions > max(array.shape[0], states, 100_000):
        raise RlriskError(f"{source}: a_indices reaches {actions - 1:,}. Count actions from 0.")
    keys, counts = np.unique(pairs[0] * actions + pairs[1], return_counts=True)
    if counts.max() > 1:
        state, action = divmod(keys[counts.argmax()], actions)
        raise RlriskError(f"{source}: state {state}, action {action} is listed twice. Keep one.")
    probability, coords, shape = _entries(array)
    indices = np.vstack([pairs[:, coords[0]], coords[1]]).T
    places = {shape[:1]: coords[:1], shape: coords}
    return Layout(states, actions, indices, probability, places, pairs)


def _of_rows(arrays: Arrays, name: str, layout: Layout, source: str) -> Floats:
    array = dense_or_sparse(arrays, name, source)
    if array.shape not in layout.places:
        shapes = " or ".join(map(str, layout.places))
        raise RlriskError(f"{source}: {name} has shape {array.shape}. Make it {shapes}.")
    wanted = layout.places[array.shape]
    if not isinstance(array, Sparse):
        return array[tuple(wanted)]
    flat = np.ravel_multi_index(tuple(np.hstack([wanted, array.coords])), array.shape)
    _, entry = np.unique(flat, return_inverse=True)
    rows = wanted.shape[1]
    return np.bincount(entry[rows:], array.data, len(flat))[entry[:rows]].astype(np.float64)


def _labels(arrays: Arrays, name: str, count: int, source: str) -> list[str]:
    if name not in arrays:
        return [str(number) for number in range(count)]
    if arrays[name].shape != (count,) or arrays[name].dtype.kind not in "iufU":
        raise RlriskError(f"{source}: {name} must be a list of {count} names. Mend or remove it.")
    labels = [normal_name(str(label)) for label in arrays[name]]
    label, times = Counter(labels).most_common(1)[0]
    if times > 1 or "" in labels:
        fault = f"'{label}' twice" if times > 1 else "an empty name"
        raise RlriskError(f"{source}: {name} has {fault}. Give each its own name.")
    return labels


def _all_forbidden(layout: Layout, rewards: Floats | Sparse) -> Bools:
    """The states whose rewards are all −∞, which need no probabilities."""
    values, coords, shape = _entries(rewards)
    coords = coords[:, values == -math.inf]
    if layout.pairs is None:
        state = coords[layout.state_axis if len(shape) == 3 else 0]
        entries = np.full(layout.states, math.prod(shape) // layout.states)
    else:
        state = layout.pairs[0, coords[0]]
        entries = np.bincount(layout.pairs[0], minlength=layout.states) * math.prod(shape[1:])
    return (np.bincount(state, minlength=layout.states) >= entries) & (entries > 0)


def _check_no_reward_is_lost(rows: Rows, layout: Layout, rewards: Floats | Sparse) -> None:
    """Refuse a reward for an action that has no transitions.

    Probabilities that are all 0 mark an illegal action, unless it is meant to pay something.
    """
    if len(rewards.shape) > (2 if layout.pairs is None else 1):
        return
    values, coords, _ = _entries(rewards)
    coords = coords[:, values != -math.inf]
    coords = coords if layout.pairs is None else layout.pairs[:, coords[0]]
    sizes = (layout.states, layout.actions)[: len(coords)]
    paid = np.ravel_multi_index(tuple(coords), sizes)
    moving = np.ravel_multi_index(tuple(layout.indices.T[: len(coords)]), sizes)
    if len(lost := coords.T[~np.isin(paid, moving)]):
        action = f", action '{rows.actions[lost[0, 1]]}'" if len(coords) > 1 else ""
        raise RlriskError(
            f"{rows.source}: state '{rows.states[lost[0, 0]]}'{action} has a reward, but its "
            "probabilities sum to 0. Make them sum to 1, or the reward -inf if it is illegal."
        )
