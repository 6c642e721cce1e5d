"""The loop that adds Σ α_k R_k to θ after each epoch (He, Fu and Marcus, equations 7 to 9).

An epoch is an episode (`regenerative`), a step (`every-update`), or as many steps as it takes
their α to add up to β (`two-timescale`, equation 10). With z the sum of the episode's scores so
far (equation 18), R_k is:

    marbach   ∇g + g·z, where a score is ∇p / p of the move made (equation 13)
    printed   that, plus the last move's score times the episode's total (equation 20)
    sampled   z times the change in the forecast of the total, where a score is ∇μ / μ of the action

Departures: the paper adds the gradient of a cost; this ascends the reward. The published extra
term is biased, as the total does not follow the last move. `sampled` is ours and needs no model;
its forecasts are first-visit averages, fixed within an episode, so they are an unbiased baseline.
"""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.bundles import bundle_type
from rlrisk.compiled.kernel import FLOATS, FLOATS_2D, INT, VOID, Kernel, kernel
from rlrisk.compiled.random import start_streams
from rlrisk.models.policy import choose
from rlrisk.optim.compiled_steps import power_step
from rlrisk.problems.simulator import FIXED
from rlrisk.rollouts.loop_arguments import LOOP, Constants, new_scratch

SCHEMES = REGENERATIVE, EVERY_UPDATE, TWO_TIMESCALE = range(3)
ESTIMATORS = SAMPLED, MARBACH, PUBLISHED = range(3)
COUNTS = STEPS, EPISODES, EPOCHS, LENGTH, TRACED, VISITED, SURPRISES = range(7)
SUMS = EARNED, EXPECTED, FORECAST, OPENING, USUAL, ELAPSED, SQUARES, CREDIT, EPOCH_CREDIT = range(9)
# Averages follow the changing policy once they have this many terms.
AVERAGED = 100
# Until then a forecast is a guess, whose error says nothing of the noise.
FIRST_EPISODES = 10


class Plan(NamedTuple):
    """α is rate / n^exponent and β likewise. θ moves by `gain` × α × R."""

    scheme: int
    estimator: int
    rate: float
    exponent: float
    epoch_rate: float
    epoch_exponent: float
    gain: float
    lowest: float
    highest: float
    longest: int


class Dynamics(NamedTuple):
    """Each pair's sorted destinations. All terminal states are one, numbered after the others."""

    first_pair: Ints
    rewards: Floats
    first_move: Ints
    destinations: Ints
    probs: Floats


class Memory(NamedTuple):
    """A step touches only its own state's weights. The others are owed their trace times the
    growth of CREDIT, the sum of all that multiplies z, and are settled when next met.
    """

    state: Floats
    counts: Ints
    sums: Floats
    trace: Floats
    credited: Floats
    pending: Floats
    pending_epoch: Ints
    trace_episode: Ints
    traced: Ints
    to_come: Floats
    earned_before: Floats
    visits: Ints
    visit_episode: Ints
    visited: Ints


def new_memory(weights: int, states: int) -> Memory:
    def numbers(size: int) -> Ints:
        return np.zeros(size, np.int64)

    return Memory(
        state=np.zeros(1),
        counts=numbers(len(COUNTS)),
        sums=np.zeros(len(SUMS)),
        trace=np.zeros(weights),
        credited=np.zeros(weights),
        pending=np.zeros(weights),
        pending_epoch=numbers(weights),
        trace_episode=numbers(weights) - 1,
        traced=numbers(weights),
        to_come=np.zeros(states),
        earned_before=np.zeros(states),
        visits=numbers(states),
        visit_episode=numbers(states) - 1,
        visited=numbers(states),
    )


@kernel()
def _settle(plan: Plan, memory: Memory, theta: Floats, block: int) -> None:
    """Bring a weight up to date: what it was owed when the last epoch ended goes into θ."""
    trace, credit = memory.trace[block], memory.sums[CREDIT]
    if memory.pending_epoch[block] < memory.counts[EPOCHS]:
        owed = trace * (memory.sums[EPOCH_CREDIT] - memory.credited[block])
        moved = theta[block, 0] + memory.pending[block] + owed
        theta[block, 0] = min(max(moved, plan.lowest), plan.highest) if moved == moved else moved
        memory.pending[block], memory.pending_epoch[block] = 0.0, memory.counts[EPOCHS]
        memory.credited[block] = memory.sums[EPOCH_CREDIT]
    memory.pending[block] += trace * (credit - memory.credited[block])
    memory.credited[block] = credit


@kernel()
def _trace(memory: Memory, block: int, score: float) -> None:
    if memory.trace_episode[block] != memory.counts[EPISODES]:
        memory.trace_episode[block] = memory.counts[EPISODES]
        memory.traced[memory.counts[TRACED]] = block
        memory.counts[TRACED] += 1
    memory.trace[block] += score


@kernel()
def _forecast(memory: Memory, here: int) -> float:
    """Note a visit to a state with a choice, and return the change in the forecast."""
    counts, sums, before = memory.counts, memory.sums, memory.sums[FORECAST]
    if memory.visits[here]:
        sums[FORECAST] = sums[EARNED] + memory.to_come[here]
    if counts[VISITED] == 0:
        sums[OPENING] = sums[FORECAST]
    if memory.visit_episode[here] != counts[EPISODES]:
        memory.visit_episode[here], memory.earned_before[here] = counts[EPISODES], sums[EARNED]
        memory.visited[counts[VISITED]] = here
        counts[VISITED] += 1
    return sums[FORECAST] - before


@kernel()
def _end_episode(memory: Memory, totals: Floats) -> None:
    counts, sums, total = memory.counts, memory.sums, memory.sums[EARNED]
    for place in range(counts[VISITED]):
        state = memory.visited[place]
        memory.visits[state] += 1
        error = total - memory.earned_before[state] - memory.to_come[state]
        memory.to_come[state] += error / min(memory.visits[state], AVERAGED)
    if counts[VISITED] and counts[EPISODES] >= FIRST_EPISODES:
        counts[SURPRISES] += 1
        sums[SQUARES] += (total - sums[OPENING]) ** 2
    totals[0] += 1.0
    deviation = total - totals[1]
    totals[1] += deviation / totals[0]
    totals[2] += deviation * (total - totals[1])
    counts[EPISODES] += 1
    sums[USUAL] += (total - sums[USUAL]) / min(counts[EPISODES], AVERAGED)
    counts[LENGTH] = counts[TRACED] = counts[VISITED] = 0
    sums[EARNED] = sums[EXPECTED] = sums[CREDIT] = 0.0
    sums[FORECAST] = sums[USUAL]


@kernel()
def _prob(dynamics: Dynamics, pair: int, destination: int) -> float:
    low, high = dynamics.first_move[pair], dynamics.first_move[pair + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (
            (middle + 1, high) if dynamics.destinations[middle] < destination else (low, middle)
        )
    return dynamics.probs[low] if dynamics.destinations[low] == destination else 0.0


@kernel(
    VOID(
        *(*LOOP, *map(bundle_type, (Plan, Dynamics, Memory))),
        *(FLOATS_2D, INT, INT, FLOATS),
    ),
    allocates=True,
)
def run(
    reset: Kernel,
    step: Kernel,
    action_features: Kernel,
    state_features: Kernel,
    constants: Constants,
    plan: Plan,
    dynamics: Dynamics,
    memory: Memory,
    theta: Floats,
    seed: int,
    steps: int,
    totals: Floats,
) -> None:
    """Take `steps`. `totals` gets the ended episodes' count, mean and sum of squared deviations."""
    reals, ints = constants[:2]
    world, chooser, _, action, signal, blocks, values, odds = new_scratch(constants, 1)
    posterior = np.zeros(constants.slots)
    state, counts, sums = memory.state, memory.counts, memory.sums
    start_streams(world, chooser, seed, 0)
    for _step in range(steps):
        if counts[LENGTH] == 0:
            reset(reals, ints, state, world)
        here, legal = int(state[0]), 0
        action_features(reals, ints, state, blocks, values)
        while legal < constants.slots and blocks[legal] >= 0:
            if blocks[legal] < FIXED:
                _settle(plan, memory, theta, blocks[legal])
            legal += 1
        choose(theta, 0, 0.0, blocks, values, chooser, odds, action)
        ended = step(reals, ints, state, action, world, signal)

        done = counts[EPISODES] if plan.scheme == REGENERATIVE else counts[STEPS]
        alpha = power_step(plan.rate, plan.exponent, done)
        size, total_odds = plan.gain * alpha, 0.0
        for slot in range(legal):
            total_odds += odds[slot]
        payoff = _forecast(memory, here) if legal > 1 else 0.0
        first, move_prob = 0, 1.0
        if plan.estimator != SAMPLED:
            first, there = dynamics.first_pair[here], len(memory.visits) if ended else int(state[0])
            payoff = move_prob = 0.0
            for slot in range(legal):
                payoff += odds[slot] / total_odds * dynamics.rewards[first + slot]
                posterior[slot] = odds[slot] * _prob(dynamics, first + slot, there)
                move_prob += posterior[slot]
            sums[EXPECTED] += payoff
        sums[CREDIT] += size * payoff
        for slot in range(legal if legal > 1 else 0):
            if blocks[slot] >= FIXED:
                continue
            _settle(plan, memory, theta, blocks[slot])
            prob = odds[slot] / total_odds
            score = (slot == action[0]) - prob
            if plan.estimator != SAMPLED:
                score = posterior[slot] / move_prob - prob
                direct = prob * (dynamics.rewards[first + slot] - payoff)
                direct += score * sums[EXPECTED] if ended and plan.estimator == PUBLISHED else 0.0
                memory.pending[blocks[slot]] += size * direct * values[slot, 0]
            _trace(memory, blocks[slot], score * values[slot, 0])

        sums[EARNED] += signal[0]
        counts[STEPS] += 1
        counts[LENGTH] += 1
        if over := ended or counts[LENGTH] == plan.longest:
            if plan.estimator == SAMPLED:
                sums[CREDIT] += size * (sums[EARNED] - sums[FORECAST])
            for block in memory.traced[: counts[TRACED]]:
                _settle(plan, memory, theta, block)
                memory.trace[block] = 0.0
            _end_episode(memory, totals)
        if plan.scheme == TWO_TIMESCALE:
            sums[ELAPSED] += alpha
            over = sums[ELAPSED] >= power_step(plan.epoch_rate, plan.epoch_exponent, counts[EPOCHS])
        if over or plan.scheme == EVERY_UPDATE:
            counts[EPOCHS] += 1
            sums[ELAPSED], sums[EPOCH_CREDIT] = 0.0, sums[CREDIT]
    for block in range(len(theta)):
        _settle(plan, memory, theta, block)
