"""The two compiled loops: one keeps every transition, the other only each trajectory's totals.

Each is compiled for one simulator, whose kernels it inlines. Trajectory i starts from
`states[i]` and leaves its last state there if `states` has rows, and otherwise from a reset.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.bundles import IntMatrix, Matrix, bundle_type
from rlrisk.compiled.kernel import (
    FLOATS,
    FLOATS_2D,
    FLOATS_3D,
    INT,
    INTS,
    Kernel,
    kernel,
    specialised,
)
from rlrisk.compiled.random import start_streams
from rlrisk.models.policy import ONE, draw, offset_scale, weigh
from rlrisk.problems.simulator import FIXED, Simulator
from rlrisk.rollouts.loop_arguments import CONSTANTS, Constants, new_scratch

# The action probabilities of this many of a table's states are remembered. A power of two.
REMEMBERED = 512
FEW_HEADS = 4

# `loop_for` gives these their values. A size of 0 is known only when the loop runs.
reset: Any = None
step: Any = None
action_features: Any = None
state_features: Any = None
IS_TABLE, HEADS, SLOTS, WIDTH, STATE = False, 0, 0, 0, 0


class Records(NamedTuple):
    """What `record_transitions` fills: rows by choice, then by step, then by trajectory."""

    choice_blocks: Ints
    choice_values: Matrix
    choice_probs: Floats
    scores: Matrix
    actions: IntMatrix
    signals: Matrix
    state_blocks: Ints
    state_values: Matrix
    last_blocks: Ints
    last_values: Matrix
    ends: Ints
    terminal: Bools


@kernel()
def _is_remembered(tags: Ints, line: int, tag: int) -> bool:
    found = tags[line] == tag
    tags[line] = tag
    return found


@kernel()
def _score(
    probs: Floats,
    offset: float,
    first_block: int,
    blocks: Ints,
    values: Floats,
    slots: int,
    width: int,
    action: Ints,
    score: Floats,
) -> None:
    for k in range(len(score)):
        score[k] = 0.0
    for head in range(len(action)):
        chosen = np.uint64(head * slots + action[head])
        scale = offset_scale(probs[0, chosen], offset)
        for slot in range(slots):
            row = np.uint64(head * slots + slot)
            if 0 <= blocks[row] < FIXED:
                share = scale * ((row == chosen) - probs[0, row])
                for k in range(width):
                    score[np.uint64((first_block + blocks[row]) * width + k)] += (
                        share * values[row, k]
                    )


def record_transitions(
    constants: Constants,
    theta: Floats,
    critic_stage_blocks: int,
    seed: int,
    states: Floats,
    length: int,
    out: Records,
    number: int,
    last_row: int,
) -> int:
    """Run whole trajectories from this `number` on until `last_row`, and return the next number.

    If `out.scores` has rows, it keeps each step's compatible feature ψ in place of its choices.
    """
    reals, ints, offset, stage_blocks = constants[:4]
    width = WIDTH or theta.shape[1]
    world, chooser, state, action, signal, blocks, values, _ = new_scratch(
        constants, width, HEADS, SLOTS, STATE
    )
    slots, choices = SLOTS or constants.slots, len(blocks)
    tags, probs = np.full(REMEMBERED, -1), np.empty((REMEMBERED if IS_TABLE else 1, choices))
    summary = np.zeros(out.state_values.shape[1])
    row, entry = np.uint64(number * length), np.uint64(number * length * choices)
    while row < np.uint64(last_row):
        start_streams(world, chooser, seed, number)
        if len(states):
            for k in range(len(state)):
                state[k] = states[number, k]
        else:
            reset(reals, ints, state, world)
        ended = False
        for time in range(length):
            block = state_features(reals, ints, state, summary)
            out.state_blocks[row] = block + time * critic_stage_blocks
            for k in range(len(summary)):
                out.state_values[row, k] = summary[k]
            action_features(reals, ints, state, blocks, values)
            first = time * stage_blocks
            line = (first + blocks[0]) & (REMEMBERED - 1) if IS_TABLE else 0
            if not (IS_TABLE and _is_remembered(tags, line, first + blocks[0])):
                weigh(theta, first, blocks, values, slots, probs, line)
            for choice in range(0 if len(out.scores) else choices):
                out.choice_blocks[entry] = first + blocks[choice] if blocks[choice] >= 0 else -1
                out.choice_probs[entry] = probs[line, choice]
                for k in range(width):
                    out.choice_values[entry, k] = values[choice, k]
                entry += ONE
            draw(probs, line, offset, blocks, slots, chooser, action)
            if not IS_TABLE and len(out.scores):
                _score(probs, offset, first, blocks, values, slots, width, action, out.scores[row])
            ended = step(reals, ints, state, action, world, signal)
            for head in range(len(action)):
                out.actions[row, head] = action[head]
            for k in range(len(signal)):
                out.signals[row, k] = signal[k]
            row += ONE
            if ended:
                break
        out.last_blocks[number] = state_features(reals, ints, state, summary)
        for k in range(len(summary)):
            out.last_values[number, k] = summary[k]
        out.ends[number], out.terminal[number] = row, ended or stage_blocks > 0
        for k in range(len(state) if len(states) else 0):
            states[number, k] = state[k]
        number += 1
    return number


def total_trajectories(
    constants: Constants,
    thetas: Floats,
    seeds: Ints,
    states: Floats,
    step_weights: Floats,
    cost_signals: Ints,
    outcomes: Floats,
    squared_deviations: Floats,
    costs: Floats,
    draws: Floats,
    bounds: Ints,
    signal_totals: Floats,
) -> int:
    """Sum w·R and w·(R − their mean)² along trajectories of each θ, and return the steps taken.

    Trajectories are numbered through all the policies. Lot i runs those from `bounds[i]` up to
    the next, and has row i of `signal_totals`, whose last entry counts terminal states.
    Rewards after a terminal state are 0. Steps of weight 0 are a warm-up and leave no signals.
    `costs` gains each limited cost's Σ w·C, and `draws` is filled with the last rewards.
    """
    reals, ints, offset, stage_blocks = constants[:4]
    width = WIDTH or thetas.shape[2]
    world, chooser, state, action, signal, blocks, values, _ = new_scratch(
        constants, width, HEADS, SLOTS, STATE
    )
    slots, choices = SLOTS or constants.slots, len(blocks)
    tags, probs = np.full(REMEMBERED, -1), np.empty((REMEMBERED if IS_TABLE else 1, choices))
    totals = np.zeros(signal_totals.shape[1])
    total_weight, steps, first_draw = 0.0, 0, len(step_weights) - len(draws)
    for weight in step_weights:
        total_weight += weight
    for lot in range(len(signal_totals)):
        for number in range(bounds[lot], bounds[lot + 1]):
            policy, trajectory = divmod(number, outcomes.shape[1])
            theta = thetas[policy]
            start_streams(world, chooser, seeds[policy], trajectory)
            if len(states):
                for k in range(len(state)):
                    state[k] = states[number, k]
            else:
                reset(reals, ints, state, world)
            # Sums are about the first reward, so that a large constant cannot swamp the variance.
            origin = first_sum = second_sum = unused = 0.0
            for time in range(len(step_weights)):
                action_features(reals, ints, state, blocks, values)
                first = time * stage_blocks
                line = (first + blocks[0]) & (REMEMBERED - 1) if IS_TABLE else 0
                tag = policy * len(theta) + first + blocks[0]
                if not (IS_TABLE and _is_remembered(tags, line, tag)):
                    weigh(theta, first, blocks, values, slots, probs, line)
                draw(probs, line, offset, blocks, slots, chooser, action)
                ended = step(reals, ints, state, action, world, signal)
                steps += 1
                if time == 0:
                    origin, unused = signal[0], total_weight
                unused -= step_weights[time]
                first_sum += step_weights[time] * (signal[0] - origin)
                second_sum += step_weights[time] * (signal[0] - origin) ** 2
                if step_weights[time] > 0.0:
                    for k in range(len(signal)):
                        totals[k] += signal[k]
                for k in range(len(cost_signals)):
                    costs[k, policy, trajectory] += step_weights[time] * signal[cost_signals[k]]
                if time >= first_draw:
                    draws[time - first_draw, policy, trajectory] = signal[0]
                if ended:
                    first_sum -= unused * origin
                    second_sum += unused * origin**2
                    totals[-1] += 1.0
                    break
            outcomes[policy, trajectory] = first_sum + origin * total_weight
            squared_deviations[policy, trajectory] = max(
                second_sum - first_sum**2 / total_weight, 0.0
            )
            for k in range(len(state) if len(states) else 0):
                states[number, k] = state[k]
        for k in range(len(totals)):
            signal_totals[lot, k], totals[k] = totals[k], 0.0
    return steps


_SIGNATURES: dict[Kernel, Any] = {
    record_transitions: INT(
        CONSTANTS, FLOATS_2D, INT, INT, FLOATS_2D, INT, bundle_type(Records), INT, INT
    ),
    total_trajectories: INT(
        CONSTANTS,
        FLOATS_3D,
        INTS,
        FLOATS_2D,
        FLOATS,
        INTS,
        FLOATS_2D,
        FLOATS_2D,
        FLOATS_3D,
        FLOATS_3D,
        INTS,
        FLOATS_2D,
    ),
}


@cache
def _compiled(template: Kernel, **names: Any) -> Kernel:
    return specialised(template, _SIGNATURES[template], **names)


def loop_for(template: Kernel, simulator: Simulator) -> Kernel:
    """Compile a loop for this simulator.

    Known sizes let loops be unrolled, but each set of them takes seconds to compile.
    """
    is_table, width = simulator.state_of_parameter is not None, simulator.policy_shape[1]
    paired = simulator.heads > 1 and simulator.slots == 2
    small = paired and simulator.heads <= FEW_HEADS
    return _compiled(
        template,
        reset=simulator.reset,
        step=simulator.step,
        action_features=simulator.action_features,
        state_features=simulator.state_features,
        IS_TABLE=is_table,
        HEADS=1 if is_table else simulator.heads * small,
        SLOTS=2 * paired,
        STATE=simulator.state_size * small,
        WIDTH=width if paired or is_table else 0,
    )
