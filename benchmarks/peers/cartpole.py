"""The cart and pole of Barto, Sutton and Anderson (1983), as a compiled simulator."""

import math
from typing import Any

import rlrisk

GRAVITY, CART_MASS, POLE_MASS, HALF_LENGTH, PUSH, TICK = 9.8, 1.0, 0.1, 0.5, 10.0, 0.02
TRACK_END, FALLEN = 2.4, math.radians(12)


def reset(parameters: Any, state: Any, random: Any) -> None:
    for entry in range(4):
        state[entry] = 0.1 * rlrisk.uniform(random) - 0.05


def step(parameters: Any, state: Any, action: int, random: Any, costs: Any) -> tuple[float, bool]:
    speed, angle, spin = state[1], state[2], state[3]
    sine, cosine, mass = math.sin(angle), math.cos(angle), CART_MASS + POLE_MASS
    drive = ((2 * action - 1) * PUSH + POLE_MASS * HALF_LENGTH * spin**2 * sine) / mass
    inertia = HALF_LENGTH * (4 / 3 - POLE_MASS * cosine**2 / mass)
    turn = (GRAVITY * sine - cosine * drive) / inertia
    state[0] += TICK * speed
    state[1] += TICK * (drive - POLE_MASS * HALF_LENGTH * turn * cosine / mass)
    state[2] += TICK * spin
    state[3] += TICK * turn
    return 1.0, abs(state[0]) > TRACK_END or abs(state[2]) > FALLEN


def simulator() -> rlrisk.CompiledSimulator:
    return rlrisk.CompiledSimulator(reset, step, state_size=4, actions=2)
