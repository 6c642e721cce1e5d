"""Drives the rules along a compiled simulator."""

import inspect
from typing import Any, cast

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import INT, INTS, VOID, Kernel, LazyKernel, kernel
from rlrisk.compiled.random import start_streams
from rlrisk.papers.baselines.memory import MEMORY, RULE, Memory, Rule
from rlrisk.papers.baselines.rules import advance, begin
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.loop_arguments import LOOP, SCRATCH, Constants, Scratch, new_scratch

# Given itself and not a pointer, `step` is an eighth faster, but takes 0.1 ms a call to look up.
LONG_STRETCH = 20_000


@kernel(VOID(*LOOP, SCRATCH, INTS, RULE, MEMORY, INT, INT))
def _follow(
    reset: Kernel,
    step: Kernel,
    action_features: Kernel,
    state_features: Kernel,
    constants: Constants,
    scratch: Scratch,
    first_pairs: Ints,
    rule: Rule,
    memory: Memory,
    steps: int,
    seed: int,
) -> None:
    reals, ints = constants[:2]
    world, chooser, state, action, signals, blocks, ones, _ = scratch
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
        self._first_pairs = np.searchsorted(
            simulator.state_of_parameter, np.arange(simulator.critic_shape[0] + 1)
        )
        self._step, self._arguments = cast(LazyKernel, simulator.step), sampler.arguments
        # The loop is given its working arrays, so that it need not count references.
        self._scratch = inspect.unwrap(new_scratch)(sampler.constants, 1)
        self.state = self._scratch.state

    def follow(self, rule: Rule, memory: Memory, steps: int, seed: int) -> None:
        reset, pointer, *others = self._arguments
        step = self._step.dispatcher if steps >= LONG_STRETCH else pointer
        _follow(reset, step, *others, self._scratch, self._first_pairs, rule, memory, steps, seed)

    def by_action(self, scores: Floats, tried: Bools) -> tuple[Floats, Bools]:
        """Give them unchanged, since the rules number pairs as the policy does."""
        return scores, tried

    def state_dict(self) -> dict[str, Any]:
        return {"state": torch.tensor(self.state)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state[:] = state["state"].numpy()
