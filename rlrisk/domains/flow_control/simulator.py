"""A bottleneck queue in continuous time, seen once a period (Bhatnagar and Abdulla, Section 4).

The action sets the rate of a Poisson source, and perhaps of the server, until the next look. A
stage costs the distance of the queue from that stage's target when it ends (equation 29).

state: queue length, stage, work left on the packet in service (0 if it is not yet drawn)
reals: the constants named below, each stage's target..., cumulative start chance...
ints:  the constants named below, then with continuous rates a number for each stage and queue
       length, which `step` adds to the action

An action's number has one digit in base `levels` for each rate. Continuous rates are only a very
large base, and a policy over them is run by writing its actions at the end of `ints`.
"""

import math
from typing import Any

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import kernel
from rlrisk.compiled.random import Stream, poisson, uniform
from rlrisk.domains.flow_control.settings import FlowControlSettings
from rlrisk.errors import RlriskError
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator import ACTION_FEATURES, RESET, STATE_FEATURES, STEP, Simulator

PERIOD, UNCONTROLLED, MIN_RATE, MAX_RATE, MIN_SERVICE, MAX_SERVICE, VARIATION, TARGETS = range(8)
BUFFER, HORIZON, LEVELS, SERVICE_LEVELS, SERVICE, SCRIPT = range(6)
EXPONENTIAL, DETERMINISTIC, GAMMA, LOGNORMAL = range(4)
SERVICES = ("exponential", "deterministic", "gamma", "lognormal")
CONTINUOUS = 2**31
# exp(-mean) must not underflow when a Poisson count is drawn.
LARGEST_MEAN = 500.0
# With this factor on the gap features, weights of a few units make a policy nearly certain.
SHARPNESS = 3.0
GAINS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 4.0)


@kernel()
def _normal(stream: Stream) -> float:
    radius = math.sqrt(-2.0 * math.log(1.0 - uniform(stream)))
    return radius * math.cos(2.0 * math.pi * uniform(stream))


@kernel()
def _gamma(stream: Stream, shape: float) -> float:
    """Marsaglia and Tsang's method, from the next shape up so that it holds below 1 as well."""
    centre = shape + 2.0 / 3.0
    while True:
        normal = _normal(stream)
        cube = (1.0 + normal / math.sqrt(9.0 * centre)) ** 3
        if cube > 0.0:
            bound = 0.5 * normal**2 + centre * (1.0 - cube + math.log(cube))
            if math.log(1.0 - uniform(stream)) < bound:
                return centre * cube * (1.0 - uniform(stream)) ** (1.0 / shape)


@kernel()
def _work(stream: Stream, service: int, variation: float, begun: bool) -> float:
    """A packet's work, of mean 1. One `begun` is met at a random moment, so is likelier long."""
    work = 1.0
    if service == GAMMA:
        work = _gamma(stream, variation**-2 + begun) * variation**2
    elif service == LOGNORMAL:
        std = math.log(1.0 + variation**2)
        work = math.exp(math.sqrt(std) * _normal(stream) + std * (begun - 0.5))
    return work * (1.0 - uniform(stream)) if begun else work


@kernel()
def _memoryless_period(
    reals: Floats, buffer: int, queue: int, arrival: float, service: float, stream: Stream
) -> int:
    """Events come at the highest rates and are thinned, so all policies meet the same ones."""
    total = reals[UNCONTROLLED] + reals[MAX_RATE] + reals[MAX_SERVICE]
    parts = int(total * reals[PERIOD] / LARGEST_MEAN) + 1
    mean = total * reals[PERIOD] / parts
    arrives, leaves = arrival / total, 1.0 - service / total
    for _ in range(parts):
        for _ in range(poisson(stream, mean, math.exp(-mean))):
            draw = uniform(stream)
            queue = min(max(queue + (draw < arrives) - (draw >= leaves), 0), buffer)
    return queue


@kernel()
def _general_period(
    reals: Floats, ints: Ints, state: Floats, arrival: float, service: float, stream: Stream
) -> None:
    kind, variation = ints[SERVICE], reals[VARIATION]
    queue, work, time_left = int(state[0]), state[2], reals[PERIOD]
    if queue > 0 and work == 0.0:
        work = _work(stream, kind, variation, True)
    while time_left > 0.0:
        gap = -math.log(1.0 - uniform(stream)) / arrival if arrival > 0.0 else math.inf
        capacity = service * min(gap, time_left)
        while queue > 0 and work <= capacity:
            capacity -= work
            queue -= 1
            work = _work(stream, kind, variation, False) if queue > 0 else 0.0
        if queue > 0:
            work -= capacity
        time_left -= gap
        if time_left > 0.0 and queue < ints[BUFFER]:
            queue += 1
            if queue == 1:
                work = _work(stream, kind, variation, False)
    state[0], state[2] = queue, work


@kernel(RESET)
def _reset(reals: Floats, ints: Ints, state: Floats, stream: Stream) -> None:
    first, draw, queue = TARGETS + ints[HORIZON], uniform(stream), 0
    while queue < ints[BUFFER] and reals[first + queue] <= draw:
        queue += 1
    state[0], state[1], state[2] = queue, 0.0, 0.0


@kernel(STEP)
def _step(
    reals: Floats, ints: Ints, state: Floats, action: Ints, stream: Stream, signals: Floats
) -> bool:
    queue, stage, number = int(state[0]), min(int(state[1]), ints[HORIZON] - 1), action[0]
    if len(ints) > SCRIPT:
        number += ints[SCRIPT + stage * (ints[BUFFER] + 1) + queue]
    level, service_level = divmod(number, ints[SERVICE_LEVELS])
    arrival = reals[UNCONTROLLED] + reals[MIN_RATE]
    arrival += (reals[MAX_RATE] - reals[MIN_RATE]) * level / (ints[LEVELS] - 1)
    service = reals[MIN_SERVICE]
    service += (reals[MAX_SERVICE] - reals[MIN_SERVICE]) * service_level / (ints[LEVELS] - 1)
    if ints[SERVICE] == EXPONENTIAL:
        state[0] = _memoryless_period(reals, ints[BUFFER], queue, arrival, service, stream)
    else:
        _general_period(reals, ints, state, arrival, service, stream)
    state[1] = stage + 1
    signals[0] = -abs(state[0] - reals[TARGETS + stage])
    return False


@kernel(ACTION_FEATURES)
def _action_features(
    reals: Floats, ints: Ints, state: Floats, blocks: Ints, values: Floats
) -> None:
    for slot in range(len(blocks)):
        blocks[slot] = min(int(state[0]), ints[BUFFER]) * len(blocks) + slot
        values[slot, 0] = 1.0


@kernel(ACTION_FEATURES)
def _gap_features(reals: Floats, ints: Ints, state: Floats, blocks: Ints, values: Floats) -> None:
    """With a rate u from −1 to 1, these are u·gap, u and −u²: a bell about a line in the gap."""
    target = reals[TARGETS + min(int(state[1]), ints[HORIZON] - 1)]
    gap = 2.0 * (target - state[0]) / (reals[PERIOD] * (reals[MAX_RATE] - reals[MIN_RATE]))
    for slot in range(len(blocks)):
        blocks[slot], levels = 0, divmod(slot, ints[SERVICE_LEVELS])
        for k in range(values.shape[1] // 3):
            rate = 2.0 * levels[k] / (ints[LEVELS] - 1) - 1.0
            values[slot, 3 * k] = SHARPNESS * rate * gap
            values[slot, 3 * k + 1], values[slot, 3 * k + 2] = (
                SHARPNESS * rate,
                -SHARPNESS * rate**2,
            )


@kernel(STATE_FEATURES)
def _state_features(reals: Floats, ints: Ints, state: Floats, values: Floats) -> int:
    values[0] = 1.0
    return int(state[0])


def rate_grid(settings: FlowControlSettings, levels: int) -> Floats:
    """The rates of every action, in the order of their numbers."""
    axes = [np.linspace(low, high, levels) for low, high in settings.ranges]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def rate_name(rates: Floats) -> str:
    return " ".join(f"{rate:.10g}" for rate in rates)


def queue_length(settings: FlowControlSettings, name: Any) -> int:
    text = str(name).removesuffix(".0")
    if not (text.isdecimal() and len(text) < 10 and int(text) <= settings.buffer):
        raise RlriskError(
            f"flow-control has no state '{name}'. Give a queue length from 0 to {settings.buffer}."
        )
    return int(text)


def start_probs(settings: FlowControlSettings) -> Floats:
    probs = np.zeros(settings.buffer + 1)
    for name, prob in (settings.start or {"0": 1.0}).items():
        probs[queue_length(settings, name)] += prob
    return probs / probs.sum()


def proportional_rules(settings: FlowControlSettings) -> Floats:
    """Sources that would close a share of the gap to the target in a period, if not for the limits.

    Shaped [rule, stage, length, dimension], as shares of each rate's range.
    """
    gaps = np.subtract.outer(settings.stage_targets, np.arange(settings.buffer + 1.0))
    level = settings.service_rate - settings.uncontrolled_rate - settings.min_rate
    shares = np.zeros((len(GAINS), *gaps.shape, len(settings.ranges)))
    shares[..., 0] = level + np.multiply.outer(GAINS, gaps) / settings.period
    return (shares / (settings.max_rate - settings.min_rate)).clip(0, 1)


def build(settings: FlowControlSettings) -> Problem:
    targets, lengths, levels = settings.stage_targets, settings.buffer + 1, settings.rate_levels
    names = [rate_name(rates) for rates in rate_grid(settings, levels)] if levels else []
    slots, base = len(names) or 1, levels or CONTINUOUS
    table = settings.features == "table"
    constants = [
        settings.period,
        settings.uncontrolled_rate,
        settings.min_rate,
        settings.max_rate,
        settings.service_rate,
        settings.max_service_rate or settings.service_rate,
        settings.service_variation or 0.0,
    ]
    sizes = [settings.buffer, len(targets), base, base if settings.max_service_rate else 1]
    script = np.zeros(0 if levels else len(targets) * lengths, np.int64)
    simulator = Simulator(
        _reset,
        _step,
        _action_features if table else _gap_features,
        _state_features,
        reals=np.r_[constants, targets, np.cumsum(start_probs(settings))],
        ints=np.r_[sizes, SERVICES.index(settings.service), script],
        state_size=3,
        heads=1,
        slots=slots,
        policy_shape=(lengths * slots, 1) if table else (1, 3 * len(settings.ranges)),
        critic_shape=(lengths, 1),
        state_of_parameter=np.arange(lengths).repeat(slots) if table else None,
    )
    return Problem(
        simulator,
        sign=-1,
        encode_state=lambda name: np.array([queue_length(settings, name), 0.0, 0.0]),
        action_names=lambda _: names,
    )
