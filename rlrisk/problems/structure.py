"""Which states lead to which, and the refusal of models that do not fit their criterion."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rlrisk.arrays import Bools, Ints
from rlrisk.errors import RlriskError, suggestion
from rlrisk.problems.model import TabularModel


def state_graph(model: TabularModel, used: Bools | None = None) -> sparse.csr_array:
    """The possible moves, over all outcomes or the `used` ones."""
    moves = np.stack([model.outcome_state, model.next_state])
    moves = moves if used is None else moves[:, used]
    return sparse.csr_array((np.ones(moves.shape[1]), moves), shape=(len(model.states),) * 2)


def reachable(graph: sparse.csr_array, sources: Bools) -> Bools:
    distance = csgraph.dijkstra(
        graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True
    )
    return np.isfinite(distance)


def closed_classes(graph: sparse.csr_array) -> Ints:
    """The number of each state's closed class, or -1 if the state can be left for good."""
    _, component = csgraph.connected_components(graph, connection="strong")
    origin, destination = (component[end] for end in graph.nonzero())
    return np.where(np.isin(component, origin[origin != destination]), -1, component)


def check_fits_criterion(model: TabularModel, criterion: str) -> None:
    graph = state_graph(model)
    in_play = reachable(graph, model.start > 0)
    if criterion == "episodic":
        _check_episodes_end(model, graph, in_play)
    elif criterion == "average":
        _check_one_long_run(model, graph, in_play)


def _check_episodes_end(model: TabularModel, graph: sparse.csr_array, in_play: Bools) -> None:
    can_end = reachable(graph.T, model.terminal) if model.terminal.any() else model.terminal
    if len(endless := np.flatnonzero(in_play & ~can_end)):
        raise RlriskError(
            f"{model.source}: no episode can end once in state '{model.states[endless[0]]}'. "
            "Give it a way to a terminal state (one with no rows), or use another criterion."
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
