"""A built-in problem as copies to step: a table shows its state's number, others their state."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import (
    BOOLS,
    BOOLS_2D,
    FLOATS_2D,
    INTS,
    INTS_2D,
    STREAM,
    VOID,
    Kernel,
    KernelPointer,
    kernel,
)
from rlrisk.compiled.random import Stream
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator import SIMULATOR
from rlrisk.problems.spaces import LARGEST, Spaces, describe
from rlrisk.problems.vector_env import Environment, Stepped, VectorEnv

COPIES = 256
_RESET, _STEP, _FEATURES, _, *_CONSTANTS = SIMULATOR


@kernel(VOID(_RESET, *_CONSTANTS, FLOATS_2D, STREAM, INTS))
def _reset_rows(
    reset: Kernel, reals: Floats, ints: Ints, states: Floats, streams: Stream, rows: Ints
) -> None:
    for row in rows:
        reset(reals, ints, states[row], streams[row : row + 1])


@kernel(VOID(_STEP, *_CONSTANTS, FLOATS_2D, STREAM, INTS, INTS_2D, FLOATS_2D, BOOLS))
def _step_rows(
    step: Kernel,
    reals: Floats,
    ints: Ints,
    states: Floats,
    streams: Stream,
    rows: Ints,
    actions: Ints,
    signals: Floats,
    terminal: Bools,
) -> None:
    for place, row in enumerate(rows):
        stream = streams[row : row + 1]
        terminal[place] = step(reals, ints, states[row], actions[place], stream, signals[place])


@kernel(VOID(_FEATURES, *_CONSTANTS, FLOATS_2D, INTS, INTS, FLOATS_2D, BOOLS_2D))
def _mask_rows(
    features: Kernel,
    reals: Floats,
    ints: Ints,
    states: Floats,
    rows: Ints,
    blocks: Ints,
    values: Floats,
    masks: Bools,
) -> None:
    for row in rows:
        features(reals, ints, states[row], blocks, values)
        for choice, block in enumerate(blocks):
            masks[row, choice] = block >= 0


def is_table(problem: Problem) -> bool:
    """Then the state is its number in the model, and an action is its number there."""
    return problem.model is not None and problem.simulator.state_of_parameter is not None


def gymnasium_spaces(problem: Problem) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
    simulator, model = problem.simulator, problem.model
    if model and is_table(problem):
        return spaces.Discrete(len(model.states)), spaces.Discrete(len(model.actions))
    states = spaces.Box(-LARGEST, LARGEST, (simulator.state_size,))
    if simulator.heads == 1:
        return states, spaces.Discrete(simulator.slots)
    return states, spaces.MultiDiscrete([simulator.slots] * simulator.heads)


def as_environment(problem: Problem, name: str) -> Environment:
    simulator, described = problem.simulator, describe(*gymnasium_spaces(problem), name)
    copies = partial(SimulatorVectorEnv, problem, described)
    return Environment(
        source=name,
        spaces=described,
        copies=copies,
        count=COPIES,
        signals=simulator.signals,
        state_size=simulator.state_size,
        can_end=simulator.can_end,
        sign=problem.sign,
    )


class SimulatorVectorEnv(VectorEnv):
    def __init__(self, problem: Problem, described: Spaces, count: int, _: object = None) -> None:
        self.simulator = simulator = problem.simulator
        super().__init__(described, count, simulator.state_size)
        self.streams = np.zeros(count, np.uint64)
        self._reset, self._step, self._features = (
            (KernelPointer(function), simulator.reals, simulator.ints, self.states)
            for function in (simulator.reset, simulator.step, simulator.action_features)
        )
        self._values = np.zeros((simulator.heads * simulator.slots, simulator.policy_shape[1]))
        self._blocks = np.zeros(len(self._values), np.int64)
        self.legal: Bools | None = None
        if (model := problem.model) and is_table(problem):
            self.legal = np.zeros((len(model.states), len(model.actions)), bool)
            self.legal[model.pair_state, model.pair_action] = True
        elif not simulator.hidden:
            self.observations = self.states

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        self.streams[rows] = streams
        if states is None:
            _reset_rows(*self._reset, self.streams, rows)
        else:
            self.states[rows] = states
        self._show(rows)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        if self.legal is not None:
            # The simulator numbers only the legal actions.
            earlier = np.arange(self.spaces.slots) < actions
            actions = (self.masks[rows] & earlier).sum(1, keepdims=True)
        stepped = Stepped.empty(len(rows), len(self.simulator.signals))
        _step_rows(*self._step, self.streams, rows, actions, *stepped[:2])
        self._show(rows)
        return stepped

    def _show(self, rows: Ints) -> None:
        if self.legal is not None:
            self.observations[rows] = self.states[rows, :1]
            self.masks[rows] = self.legal[self.states[rows, 0].astype(np.int64)]
            return
        if hidden := self.simulator.hidden:
            self.observations[rows, hidden:] = self.states[rows, hidden:]
        _mask_rows(*self._features, rows, self._blocks, self._values, self.masks)


def shown(problem: Problem, described: Spaces, states: Floats) -> tuple[Floats, Bools]:
    """The observations and masks of encoded states."""
    copies = SimulatorVectorEnv(problem, described, len(states))
    copies.reset(np.arange(len(states)), copies.streams, states)
    return copies.observations, copies.masks
