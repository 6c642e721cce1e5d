"""One stage of dynamic programming on nodes (state, total).

A stage's totals are evenly spaced and numbered. State s has those from low[s] up to
low[s] + first[s + 1] − first[s], at entries first[s] onwards. An outcome moves the total by `shift`
nodes, or with probability `share` by one more, so the inner loops run over adjacent entries.
"""

import math

import numpy as np
from numba import types
from numpy.typing import NDArray

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import BOOLS, FLOAT, FLOATS, FLOATS_2D, INTS, VOID, kernel

Model = tuple[Ints, Ints, Ints, Floats]
Nodes = tuple[Ints, Ints]
Rows = tuple[Ints, Floats, Floats]
Choices = NDArray[np.int16]
CHOICES = types.int16[::1]
# first_pair, first_outcome, next_state, probability
MODEL = types.Tuple((INTS, INTS, INTS, FLOATS))
# first, low
NODES = types.UniTuple(INTS, 2)
# first row of each state, the total at which each row ends, probs
ROWS = types.Tuple((INTS, FLOATS, FLOATS_2D))
# A later action must be better by this share, so that rounding does not break ties.
TIE = 1e-14


@kernel()
def _gather(out: Floats, source: Floats, start: int, weight: float, slope: float) -> None:
    """Add weight · source[start + i] to out[i]. Source goes on level above, and sloping below."""
    below = min(max(-start, 0), len(out))
    within = max(min(len(source) - start, len(out)), below)
    for i in range(below):
        out[i] += weight * (source[0] + slope * (start + i))
    target, inside = out[below:within], source[max(start, 0) :]
    for i in range(len(target)):
        target[i] += weight * inside[i]
    target, last = out[within:], weight * source[-1]
    for i in range(len(target)):
        target[i] += last


@kernel()
def _scatter(mass: Floats, target: Floats, start: int, weight: float) -> None:
    """Add weight · mass[i] to target[start + i], or to the nearest entry."""
    below = min(max(-start, 0), len(mass))
    within = max(min(len(target) - start, len(mass)), below)
    for i in range(below):
        target[0] += weight * mass[i]
    source, inside = mass[below:within], target[max(start, 0) :]
    for i in range(len(source)):
        inside[i] += weight * source[i]
    for i in range(within, len(mass)):
        target[-1] += weight * mass[i]


@kernel()
def _expect(
    out: Floats,
    node: int,
    pair: int,
    model: Model,
    shift: Ints,
    share: Floats,
    after: Nodes,
    values: Floats,
    slope: float,
) -> None:
    """Add the pair's expectation of the next stage's `values`, from this node upwards."""
    _, first_outcome, next_state, probability = model
    first, low = after
    for outcome in range(first_outcome[pair], first_outcome[pair + 1]):
        state, upper = next_state[outcome], probability[outcome] * share[outcome]
        source, start = values[first[state] : first[state + 1]], node + shift[outcome] - low[state]
        _gather(out, source, start, probability[outcome] - upper, slope)
        if upper > 0:
            _gather(out, source, start + 1, upper, slope)


@kernel()
def _move(
    mass: Floats,
    weight: float,
    node: int,
    pair: int,
    model: Model,
    shift: Ints,
    share: Floats,
    after: Nodes,
    arrived: Floats,
) -> None:
    _, first_outcome, next_state, probability = model
    first, low = after
    for outcome in range(first_outcome[pair], first_outcome[pair + 1]):
        state, prob = next_state[outcome], weight * probability[outcome]
        target, start = arrived[first[state] : first[state + 1]], node + shift[outcome] - low[state]
        _scatter(mass, target, start, prob * (1 - share[outcome]))
        if share[outcome] > 0:
            _scatter(mass, target, start + 1, prob * share[outcome])


@kernel()
def _run_end(choices: Choices, begin: int) -> int:
    end = begin + 1
    while end < len(choices) and choices[end] == choices[begin]:
        end += 1
    return end


_STAGE = (MODEL, INTS, FLOATS, NODES, NODES)


@kernel(VOID(*_STAGE, BOOLS, FLOATS_2D, FLOATS, FLOATS_2D, FLOATS_2D, CHOICES), allocates=True)
def improve(
    model: Model,
    shift: Ints,
    share: Floats,
    nodes: Nodes,
    after: Nodes,
    allowed: Bools,
    earned: Floats,
    slopes: Floats,
    ahead: Floats,
    values: Floats,
    choices: Choices,
) -> None:
    """Choose the actions that maximise row 0 of `values`, and fill its other rows under them."""
    first_pair, (first, low) = model[0], nodes
    scratch = np.empty(np.diff(first).max())
    for state in range(len(low)):
        begin, end = first[state], first[state + 1]
        if begin == end or first_pair[state] == first_pair[state + 1]:
            continue
        best, chosen, scores = values[0, begin:end], choices[begin:end], scratch[: end - begin]
        best[:] = -np.inf
        for pair in range(first_pair[state], first_pair[state + 1]):
            if allowed[pair]:
                scores[:] = earned[0, pair]
                _expect(scores, low[state], pair, model, shift, share, after, ahead[0], slopes[0])
                choice = np.int16(pair - first_pair[state])
                for i in range(len(scores)):
                    better = scores[i] - TIE * abs(scores[i]) > best[i]
                    chosen[i] = choice if better else chosen[i]
                    best[i] = scores[i] if better else best[i]
        i = 0
        while i < len(chosen) and len(values) > 1:
            stop, pair = _run_end(chosen, i), first_pair[state] + chosen[i]
            for k in range(1, len(values)):
                out = values[k, begin + i : begin + stop]
                out[:] = earned[k, pair]
                _expect(out, low[state] + i, pair, model, shift, share, after, ahead[k], slopes[k])
            i = stop


@kernel(VOID(*_STAGE, CHOICES, FLOATS, FLOATS), allocates=True)
def follow(
    model: Model,
    shift: Ints,
    share: Floats,
    nodes: Nodes,
    after: Nodes,
    choices: Choices,
    mass: Floats,
    arrived: Floats,
) -> None:
    """Carry the probability of each node one stage on, under the chosen actions."""
    first_pair, (first, low) = model[0], nodes
    for state in range(len(low)):
        if first_pair[state] == first_pair[state + 1]:
            continue
        chosen, own = choices[first[state] : first[state + 1]], mass[first[state] :]
        i = 0
        while i < len(chosen):
            stop, pair = _run_end(chosen, i), first_pair[state] + chosen[i]
            _move(own[i:stop], 1.0, low[state] + i, pair, model, shift, share, after, arrived)
            i = stop


@kernel()
def _nodes_up_to(edge: float, low: int, width: int) -> int:
    """How many of a state's nodes lie at or below `edge`."""
    return math.floor(min(max(edge - low + 1, 0.0), width))


@kernel(FLOAT(*_STAGE, ROWS, FLOAT, FLOATS, FLOATS, FLOATS_2D), allocates=True)
def follow_rows(
    model: Model,
    shift: Ints,
    share: Floats,
    nodes: Nodes,
    after: Nodes,
    rows: Rows,
    blur: float,
    mass: Floats,
    arrived: Floats,
    visits: Floats,
) -> float:
    """Carry probabilities one stage on under a table's rows, whose ends are in units of nodes.

    `visits` gets each pair's probability, and that times the node. Returns the probability of the
    nodes within `blur` of a row's end, where the true total may pick another row.
    """
    first_pair, (first, low), (first_row, ends, probs) = model[0], nodes, rows
    doubtful = 0.0
    for state in range(len(low)):
        own, i, counted = mass[first[state] : first[state + 1]], 0, 0
        for row in range(first_row[state], first_row[state + 1]):
            stop = _nodes_up_to(ends[row], low[state], len(own))
            part, node, total, moment = own[i:stop], low[state] + i, 0.0, 0.0
            for j in range(len(part)):
                total += part[j]
                moment += part[j] * (node + j)
            for pair in range(first_pair[state], first_pair[state + 1]):
                prob = probs[row, pair - first_pair[state]]
                if prob * total > 0:
                    _move(part, prob, node, pair, model, shift, share, after, arrived)
                    visits[0, pair] += prob * total
                    visits[1, pair] += prob * moment
            near = max(counted, _nodes_up_to(ends[row] - blur, low[state], len(own)))
            counted, i = _nodes_up_to(ends[row] + blur, low[state], len(own)), stop
            doubtful += own[near:counted].sum()
    return doubtful


@kernel(VOID(*_STAGE, ROWS, FLOAT, FLOATS, FLOATS, FLOAT, FLOATS, FLOATS), allocates=True)
def most_under_rows(
    model: Model,
    shift: Ints,
    share: Floats,
    nodes: Nodes,
    after: Nodes,
    rows: Rows,
    blur: float,
    earned: Floats,
    rate: Floats,
    below: float,
    ahead: Floats,
    values: Floats,
) -> None:
    """Bound a table's value from above, when the true total is within `blur` of the node.

    A pair pays `earned`, and `rate` times the true total in units of nodes. Under the next stage's
    nodes, the values go on with the slope `below`.
    """
    first_pair, (first, low), (first_row, ends, probs) = model[0], nodes, rows
    scratch = np.empty(np.diff(first).max())
    for state in range(len(low)):
        own, i = values[first[state] : first[state + 1]], 0
        if first_row[state] < first_row[state + 1]:
            own[:] = -np.inf
        for row in range(first_row[state], first_row[state + 1]):
            part = own[i : _nodes_up_to(ends[row] + blur, low[state], len(own))]
            scores, node, paid, slope = scratch[: len(part)], low[state] + i, 0.0, 0.0
            i = _nodes_up_to(ends[row] - blur, low[state], len(own))
            if len(part) == 0:
                continue
            scores[:] = 0.0
            for pair in range(first_pair[state], first_pair[state + 1]):
                prob = probs[row, pair - first_pair[state]]
                if prob > 0:
                    paid += prob * earned[pair]
                    slope += prob * rate[pair]
                    for outcome in range(model[1][pair], model[1][pair + 1]):
                        to = model[2][outcome]
                        source = ahead[after[0][to] : after[0][to + 1]]
                        start = node + shift[outcome] - after[1][to]
                        _gather(scores, source, start, prob * model[3][outcome], below)
            paid += slope * node + abs(slope) * blur
            for j in range(len(part)):
                part[j] = max(part[j], scores[j] + paid + slope * j)
