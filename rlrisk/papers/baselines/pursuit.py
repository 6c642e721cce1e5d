"""Pursuit learning automata (Section 5.2), in one pass backwards through the stages.

Departures: each action is tried once before any is drawn, since it has no mean until then. Given
a larger budget after the pass, another pass adds to the totals of the first.
"""

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, INT, Kernel, kernel
from rlrisk.compiled.random import start_streams, uniform
from rlrisk.papers.baselines.planner import STEPPER, WORK, Planner
from rlrisk.papers.baselines.settings import PursuitSettings
from rlrisk.rollouts.compiled_sampler import CompiledSampler

# The default rate leaves this much of the first, equal probabilities by a state's last sample.
UNDECIDED = 0.05


@kernel(
    FLOAT(*STEPPER, INT, FLOATS, FLOATS, FLOATS, FLOATS, FLOAT, INT, INT, INT),
    allocates=True,
)
def _pursue(
    step: Kernel,
    reals: Floats,
    ints: Ints,
    signals: Floats,
    origin: int,
    ahead: Floats,
    means: Floats,
    counts: Floats,
    probs: Floats,
    rate: float,
    samples: int,
    seed: int,
    number: int,
) -> float:
    """Steps 1 to 6 in the state `origin`, whose value is returned. `ahead` is the next stage's."""
    world, chooser = np.zeros(1, np.uint64), np.zeros(1, np.uint64)
    state, action = np.zeros(1), np.zeros(1, np.int64)
    start_streams(world, chooser, seed, number)
    best = 0
    for _ in range(samples):
        left, slot = uniform(chooser), 0
        for each in range(len(means) - 1):
            left -= probs[each]
            slot += left >= 0.0
        if counts[-1] == 0.0:
            slot = int(counts.argmin())
        state[0], action[0] = origin, slot
        ended = step(reals, ints, state, action, world, signals)
        total = signals[0] + (0.0 if ended else ahead[int(state[0])])
        counts[slot] += 1.0
        means[slot] += (total - means[slot]) / counts[slot]
        best = slot
        for each in range(len(means)):
            if counts[each] > 0.0 and means[each] > means[best]:
                best = each
            probs[each] *= 1.0 - rate
        probs[best] += rate
    return means[best]


class Pursuit(Planner):
    """A cell is a state at a stage. `cells_left` and `samples_left` mark the place in the pass."""

    scalars = (*Planner.scalars, "cells_left", "samples_left", "rate", "passed_under")

    def __init__(
        self, settings: PursuitSettings, sampler: CompiledSampler, steps: int, seed: int
    ) -> None:
        super().__init__(settings.name, sampler, steps, seed)
        self.settings, stages = settings, self.criterion.stages
        self.cells = stages * len(self.states)
        if self.settings.samples:
            self.require(
                self.cells * self.settings.samples, "for its samples", "lower algorithm.samples"
            )
        else:
            self.require(stages * self.pairs, "to try each action at each stage", "use q-learning")
        self.values = np.zeros((stages + 1, self.state_count))
        self.means, self.counts = np.zeros((2, stages, self.pairs))
        self.probs = np.zeros(self.choices.max())
        self.arrays = {
            "values": self.values,
            "means": self.means,
            "counts": self.counts,
            "chances": self.probs,
        }
        self.cells_left, self.samples_left, self.rate, self.passed_under = self.cells, 0, 0.0, 0

    @property
    def learning(self) -> bool:
        return self.passed_under < self.budget

    def work(self, steps: int) -> int:
        steps, taken, seed = max(steps, 1), 0, self.next_seed(WORK)
        while taken < steps and self.learning:
            stage, place = divmod(self.cells_left - 1, len(self.states))
            state, first, count = self.states[place], self.first_pair[place], self.choices[place]
            if not self.samples_left:
                fair_share = max((self.working_steps - taken) // self.cells_left, 1)
                self.samples_left = self.settings.samples or fair_share
                self.rate = 1 - UNDECIDED ** (1 / self.samples_left)
                self.probs[:] = 1 / count
            samples, pairs = min(self.samples_left, steps - taken), slice(first, first + count)
            self.values[stage, state] = _pursue(
                *(*self.arguments, state, self.values[stage + 1]),
                *(self.means[stage, pairs], self.counts[stage, pairs], self.probs),
                self.rate if self.settings.rate is None else self.settings.rate,
                *(samples, seed, taken),
            )
            taken += samples
            self.samples_left -= samples
            self.cells_left -= not self.samples_left
            if not self.cells_left:
                self.cells_left, self.passed_under = self.cells, self.budget
        self.act_greedily(self.means, self.counts > 0)
        return taken
