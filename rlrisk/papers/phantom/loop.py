"""Section 1.6: simulate a batch, estimate the gradients, step. Batches can be very short."""

import math
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.bundles import Matrix, bundle_type
from rlrisk.compiled.kernel import FLOATS, FLOATS_2D, INT, INTS, Kernel, kernel
from rlrisk.compiled.random import Stream, start_streams
from rlrisk.papers.phantom.coordinates import fill_probs, project, to_angles
from rlrisk.papers.phantom.estimators import (
    Batch,
    Doeblin,
    Frozen,
    doeblin_phantoms,
    draw_pair,
    fill_premiums,
    frozen_phantoms,
    score_function,
    start_gradients,
)
from rlrisk.papers.phantom.handlers import Duals, Rules, handle
from rlrisk.problems.simulator import SIMULATOR

ESTIMATORS = FROZEN, DOEBLIN, SCORE = range(3)
# With `normalise`, the batches that only measure the noise.
WARM_UP = 20
# Under this length, an earlier Γ would add more noise to the phantoms than it takes away bias.
LONG_BATCH = 100


class Plan(NamedTuple):
    estimator: int
    forgetting: float
    least_weight: float
    """That of a batch in Γ: 1 for its own average, δ for equation 59, 0 for equation 58."""
    shift: bool
    """Whether to use Γ from before the batch, against the biases of equations 61 and 66."""
    exploration: float
    margin: float
    signals: int
    levels: Floats


class Memory(NamedTuple):
    state: Floats
    batches: Ints
    centres: Floats
    window: Matrix
    """The latest batch averages, in a ring. It has no rows unless the average is windowed."""
    latest: Floats
    jitter: Floats
    """Σ length × (the change from one batch average to the next)², which a drift hardly touches."""
    counts: Floats
    totals: Matrix
    """Over the whole run, how often each pair was taken and what it brought."""
    early_counts: Floats
    """The counts when the run's tail began."""


def new_memory(state: Floats, pairs: int, averages: int, window: int) -> Memory:
    centres, latest, jitter = np.zeros((3, averages))
    ring = np.zeros((window, averages))
    counts, totals = np.zeros(pairs), np.zeros((pairs, averages))
    batches = np.zeros(1, np.int64)
    return Memory(state, batches, centres, ring, latest, jitter, counts, totals, counts.copy())


@kernel()
def _simulate(
    step: Kernel,
    reals: Floats,
    ints: Ints,
    memory: Memory,
    batch: Batch,
    world: Stream,
    chooser: Stream,
    action: Ints,
    signal: Floats,
    reference: float,
    totals: Floats,
) -> float:
    """Fill the batch and its `totals`, and return Σ (reward − reference)²."""
    state, squares = memory.state, 0.0
    totals[:] = 0.0
    for time in range(len(batch.pairs)):
        here = batch.states[time] = int(state[0])
        pair = batch.pairs[time] = draw_pair(batch, here, chooser)
        memory.counts[pair] += 1.0
        action[0] = pair - batch.first_pair[here]
        step(reals, ints, state, action, world, signal)
        for k in range(len(totals)):
            amount = signal[batch.columns[k]]
            batch.amounts[time, k] = amount - batch.premiums[pair, k]
            memory.totals[pair, k] += amount
            totals[k] += amount
        squares += (signal[0] - reference) ** 2
    batch.states[-1] = int(state[0])
    return squares


@kernel()
def _average(plan: Plan, memory: Memory, k: int, mean: float, length: int) -> None:
    done, window = memory.batches[0], len(memory.window)
    dropped, weight = memory.centres[k], max(plan.least_weight, 1 / (done + 1))
    if window:
        if done >= window:
            dropped, weight = memory.window[done % window, k], 1 / window
        memory.window[done % window, k] = mean
    memory.centres[k] += weight * (mean - dropped)
    memory.jitter[k] += length * (mean - memory.latest[k]) ** 2 if done else 0.0
    memory.latest[k] = mean


@kernel(
    INT(
        *(SIMULATOR[1], FLOATS, INTS),
        *map(bundle_type, (Plan, Rules, Memory, Duals, Batch, Frozen, Doeblin)),
        *(FLOATS, FLOATS_2D, INT, INT, FLOATS),
    ),
    allocates=True,
)
def run(
    step: Kernel,
    reals: Floats,
    ints: Ints,
    plan: Plan,
    rules: Rules,
    memory: Memory,
    duals: Duals,
    batch: Batch,
    frozen: Frozen,
    doeblin: Doeblin,
    psi: Floats,
    gradients: Floats,
    seed: int,
    steps: int,
    sums: Floats,
) -> int:
    """Whole batches until `steps` are taken; returns how many were. `sums` gains each batch's
    averages, then its mean square of the reward less its first Γ.
    """
    world, chooser = np.zeros(1, np.uint64), np.zeros(1, np.uint64)
    action, signal = np.zeros(1, np.int64), np.zeros(plan.signals)
    length, averages, spherical = len(batch.pairs), len(batch.columns), not rules.canonical
    violations, latest = np.zeros(averages - 1), np.zeros(averages - 1)
    means, earlier = np.zeros(averages), np.zeros(averages)
    start_streams(world, chooser, seed, 0)
    reference, taken = memory.centres[0], 0
    while taken < steps:
        fill_probs(spherical, batch.first_pair, psi, batch.probs)
        fill_premiums(batch, memory.counts, memory.totals)
        squares = _simulate(
            step, reals, ints, memory, batch, world, chooser, action, signal, reference, means
        )
        sums[averages] += squares / length
        taken += length
        for k in range(averages):
            means[k] /= length
            earlier[k] = memory.centres[k] if memory.batches[0] else means[k]
            _average(plan, memory, k, means[k], length)
            # A baseline that held this batch's own average would halve an unfaded score's gradient.
            shifted = plan.estimator == SCORE or (plan.shift and length >= LONG_BATCH)
            batch.centres[k] = earlier[k] if shifted else memory.centres[k]
            sums[k] += means[k]

        start_gradients(batch, gradients)
        if plan.estimator == FROZEN:
            frozen_phantoms(batch, frozen, gradients)
        elif plan.estimator == DOEBLIN:
            taken += doeblin_phantoms(
                step, reals, ints, plan.signals, chooser, batch, doeblin, gradients
            )
        else:
            score_function(batch, plan.forgetting, gradients)
        if spherical:
            to_angles(batch.first_pair, psi, gradients)

        done = memory.batches[0]
        memory.batches[0] += 1
        if rules.normalise and done < WARM_UP:
            continue
        for k in range(averages):
            # The std is such that an average over n steps has the standard error std / √n.
            std = math.sqrt(memory.jitter[k] / (2 * max(done, 1)))
            scale = 1.0 if not rules.normalise else 1 / std if std > 0.0 else 0.0
            for pair in range(len(psi)):
                gradients[pair, k] *= scale / length
            if k:
                aim = plan.levels[k - 1] - plan.margin * std
                violations[k - 1] = scale * (
                    (earlier[k] if plan.shift else memory.centres[k]) - aim
                )
                latest[k - 1] = scale * (memory.latest[k] - aim)
        handle(rules, duals, done, violations, latest, gradients, psi)
        project(spherical, batch.first_pair, psi, plan.exploration)
    return taken
