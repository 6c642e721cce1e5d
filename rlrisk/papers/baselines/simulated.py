"""Drives the rules along a compiled simulator."""

from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import FLOATS, FLOATS_2D, INT, INTS, STREAM, VOID, Kernel, kernel
from rlrisk.compiled.random import Stream, start_streams
from rlrisk.papers.baselines.memory import MEMORY, RULE, Memory, Rule
from rlrisk.papers.baselines.rules import advance, begin
from rlrisk.problems.simulator import SIMULATOR
from rlrisk.rollouts.compiled_sampler import CompiledSampler

# Given itself and not a pointer, `step` is an eighth faster, but takes 0.1 ms a call to look up.
LONG_STRETCH = 20_000


@kernel(
    VOID(
        *(*SIMULATOR, INTS, FLOATS, FLOATS, INTS, INTS, FLOATS_2D, STREAM, STREAM),
        *(RULE, MEMORY, INT, INT),
    )
)
def _follow(
    reset: Kernel,
    step: Kernel,
    action_features: Kernel,
    state_features: Kernel,
    reals: Floats,
    ints: Ints,
    first_pairs: Ints,
    state: Floats,
    signals: Floats,
    action: Ints,
    blocks: Ints,
    ones: Floats,
    world: Stream,
    chooser: Stream,
    rule: Rule,
    memory: Memory,
    steps: int,
    seed: int,
) -> None:
    start_streams(world, chooser, seed, 0)
    walk, ended = memory.walk[0], False
    while steps > 0:
        if walk.under_way:
            action[0] = walk.slot
            ended = step(reals, ints, state, action, world, signals)
            steps -= 1
        else:
            reset(reals, ints, state, world)
        # A state that is just its number spares a call, which is a quarter of the time.
        if len(state) == 1:
            first = first_pairs[int(state[0])]
            count = first_pairs[int(state[0]) + 1] - first
        else:
            action_features(reals, ints, state, blocks, ones)
            first, count = blocks[0], 0
            for block in blocks:
                count += block >= 0
        if walk.under_way:
            advance(rule, memory, signals[0], ended, False, first, count, chooser)
        else:
            begin(rule, memory, first, count, chooser)


class SimulatedDriver:
    def __init__(self, sampler: CompiledSampler) -> None:
        simulator = sampler.simulator
        assert simulator.state_of_parameter is not None
        first_pairs = np.searchsorted(
            simulator.state_of_parameter, np.arange(simulator.critic_shape[0] + 1)
        )
        self.state = np.zeros(simulator.state_size)
        self._step, self._simulator = simulator.step, sampler.arguments[: len(SIMULATOR)]
        # The loop is given its working arrays, so that it need not count references.
        self._arguments = (
            *(first_pairs, self.state, np.zeros(len(simulator.signals)), np.zeros(1, np.int64)),
            *(np.zeros(simulator.slots, np.int64), np.zeros((simulator.slots, 1))),
            *np.zeros((2, 1), np.uint64),
        )

    def follow(self, rule: Rule, memory: Memory, steps: int, seed: int) -> None:
        reset, pointer, *others = self._simulator
        step = self._step if steps >= LONG_STRETCH else pointer
        _follow(reset, step, *others, *self._arguments, rule, memory, steps, seed)

    def by_action(self, scores: Floats, tried: Bools) -> tuple[Floats, Bools]:
        """The rules number pairs as the policy does."""
        return scores, tried

    def state_dict(self) -> dict[str, Any]:
        return {"state": torch.tensor(self.state)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state[:] = state["state"].numpy()
