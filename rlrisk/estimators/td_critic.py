"""TD(0) for V and for U = E[D²]: the critic of Prashanth and Ghavamzadeh's Algorithm 1."""

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import (
    BOOL,
    FLOAT,
    FLOATS,
    FLOATS_2D,
    FLOATS_3D,
    INT,
    INTS,
    Kernel,
    kernel,
)
from rlrisk.compiled.random import start_streams
from rlrisk.models.policy import choose
from rlrisk.rollouts.loop_arguments import LOOP, Constants, new_scratch

START_SAMPLES = 64


@kernel()
def dot(weights: Floats, block: int, features: Floats) -> float:
    total = 0.0
    for k in range(len(features)):
        total += weights[block, k] * features[k]
    return total


@kernel()
def nudge(weights: Floats, block: int, features: Floats, amount: float) -> None:
    for k in range(len(features)):
        weights[block, k] += amount * features[k]


@kernel(
    FLOATS_2D(
        *(*LOOP, FLOATS_3D, INTS, FLOATS_3D, FLOATS_3D, FLOATS),
        *(INT, FLOAT, BOOL, FLOAT, FLOAT),
    ),
    allocates=True,
)
def td_evaluate(
    reset: Kernel,
    step: Kernel,
    action_features: Kernel,
    state_features: Kernel,
    constants: Constants,
    thetas: Floats,
    seeds: Ints,
    value_weights: Floats,
    square_weights: Floats,
    rates: Floats,
    restart_after: int,
    gamma: float,
    of_return: bool,
    reward_mean: float,
    std: float,
) -> Floats:
    """Run TD(0) along one trajectory for each θ, which has its own row of critic weights.

    These are equations 17 to 20 of Prashanth and Ghavamzadeh.
    Returns V and U at the start and the root mean squares of δ and ε. For the normalised
    variance U is E[Σ γⁿR²]. An episode that ends, or reaches `restart_after`, starts again.
    """
    reals, ints, offset, stage_blocks = constants[:4]
    scratch = new_scratch(constants, thetas.shape[2])
    world, chooser, state, action, signal, blocks, values, odds = scratch
    here, there = np.zeros(value_weights.shape[2]), np.zeros(value_weights.shape[2])
    critic_stage_blocks = value_weights.shape[1] // restart_after if stage_blocks else 0
    results = np.zeros((len(thetas), 4))
    for row in range(len(thetas)):
        theta, v, u = thetas[row], value_weights[row], square_weights[row]
        time = episode = 0
        for rate in rates:
            if time == 0:
                start_streams(world, chooser, seeds[row], episode)
                reset(reals, ints, state, world)
                episode += 1
            block = state_features(reals, ints, state, here) + time * critic_stage_blocks
            action_features(reals, ints, state, blocks, values)
            choose(theta, time * stage_blocks, offset, blocks, values, chooser, odds, action)
            ended = step(reals, ints, state, action, world, signal)
            reward = (signal[0] - reward_mean) / std
            time += 1
            next_value = next_square = 0.0
            if not (ended or (stage_blocks and time == restart_after)):
                following = state_features(reals, ints, state, there) + time * critic_stage_blocks
                next_value, next_square = dot(v, following, there), dot(u, following, there)
            delta = reward + gamma * next_value - dot(v, block, here)
            ahead = 2 * reward * next_value + gamma * next_square if of_return else next_square
            epsilon = reward**2 + gamma * ahead - dot(u, block, here)
            nudge(v, block, here, rate * delta)
            nudge(u, block, here, rate * epsilon)
            results[row, 2] += delta**2 / len(rates)
            results[row, 3] += epsilon**2 / len(rates)
            if ended or time == restart_after:
                time = 0
        for episode in range(START_SAMPLES):
            start_streams(world, chooser, seeds[row], episode)
            reset(reals, ints, state, world)
            block = state_features(reals, ints, state, here)
            results[row, 0] += dot(v, block, here) / START_SAMPLES
            results[row, 1] += dot(u, block, here) / START_SAMPLES
    results[:, 2:] = np.sqrt(results[:, 2:])
    return results
