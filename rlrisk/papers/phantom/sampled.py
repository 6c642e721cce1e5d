"""`phantom` from samples alone (Sections 5 and 6)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rlrisk.errors import RlriskError
from rlrisk.papers.phantom.estimators import Batch, new_doeblin, new_frozen
from rlrisk.papers.phantom.loop import Plan, new_memory, run
from rlrisk.papers.phantom.method import Phantom
from rlrisk.papers.phantom.settings import PhantomSettings
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.sampler import derive_seed

START, STRETCH = range(2)
ESTIMATORS = ("frozen", "doeblin", "score")
MOST_COUNTS = 20_000_000
# The steps over which a projection averages the gradients.
GRADIENT_MEMORY = 50_000
LEAST_AVERAGED = 0.1
NEGLIGIBLE = 1e-3


class SampledPhantom(Phantom):
    """Maximise the mean within limits on costs, from sampled gradients.

    Departure: it aims inside each limit by a few standard errors, and saves the frequencies of
    the actions taken late in the run. Costs are linear in those, so the saved policy has the costs
    that were seen, while the last iterate is outside a limit half of the time.
    """

    def __init__(
        self,
        settings: PhantomSettings,
        sampler: CompiledSampler,
        steps: int,
        limits: Mapping[str, float],
        seed: int,
    ) -> None:
        super().__init__(settings, sampler, steps, limits)
        simulator, self.seed = sampler.simulator, seed
        self.step, self.signals = sampler.arguments[1], len(simulator.signals)
        self.phases = [each[1:] for each in simulator.earlier] + [(simulator.reals, simulator.ints)]
        pairs, averages, length = len(self.psi), 1 + len(self.limits), self.length
        state = sampler.start_states(1, derive_seed(self.seed, START))[0]
        self.memory = new_memory(state, pairs, averages, settings.window or 0)
        self.batch = Batch(
            first_pair=self.first_pair,
            probs=np.zeros(pairs),
            columns=np.array([0, *(1 + simulator.signals[1:].index(name) for name in self.limits)]),
            states=np.zeros(length + 1, np.int64),
            pairs=np.zeros(length, np.int64),
            amounts=np.zeros((length, averages)),
            premiums=np.zeros((pairs, averages)),
            centres=np.zeros(averages),
        )
        waiting = self.first_pair * (settings.estimator == "frozen")
        if (np.diff(waiting) ** 2).sum() > MOST_COUNTS:
            raise RlriskError(
                "Frozen phantoms keep a number for every two actions of a state, and this model "
                f"needs over {MOST_COUNTS:,}. Set algorithm.estimator to score."
            )
        self.frozen, self.doeblin = new_frozen(waiting), new_doeblin()
        self.gradients = np.zeros((pairs, averages))
        """Those of the last batch."""

    def _plan(self) -> Plan:
        settings = self.settings
        averaged = max(settings.tail or 0.0, LEAST_AVERAGED) * self.budget
        delta = settings.delta or self.pace * (0.25 if settings.actor.schedule == "constant" else 1)
        return Plan(
            estimator=ESTIMATORS.index(settings.estimator),
            forgetting=settings.forgetting or 0.0,
            least_weight={"batch": 1.0, "exponential": delta}.get(settings.average or "", 0.0),
            shift=settings.shift,
            exploration=self.exploration,
            margin=settings.margin / averaged**0.5,
            signals=self.signals,
            levels=self.levels,
        )

    def advance(self, steps: int) -> list[float]:
        if self.taken < (1 - (self.settings.tail or 0.0)) * self.budget:
            self.memory.early_counts[:] = self.memory.counts
        rules = self.rules(min(self.length / GRADIENT_MEMORY, 1.0))
        before, sums = self.memory.batches[0], np.zeros(2 + len(self.limits))
        reference = self.memory.centres[0].item()
        self.taken += run(
            *(self.step, *self.phases[self.phase], self._plan(), rules, self.memory, self.duals),
            *(self.batch, self.frozen, self.doeblin, self.psi, self.gradients),
            *(derive_seed(self.seed, STRETCH, self.taken), steps, sums),
        )
        mean, *costs, square = (sums / (self.memory.batches[0] - before)).tolist()
        return [mean, max(square - (mean - reference) * (mean - reference), 0.0), *costs]

    def finish(self) -> None:
        if not self.settings.tail:
            return
        visits, probs = self.memory.counts - self.memory.early_counts, self.probs
        totals = np.bincount(self.pair_state, visits)[self.pair_state]
        np.divide(visits, totals, out=probs, where=totals > 0)
        if (self.levels == 0).any():
            # Exploring would for ever break a limit of 0 on a cost that is never negative.
            probs[probs * np.bincount(self.pair_state)[self.pair_state] < NEGLIGIBLE] = 0.0
        self.policy.set_table(probs)

    def bundles(self) -> dict[str, Any]:
        phantoms = {"frozen": self.frozen, "doeblin": self.doeblin}
        return super().bundles() | phantoms | {"memory": self.memory}
