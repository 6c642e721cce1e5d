"""Which states lead to which, and the refusal of models that do not fit their criterion."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rlrisk.arrays import Bools, Ints
from rlrisk.compiled.kernel import BOOLS, INTS, VOID, kernel
from rlrisk.errors import RlriskError, suggestion
from rlrisk.problems.model import TabularModel


def _moves(model: TabularModel, used: Bools | None) -> tuple[Ints, Ints]:
    """Each state's first move, and each move's end."""
    first = model.first_outcome[model.first_pair]
    if used is None:
        return first, model.next_state
    return np.concatenate(([0], np.cumsum(used)))[first], model.next_state[used]


def state_graph(model: TabularModel, used: Bools | None = None) -> sparse.csr_array:
    """The possible moves, over all outcomes or the `used` ones. One may be listed twice."""
    first, ends = _moves(model, used)
    rows = (np.ones(len(ends)), ends.astype(np.int32), first.astype(np.int32))
    return sparse.csr_array(rows, shape=(len(model.states),) * 2)


@kernel(VOID(INTS, INTS, BOOLS, INTS))
def _search(first: Ints, ends: Ints, found: Bools, queue: Ints) -> None:
    """Breadth first. Unlike SciPy's it takes many sources, and stops once all states are found."""
    done = count = 0
    for state in range(len(found)):
        queue[count] = state
        count += found[state]
    while done < count < len(found):
        for end in ends[first[queue[done]] : first[queue[done] + 1]]:
            queue[count] = end
            count += not found[end]
            found[end] = True
        done += 1


def _reached(first: Ints, ends: Ints, sources: Bools) -> Bools:
    found, queue = sources.copy(), np.empty(len(sources) + 1, np.int64)
    _search(*(np.ascontiguousarray(each, np.int64) for each in (first, ends)), found, queue)
    return found


def reachable(graph: sparse.csr_array, sources: Bools) -> Bools:
    return _reached(graph.indptr, graph.indices, sources)


def states_in_play(model: TabularModel, used: Bools | None = None) -> Bools:
    """Those that can be reached from the start, by any outcomes or by the `used` ones."""
    return _reached(*_moves(model, used), model.start > 0)


def closed_classes(graph: sparse.csr_array) -> Ints:
    """The number of each state's closed class, or -1 if the state can be left for good."""
    # SciPy's search for components can go round for ever on a repeated move.
    graph.sum_duplicates()
    count, component = csgraph.connected_components(graph, connection="strong")
    origin, is_left = component.repeat(np.diff(graph.indptr)), np.zeros(count, bool)
    is_left[origin[origin != component[graph.indices]]] = True
    return np.where(is_left[component], -1, component)


def check_start(model: TabularModel) -> None:
    if (first := int(model.start.argmax())) in model.dead_ends:
        raise RlriskError(
            f"{model.source}: the start, state '{model.states[first]}', is a dead end: each action "
            "there is forbidden, or can lead to a state where all are. Set problem.start, or "
            "allow an action."
        )


def check_fits_criterion(model: TabularModel, criterion: str) -> None:
    if criterion == "episodic":
        _check_episodes_end(model, state_graph(model), states_in_play(model))
    elif criterion == "average":
        _check_one_long_run(model, state_graph(model), states_in_play(model))


def _check_episodes_end(model: TabularModel, graph: sparse.csr_array, in_play: Bools) -> None:
    can_end = reachable(graph.T.tocsr(), model.terminal)
    if len(endless := np.flatnonzero(in_play & ~can_end)):
        # The state to blame is one where the process stays, not one on the way there.
        stuck = endless[closed_classes(graph)[endless] >= 0][0]
        raise RlriskError(
            f"{model.source}: no episode can end once in state '{model.states[stuck]}'. Give it a "
            "way to a terminal state (one with no rows, or that only leads to itself for 0), or "
            "use another criterion."
        )


def _check_one_long_run(model: TabularModel, graph: sparse.csr_array, in_play: Bools) -> None:
    if len(ends := np.flatnonzero(in_play & model.terminal)):
        name = model.states[ends[0]]
        acting = (state for state, end in zip(model.states, model.terminal, strict=True) if not end)
        raise RlriskError(
            f"{model.source}: state '{name}' has no rows, so the process ends there and has no "
            f"long-run average. Add its rows, use criterion episodic, or mend a typo. "
            f"{suggestion(name, acting)}"
        )
    labels, members = np.unique(np.where(in_play, closed_classes(graph), -1), return_index=True)
    if len(members := members[labels >= 0]) > 1:
        first, second = (model.states[member] for member in sorted(members)[:2])
        raise RlriskError(
            f"{model.source}: states '{first}' and '{second}' lie in separate recurrent classes, "
            "so one long run cannot show the average. Connect them, or use criterion discounted."
        )
