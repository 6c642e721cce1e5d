"""Gradients of long-run averages from one batch of a table's path (G-2003-51, Sections 4 and 5).

Each estimator adds to `gradients[pair, k]` the batch's length times the gradient of average k in
that pair's softmax logit: π(i) θ_a Σ_b θ_b (Q(i, a) − Q(i, b)). A phantom takes action b where the
path took a, and the difference between their costs until they meet measures Q(i, a) − Q(i, b).

Equation 51 cuts the noise by using c̃, a state's mean cost under the policy. Costs are not known
here, so each pair's *premium* over c̃ is learned from earlier batches. It is taken off the samples,
and its own gradient is added in closed form, which leaves no bias however wrong it is.
"""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.bundles import Matrix, bundle_type
from rlrisk.compiled.kernel import FLOAT, FLOATS, FLOATS_2D, INT, INTS, STREAM, VOID, Kernel, kernel
from rlrisk.compiled.random import Stream, uniform
from rlrisk.problems.simulator import SIMULATOR

# An action this unlikely loses its phantoms, whose weight in the angles would be enormous.
VANISHED = 1e-9
LIFETIME = 1000
ORIGIN, TARGET, PLACE, AGE, COLUMNS = range(5)


class Batch(NamedTuple):
    """A stretch of the path under the policy `probs`. Average k is of `columns[k]` of the
    simulator's signals. `states` ends with the state reached.
    """

    first_pair: Ints
    probs: Floats
    columns: Ints
    states: Ints
    pairs: Ints
    amounts: Matrix
    """Each step's, less its pair's premium."""
    premiums: Matrix
    centres: Floats
    """Γ of equation 60, the estimate of each average."""


class Frozen(NamedTuple):
    """Phantoms born at one pair that wait for the same other pair die together, so only their
    number is kept. However long they live, a state of d actions needs d² numbers.
    """

    first_count: Ints
    counts: Floats


def new_frozen(first_pair: Ints) -> Frozen:
    first_count = np.r_[0, np.cumsum(np.diff(first_pair) ** 2)]
    return Frozen(first_count, np.zeros(first_count[-1]))


class Doeblin(NamedTuple):
    """One row of COLUMNS a phantom. At most one is born a step, and none outlives LIFETIME."""

    living: Ints
    rows: Ints


def new_doeblin() -> Doeblin:
    return Doeblin(np.zeros(1, np.int64), np.zeros((LIFETIME + 1) * COLUMNS, np.int64))


BATCH = bundle_type(Batch)


@kernel()
def draw_pair(batch: Batch, state: int, stream: Stream) -> int:
    pair, left = batch.first_pair[state], uniform(stream)
    for earlier in range(pair, batch.first_pair[state + 1] - 1):
        left -= batch.probs[earlier]
        pair += left >= 0.0
    return pair


@kernel(VOID(BATCH, FLOATS, FLOATS_2D))
def fill_premiums(batch: Batch, counts: Floats, totals: Floats) -> None:
    """From how often each pair has been taken, and its total amounts. An untried pair has none."""
    first_pair, premiums = batch.first_pair, batch.premiums
    for state in range(len(first_pair) - 1):
        for k in range(totals.shape[1]):
            usual = known = 0.0
            for pair in range(first_pair[state], first_pair[state + 1]):
                if counts[pair]:
                    premiums[pair, k] = totals[pair, k] / counts[pair]
                    usual += batch.probs[pair] * premiums[pair, k]
                    known += batch.probs[pair]
            for pair in range(first_pair[state], first_pair[state + 1]):
                premiums[pair, k] = premiums[pair, k] - usual / known if counts[pair] * known else 0


@kernel(VOID(BATCH, FLOATS_2D), allocates=True)
def start_gradients(batch: Batch, gradients: Floats) -> None:
    """Set them to the premiums' own."""
    visits = np.zeros(len(batch.first_pair) - 1)
    for state in batch.states[:-1]:
        visits[state] += 1.0
    for state in range(len(visits)):
        for pair in range(batch.first_pair[state], batch.first_pair[state + 1]):
            for k in range(gradients.shape[1]):
                gradients[pair, k] = visits[state] * batch.probs[pair] * batch.premiums[pair, k]


@kernel()
def _frozen_weight(origin: float, target: float) -> float:
    return target * target / (origin + target) if origin > VANISHED else 0.0


@kernel()
def _close_excursion(
    batch: Batch, state: int, net: Floats, total: Floats, at_visit: Floats, gradients: Floats
) -> None:
    for k in range(len(total)):
        gained, at_visit[state, k] = total[k] - at_visit[state, k], total[k]
        for pair in range(batch.first_pair[state], batch.first_pair[state + 1]):
            gradients[pair, k] += net[pair] * gained


@kernel()
def _follow(
    batch: Batch,
    frozen: Frozen,
    weights: Floats,
    net: Floats,
    total: Floats,
    at_visit: Floats,
    gradients: Floats,
) -> None:
    """`net` is the weight of the phantoms born at a pair, less that of those waiting for it."""
    first_pair, counts = batch.first_pair, frozen.counts
    for time in range(len(batch.pairs)):
        state, pair = batch.states[time], batch.pairs[time]
        _close_excursion(batch, state, net, total, at_visit, gradients)
        first, size = first_pair[state], first_pair[state + 1] - first_pair[state]
        for other in range(size):
            dying = frozen.first_count[state] + other * size + pair - first
            born = frozen.first_count[state] + (pair - first) * size + other
            change = weights[born] + weights[dying] * counts[dying]
            net[pair] += change
            net[first + other] -= change
            counts[born] += 1.0
            counts[dying] = 0.0
        for k in range(len(total)):
            total[k] += batch.amounts[time, k] - batch.centres[k]


@kernel(VOID(BATCH, bundle_type(Frozen), FLOATS_2D), allocates=True)
def frozen_phantoms(batch: Batch, frozen: Frozen, gradients: Floats) -> None:
    """Equation 60: a phantom waits until the path takes its action, and gathers c − Γ meanwhile.

    Departures: every other action gets a phantom, weighted by its probability; the paper draws
    one. Those from a to b and from b to a measure the same difference, and are pooled in the ratio
    θ_b : θ_a. That mutes phantoms which wait for a rare action, and cancels most of Γ's error.
    Γ is taken off at each step, not at death, so a constant in the costs changes nothing.
    """
    first_pair, probs, counts = batch.first_pair, batch.probs, frozen.counts
    states, averages = len(first_pair) - 1, len(batch.centres)
    weights, net = np.zeros(len(counts)), np.zeros(len(probs))
    total, at_visit = np.zeros(averages), np.zeros((states, averages))
    for state in range(states):
        entry = frozen.first_count[state]
        for origin in range(first_pair[state], first_pair[state + 1]):
            for target in range(first_pair[state], first_pair[state + 1]):
                if origin != target:
                    weights[entry] = _frozen_weight(probs[origin], probs[target])
                net[origin] += weights[entry] * counts[entry]
                net[target] -= weights[entry] * counts[entry]
                entry += 1
    _follow(batch, frozen, weights, net, total, at_visit, gradients)
    for state in range(states):
        _close_excursion(batch, state, net, total, at_visit, gradients)


@kernel(
    INT(SIMULATOR[1], FLOATS, INTS, INT, STREAM, BATCH, bundle_type(Doeblin), FLOATS_2D),
    allocates=True,
)
def doeblin_phantoms(
    step: Kernel,
    reals: Floats,
    ints: Ints,
    signals: int,
    stream: Stream,
    batch: Batch,
    doeblin: Doeblin,
    gradients: Floats,
) -> int:
    """Theorems 2 and 3: phantoms are simulated, independently of the path, until they are in its
    state. Those in one state move together. Returns the transitions simulated.

    Departure: a phantom's action is drawn from the whole policy, and counts half for each action.
    """
    rows, living, simulated = doeblin.rows, doeblin.living[0], 0
    states, averages = len(batch.first_pair) - 1, len(batch.centres)
    state, action, signal = np.zeros(1), np.zeros(1, np.int64), np.zeros(signals)
    # The last entry is for the newborn, whose action is its own.
    moved_at, following = np.full(states + 1, -1), np.zeros(states + 1, np.int64)
    differences = np.zeros((states + 1, averages))
    for time in range(len(batch.pairs)):
        target = draw_pair(batch, batch.states[time], stream)
        if target != batch.pairs[time]:
            row = living * COLUMNS
            rows[row + ORIGIN], rows[row + TARGET] = batch.pairs[time], target
            rows[row + PLACE], rows[row + AGE] = states, 0
            living += 1
        for number in range(living - 1, -1, -1):
            row = number * COLUMNS
            origin, target, place = rows[row + ORIGIN], rows[row + TARGET], rows[row + PLACE]
            if moved_at[place] != time:
                here = batch.states[time] if place == states else place
                pair = target if place == states else draw_pair(batch, here, stream)
                state[0], action[0] = here, pair - batch.first_pair[here]
                step(reals, ints, state, action, stream, signal)
                moved_at[place], following[place] = time, int(state[0])
                simulated += 1
                for k in range(averages):
                    amount = signal[batch.columns[k]] - batch.premiums[pair, k]
                    differences[place, k] = (batch.amounts[time, k] - amount) / 2
            counted = min(batch.probs[origin], batch.probs[target]) > VANISHED
            for k in range(averages if counted else 0):
                gradients[origin, k] += differences[place, k]
                gradients[target, k] -= differences[place, k]
            rows[row + PLACE] = following[place]
            rows[row + AGE] += 1
            if following[place] == batch.states[time + 1] or rows[row + AGE] == LIFETIME:
                living -= 1
                for column in range(COLUMNS):
                    rows[row + column] = rows[living * COLUMNS + column]
    doeblin.living[0] = living
    return simulated


@kernel(VOID(BATCH, FLOAT, FLOATS_2D), allocates=True)
def score_function(batch: Batch, forgetting: float, gradients: Floats) -> None:
    """Section 4.2: each score times the costs from then to the batch's end, fading by `forgetting`.

    Departure: the costs are taken less Γ, which must not depend on this batch.
    """
    ahead = np.zeros(len(batch.centres))
    for time in range(len(batch.pairs) - 1, -1, -1):
        state = batch.states[time]
        for k in range(len(ahead)):
            ahead[k] = batch.amounts[time, k] - batch.centres[k] + forgetting * ahead[k]
            gradients[batch.pairs[time], k] += ahead[k]
            for pair in range(batch.first_pair[state], batch.first_pair[state + 1]):
                gradients[pair, k] -= batch.probs[pair] * ahead[k]
