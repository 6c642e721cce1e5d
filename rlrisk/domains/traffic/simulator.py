"""Signals on a grid of junctions: our own queueing model, with the cost of equation 71.

Junctions are numbered row by row, and junction j has the lanes 4j to 4j + 3: eastbound and
westbound on the main road, southbound and northbound on the side road. The state is every
lane's queue, then every lane's timer. docs/problems.md gives the rules.

    ints: graded, each lane's next lane (or -1)..., the entry lanes...
"""

import math
from typing import Any

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import kernel
from rlrisk.compiled.random import Stream, poisson
from rlrisk.domains.traffic.settings import TrafficSettings
from rlrisk.errors import RlriskError
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator import ACTION_FEATURES, RESET, STATE_FEATURES, STEP, Simulator

GRADED, NEXT_LANE = range(2)
CAPACITY, TIMER_CAP, QUEUE_WEIGHT, TIMER_WEIGHT, PER_QUEUE, PER_TIMER = range(6)
SHORT_QUEUE, LONG_QUEUE, LONG_TIMER = range(6, 9)
# Each of these is followed by its value for the side road.
RATE, NO_ARRIVAL, ROAD_WEIGHT = 9, 11, 13
SIGNALS = ("reward", "arrived", "turned_away", "waited", "crossed")
CRITIC_WIDTH = 11


@kernel(RESET)
def _reset(reals: Floats, ints: Ints, state: Floats, stream: Stream) -> None:
    state[:] = 0.0


@kernel()
def _move(reals: Floats, ints: Ints, state: Floats, action: Ints, signals: Floats) -> None:
    """Each road is walked against its flow, so a vehicle crosses one junction a step at most."""
    lanes, capacity, timer_cap = len(state) >> 1, reals[CAPACITY], reals[TIMER_CAP]
    arrived = waited = crossed = 0.0
    for count in range(len(action)):
        for heading in range(4):
            junction = count if heading & 1 else len(action) - 1 - count
            lane = 4 * junction + heading
            # Arithmetic stands in for branches, which random signals would make slow.
            red = float(action[np.uint64(junction)] ^ (heading >> 1))
            onward, queue = ints[np.uint64(NEXT_LANE + lane)], state[np.uint64(lane)]
            sent = min(queue, 1.0 - red)
            if onward < 0:
                arrived += sent
            else:
                sent = min(sent, capacity - state[np.uint64(onward)])
                state[np.uint64(onward)] += sent
            state[np.uint64(lane)] = queue - sent
            timer = np.uint64(lanes + lane)
            state[timer] = min(state[timer] + 1.0, timer_cap) * red
            waited += queue - sent
            crossed += sent
    signals[1], signals[3], signals[4] = arrived, waited, crossed


@kernel(STEP)
def _step(
    reals: Floats, ints: Ints, state: Floats, action: Ints, stream: Stream, signals: Floats
) -> bool:
    lanes = len(state) >> 1
    _move(reals, ints, state, action, signals)
    turned_away = 0.0
    for entry in range(NEXT_LANE + lanes, len(ints)):
        lane, road = np.uint64(ints[entry]), (ints[entry] >> 1) & 1
        wanting = state[lane] + poisson(stream, reals[RATE + road], reals[NO_ARRIVAL + road])
        state[lane] = min(wanting, reals[CAPACITY])
        turned_away += wanting - state[lane]
    main_queues = side_queues = main_timers = side_timers = 0.0
    for junction in range(len(action)):
        queues, timers = state[np.uint64(4 * junction) :], state[np.uint64(lanes + 4 * junction) :]
        main_queues, side_queues = (
            main_queues + (queues[0] + queues[1]),
            side_queues + (queues[2] + queues[3]),
        )
        main_timers, side_timers = (
            main_timers + (timers[0] + timers[1]),
            side_timers + (timers[2] + timers[3]),
        )
    main = reals[QUEUE_WEIGHT] * main_queues + reals[TIMER_WEIGHT] * main_timers
    side = reals[QUEUE_WEIGHT] * side_queues + reals[TIMER_WEIGHT] * side_timers
    cost = reals[ROAD_WEIGHT] * main + reals[ROAD_WEIGHT + 1] * side
    signals[0], signals[2] = -cost, turned_away
    return False


@kernel(ACTION_FEATURES)
def _action_features(
    reals: Floats, ints: Ints, state: Floats, blocks: Ints, values: Floats
) -> None:
    lanes, graded, per_queue, per_timer = (
        len(state) >> 1,
        ints[GRADED],
        reals[PER_QUEUE],
        reals[PER_TIMER],
    )
    queues, waits = state[:lanes], state[lanes:]
    for phase in range(len(blocks)):
        lane, opposite = np.uint64(2 * phase), np.uint64(2 * phase + 1)
        one, other, timers = queues[lane], queues[opposite], waits[lane] + waits[opposite]
        blocks[phase] = phase & 1
        if graded:
            values[phase, 0] = 1.0 * (one >= reals[SHORT_QUEUE]) + (other >= reals[SHORT_QUEUE])
            values[phase, 1] = 1.0 * (one >= reals[LONG_QUEUE]) + (other >= reals[LONG_QUEUE])
            values[phase, 2], values[phase, 3] = 2.0 * (timers >= 2.0 * reals[LONG_TIMER]), 1.0
        else:
            values[phase, 0], values[phase, 1] = (one + other) * per_queue, timers * per_timer
            values[phase, 2] = 1.0


@kernel(STATE_FEATURES)
def _state_features(reals: Floats, ints: Ints, state: Floats, values: Floats) -> int:
    """A constant and, for each road, a quadratic in queue and timer averaged over its lanes.

    All lie in [0, 1], which keeps the printed TD steps, starting at 1, from diverging.
    """
    lanes = len(state) >> 1
    per_vehicle, per_step, share = 1.0 / reals[CAPACITY], 1.0 / reals[TIMER_CAP], 2.0 / lanes
    values[0] = 1.0
    for road in range(2):
        queues = timers = queues_squared = timers_squared = products = 0.0
        for junction in range(lanes >> 2):
            for side in range(2):
                lane = 4 * junction + 2 * road + side
                queue, timer = state[np.uint64(lane)], state[np.uint64(lanes + lane)]
                queues += queue
                timers += timer
                queues_squared += queue * queue
                timers_squared += timer * timer
                products += queue * timer
        values[1 + 5 * road] = queues * (per_vehicle * share)
        values[2 + 5 * road] = timers * (per_step * share)
        values[3 + 5 * road] = queues_squared * (per_vehicle * per_vehicle * share)
        values[4 + 5 * road] = timers_squared * (per_step * per_step * share)
        values[5 + 5 * road] = products * (per_vehicle * per_step * share)
    return 0


def _next_lanes(rows: int, columns: int) -> Ints:
    lane = np.arange(4 * rows * columns).reshape(rows, columns, 4)
    onward = np.full_like(lane, -1)
    onward[:, :-1, 0] = lane[:, 1:, 0]
    onward[:, 1:, 1] = lane[:, :-1, 1]
    onward[:-1, :, 2] = lane[1:, :, 2]
    onward[1:, :, 3] = lane[:-1, :, 3]
    return onward.ravel()


def build(settings: TrafficSettings) -> Problem:
    onward = _next_lanes(settings.rows, settings.columns)
    lanes, graded = len(onward), settings.features == "graded"
    reals = [
        settings.capacity,
        settings.timer_cap,
        settings.queue_weight,
        settings.timer_weight,
        1 / settings.queue_scale,
        1 / settings.timer_scale,
        *settings.queue_thresholds,
        settings.timer_threshold,
        settings.main_rate,
        settings.side_rate,
        math.exp(-settings.main_rate),
        math.exp(-settings.side_rate),
        settings.main_weight,
        settings.side_weight,
    ]
    simulator = Simulator(
        _reset,
        _step,
        _action_features,
        _state_features,
        reals=np.array(reals, dtype=np.float64),
        ints=np.r_[graded, onward, np.setdiff1d(np.arange(lanes), onward)].astype(np.int64),
        state_size=2 * lanes,
        heads=lanes // 4,
        slots=2,
        policy_shape=(2, 4 if graded else 3),
        critic_shape=(1, CRITIC_WIDTH),
        signals=SIGNALS,
    )

    def encode_state(state: Any) -> Floats:
        try:
            encoded = np.array(state, dtype=np.float64).reshape(2 * lanes)
            if np.isfinite(encoded).all():
                return encoded
        except (TypeError, ValueError):
            pass
        raise RlriskError(f"A traffic state is {lanes} queue lengths followed by {lanes} timers.")

    measures = {
        "throughput": ("arrived", "steps"),
        "waiting_time": ("waited", "crossed"),
        "turned_away": ("turned_away", "steps"),
    }
    return Problem(simulator, -1, encode_state, lambda _: ("main", "side"), measures=measures)
