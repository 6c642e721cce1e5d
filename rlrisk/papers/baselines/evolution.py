"""Evolutionary policy iteration (Section 3.6).

Departure: a population is valued in sweeps. A sweep simulates, from each state, each action that
some member takes there, once. Members that agree in a state share that sample, so their values
differ only by what they do differently, and a large population costs no more than every pair.
L sweeps with steps of 1 give the return of an L-step trajectory from every state, which is the
published estimate. By default the steps shrink instead, as in TD(0), which has far less noise.
"""

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import (
    FLOAT,
    FLOATS_2D,
    FLOATS_3D,
    INT,
    INTS,
    INTS_2D,
    Kernel,
    kernel,
)
from rlrisk.compiled.random import start_streams
from rlrisk.papers.baselines.planner import BREEDING, STEPPER, WORK, Planner
from rlrisk.papers.baselines.settings import EvolutionSettings
from rlrisk.rollouts.compiled_sampler import CompiledSampler, derive_seed

GENERATIONS = 100
FEWEST_SWEEPS = 20
# With `td`, the share of a generation's sweeps that pass before values count in the estimate.
WARM_UP = 0.2


@kernel(
    INT(*STEPPER, INTS, INTS_2D, FLOATS_3D, FLOATS_2D, INTS, INT, INT, INT, FLOAT, INT, INT),
    allocates=True,
)
def _sweep(
    step: Kernel,
    reals: Floats,
    ints: Ints,
    signals: Floats,
    states: Ints,
    population: Ints,
    values: Floats,
    totals: Floats,
    cursor: Ints,
    sweeps: int,
    length: int,
    warm_up: int,
    gamma: float,
    steps: int,
    seed: int,
) -> int:
    """Go on from `cursor` until `sweeps` are whole or `steps` are taken; return the steps taken.

    A trajectory has `length` sweeps; 0 asks for TD(0). The halves of `values` take turns.
    """
    world, unused = np.zeros(1, np.uint64), np.zeros(1, np.uint64)
    state, action = np.zeros(1), np.zeros(1, np.int64)
    slots = population.max() + 1
    rewards, following, drawn_at = np.zeros(slots), np.zeros(slots, np.int64), np.full(slots, -1)
    taken = 0
    while taken < steps and cursor[0] < sweeps * len(states):
        sweep, place = divmod(cursor[0], len(states))
        here, old, new = states[place], sweep % 2, 1 - sweep % 2
        rate = 1.0 if length else 1.0 / (1.0 + (1.0 - gamma) * sweep)
        reach = 0.0 if length and sweep % length == 0 else gamma
        counts = (sweep + 1) % length == 0 if length else sweep >= warm_up
        for member in range(population.shape[1]):
            slot = population[place, member]
            if drawn_at[slot] != cursor[0]:
                # The actions of a state meet the same random numbers.
                start_streams(world, unused, seed, cursor[0])
                state[0], action[0] = here, slot
                step(reals, ints, state, action, world, signals)
                rewards[slot], following[slot], drawn_at[slot] = signals[0], state[0], cursor[0]
                taken += 1
            target = rewards[slot] + reach * values[old, following[slot], member]
            value = values[old, here, member] + rate * (target - values[old, here, member])
            values[new, here, member] = value
            totals[place, member] += counts * value
        cursor[0] += 1
    return taken


def switched(population: Ints, values: Floats) -> Ints:
    """Policy switching: in each state, the action of the member that is worth most there."""
    return np.take_along_axis(population, values.argmax(1)[:, None], 1)[:, 0]


class Evolution(Planner):
    """`population` has a row for each state and a column for each member, the elite first."""

    scalars = (*Planner.scalars, "sweeps", "unchanged")

    def __init__(
        self, settings: EvolutionSettings, sampler: CompiledSampler, steps: int, seed: int
    ) -> None:
        super().__init__(settings.name, sampler, steps, seed)
        self.settings = settings
        self.length = self.criterion.length() * (settings.evaluation == "monte-carlo")
        shape = (len(self.states), settings.population)
        per_sample = int(np.minimum(self.choices, settings.population).sum()) * (self.length or 1)
        affordable = self.budget // (GENERATIONS * per_sample)
        samples = settings.samples or max(affordable, 1 if self.length else FEWEST_SWEEPS)
        self.require(samples * per_sample, "for one generation", "lower algorithm.samples")
        # They differ in a generation that was begun under a smaller budget.
        self.sweeps = self.planned_sweeps = samples * (self.length or 1)
        self.unchanged = 0
        random = np.random.default_rng(derive_seed(self.seed, BREEDING))
        self.population = random.integers(self.choices[:, None], size=shape)
        self.values = np.zeros((2, self.state_count, settings.population))
        self.totals, self.cursor = np.zeros(shape), np.zeros(1, np.int64)
        names = ("population", "values", "totals", "cursor")
        self.arrays = {name: getattr(self, name) for name in names}

    @property
    def learning(self) -> bool:
        return super().learning and self.unchanged != self.settings.patience

    def work(self, steps: int) -> int:
        warm_up = int(WARM_UP * self.sweeps)
        taken = _sweep(
            *(*self.arguments, self.states, self.population, self.values, self.totals, self.cursor),
            *(self.sweeps, self.length, warm_up, self.criterion.gamma, steps, self.next_seed(WORK)),
        )
        if self.cursor[0] == self.sweeps * len(self.states):
            self._breed()
            # Every member's next valuation starts from the best values so far.
            self.values[:, self.states] = self.totals.max(1)[:, None] / (self.sweeps - warm_up)
            self.totals[:], self.cursor[0], self.sweeps = 0.0, 0, self.planned_sweeps
        return taken

    def _breed(self) -> None:
        settings, parents, size = self.settings, self.population.copy(), self.settings.population
        random = np.random.default_rng(self.next_seed(BREEDING))
        elite = self.population[:, 0] = switched(parents, self.totals)
        self.unchanged = self.unchanged + 1 if np.array_equal(elite, parents[:, 0]) else 0
        for member in range(1, size):
            subset = random.choice(size, random.integers(2, size), replace=False)
            child = switched(parents[:, subset], self.totals[:, subset])
            local = random.random() < settings.local_share
            prob = settings.local_mutation if local else settings.global_mutation
            mutates = random.random(len(child)) < prob
            self.population[:, member] = np.where(mutates, random.integers(self.choices), child)
        chosen = np.zeros(self.pairs)
        chosen[self.first_pair + elite] = 1.0
        self.sampler.policy.set_table(chosen)
