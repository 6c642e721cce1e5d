"""The M/M/1/B queue of flow-control, solved exactly.

A period's transitions are the exponential of the generator, found by uniformisation: a Poisson
number of steps, each up or down.
"""

import math
from dataclasses import replace

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, FLOATS_2D, INT, INTS, VOID, kernel
from rlrisk.domains.flow_control.settings import FlowControlSettings
from rlrisk.domains.flow_control.simulator import start_probs
from rlrisk.errors import RlriskError
from rlrisk.problems.model import TabularModel

NEGLIGIBLE = 1e-16
# Multiplications that take a minute or two, and entries that fit in memory.
MOST_WORK, MOST_ENTRIES = 2e11, 2e7


@kernel()
def _terms(mean: float) -> int:
    return int(mean + 9.0 * math.sqrt(mean)) + 25


@kernel()
def _poisson_prob(count: int, mean: float) -> float:
    return math.exp(count * math.log(mean) - mean - math.lgamma(count + 1.0))


@kernel(FLOATS(FLOATS, FLOAT, FLOAT), allocates=True)
def _expected(values: Floats, arrivals: float, services: float) -> Floats:
    """E[values[next length]] from each length, given a period's mean arrivals and services."""
    size, mean = len(values), arrivals + services
    up, down = arrivals / mean, services / mean
    # One cell beyond each end stands for the steps that an empty or a full queue cannot take.
    now, then, total = np.empty(size + 2), np.empty(size + 2), np.zeros(size)
    now[1:-1] = values
    for count in range(_terms(mean)):
        now[0], now[-1], weight = now[1], now[-2], _poisson_prob(count, mean)
        for i in range(size):
            total[i] += weight * now[i + 1]
            then[i + 1] = down * now[i] + up * now[i + 2]
        now, then = then, now
    return total


@kernel(VOID(FLOATS, INT, FLOAT, FLOAT, FLOAT), allocates=True)
def _add_row(row: Floats, queue: int, arrivals: float, services: float, prob: float) -> None:
    """Add `prob` times the distribution of the next length, following only where it has mass."""
    size, mean = len(row), arrivals + services
    up, down = arrivals / mean, services / mean
    now, then = np.zeros(size + 2), np.zeros(size + 2)
    now[queue + 1], low, high = 1.0, queue, queue + 1
    for count in range(_terms(mean)):
        weight = prob * _poisson_prob(count, mean)
        low, high = max(low - 1, 0), min(high + 1, size)
        source, target, sums = now[low : high + 2], then[low + 1 : high + 1], row[low:high]
        for i in range(high - low):
            sums[i] += weight * source[i + 1]
            target[i] = up * source[i] + down * source[i + 2]
        then[1] += down * now[1]
        then[size] += up * now[size]
        now, then = then, now
        while now[low + 1] + then[low + 1] < NEGLIGIBLE**2:
            now[low + 1] = then[low + 1] = 0.0
            low += 1
        while now[high] + then[high] < NEGLIGIBLE**2:
            now[high] = then[high] = 0.0
            high -= 1


@kernel(VOID(FLOATS_2D, INTS, FLOATS_2D, FLOATS), allocates=True)
def _add_rows(rows: Floats, queues: Ints, events: Floats, probs: Floats) -> None:
    for k, queue in enumerate(queues):
        _add_row(rows[queue], queue, events[k, 0], events[k, 1], probs[k])


def _events(settings: FlowControlSettings, rates: Floats) -> Floats:
    """A period's mean arrivals and services under each action."""
    arrival = rates[..., 0] + settings.uncontrolled_rate
    service = rates[..., 1] if rates.shape[-1] > 1 else np.full_like(arrival, settings.service_rate)
    return settings.period * np.stack([arrival, service], -1)


def _width(settings: FlowControlSettings) -> float:
    """About how many lengths can follow one."""
    return min(settings.buffer + 1, 16 * settings.events**0.5 + 20)


def transition_matrix(settings: FlowControlSettings, rates: Floats, probs: Floats) -> Floats:
    """P(next length | length), where length i takes `rates[i, k]` with `probs[i, k]`."""
    queues, choices = np.nonzero(probs)
    rows, events = np.zeros((len(probs),) * 2), _events(settings, rates[queues, choices])
    _add_rows(rows, np.ascontiguousarray(queues), events, probs[queues, choices])
    return rows


def transition_tensor(settings: FlowControlSettings, rates: Floats) -> Floats:
    """P(next length | length, action)."""
    lengths = settings.buffer + 1
    if len(rates) * lengths**2 > MOST_ENTRIES:
        raise RlriskError(
            "This queue is too large for algorithm 'exact' with a risk objective. Lower "
            "problem.rate_levels or problem.buffer, or use actor-critic."
        )
    everywhere = (np.tile(each, (lengths, 1, 1)) for each in rates)
    return np.stack([transition_matrix(settings, r, np.ones((lengths, 1))) for r in everywhere], 1)


def backward_induction(settings: FlowControlSettings, rates: Floats) -> tuple[Ints, float]:
    """Find the best of `rates` at each stage and length, and the least mean cost.

    This is equation 3 of Bhatnagar and Abdulla.
    """
    targets, lengths = settings.stage_targets, np.arange(settings.buffer + 1.0)
    if len(targets) * len(rates) * len(lengths) * (settings.events + 100) > MOST_WORK:
        raise RlriskError(
            "This queue is too large for algorithm 'exact'. Lower problem.rate_levels, "
            "problem.buffer or the rates, or use p-aca."
        )
    best = np.zeros((len(targets), len(lengths)), np.int64)
    values = np.zeros(len(lengths))
    for stage in reversed(range(len(targets))):
        ahead, values = np.abs(lengths - targets[stage]) + values, np.full(len(lengths), np.inf)
        for number, events in enumerate(_events(settings, rates)):
            costs = _expected(ahead, *events)
            best[stage, costs < values] = number
            values = np.minimum(values, costs)
    return best, float(start_probs(settings) @ values)


def chain_of(settings: FlowControlSettings, rates: Floats, probs: Floats) -> TabularModel | None:
    """The episode that a policy makes, as a model with no choices, or None if it is too large.

    Costs depend on the stage, so its states are pairs of a stage and a queue length.
    The policy takes `rates[stage, length, k]` with `probs[stage, length, k]`.
    """
    stages, lengths, _ = probs.shape
    work = np.count_nonzero(probs) * (settings.events + 100) * _width(settings)
    if work > MOST_WORK or lengths * max(lengths, stages * _width(settings)) > MOST_ENTRIES:
        return None
    start = start_probs(settings)
    reached, indices, probabilities, costs = start > 0, [], [], []
    for stage, target in enumerate(settings.stage_targets):
        matrix = transition_matrix(settings, rates[stage], probs[stage] * reached[:, None])
        reached, (now, then) = matrix.max(0) > NEGLIGIBLE, np.nonzero(matrix > NEGLIGIBLE)
        indices.append(np.c_[now + stage * lengths, 0 * now, then + (stage + 1) * lengths])
        probabilities.append(matrix[now, then])
        costs.append(np.abs(then - float(target)))
    names = [f"{stage}: {length}" for stage, length in np.ndindex(stages + 1, lengths)]
    rows = np.concatenate(indices), np.concatenate(probabilities), np.concatenate(costs)
    chain = TabularModel.from_rows("flow-control", names, ["policy"], *rows, sign=-1)
    return replace(chain, start=np.r_[start, np.zeros(stages * lengths)])
