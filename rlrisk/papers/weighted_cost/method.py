"""A run of the compiled recursion, a stretch of steps at a time."""

from typing import Any

import numpy as np

from rlrisk.algorithms.method import Method, Update, check_finite
from rlrisk.compiled.bundles import bundle_state, load_bundle
from rlrisk.optim.compiled_steps import as_power
from rlrisk.papers.weighted_cost import recursion
from rlrisk.papers.weighted_cost.recursion import Dynamics, Plan, new_memory
from rlrisk.papers.weighted_cost.settings import TwoTimescaleSettings, WeightedCostSettings
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.sampler import derive_seed

STRETCHES = 500
FEWEST_SURPRISES = 30
SCHEMES = ("regenerative", "every-update", "two-timescale")
ESTIMATORS = ("sampled", "marbach", "printed")
_NO_INTS, _NO_FLOATS = np.empty(0, np.int64), np.empty(0)
UNKNOWN = Dynamics(_NO_INTS, _NO_FLOATS, _NO_INTS, _NO_INTS, _NO_FLOATS)


class WeightedCost(Method):
    def __init__(
        self,
        settings: WeightedCostSettings,
        sampler: CompiledSampler,
        steps: int,
        seed: int,
        bounds: tuple[float, float],
        dynamics: Dynamics = UNKNOWN,
    ) -> None:
        self.settings, self.budget, self.seed = settings, steps, seed
        self.sampler, self.dynamics, self.bounds = sampler, dynamics, bounds
        self.memory = new_memory(len(sampler.policy.theta_array), sampler.simulator.critic_shape[0])
        self.moments = [0.0, 0.0]

    @property
    def steps(self) -> int:
        return int(self.memory.counts[recursion.STEPS])

    def _gain(self) -> float:
        """1 / (the std of the totals about their forecasts × √budget); 0 until that is known.

        Noise adds up as the root of the steps, so its total is then the same at any budget.
        """
        if not self.settings.normalise:
            return 1.0
        count = self.memory.counts[recursion.SURPRISES]
        squares = self.memory.sums[recursion.SQUARES]
        known = count >= FEWEST_SURPRISES and squares > 0
        return float(count / squares / self.budget) ** 0.5 if known else 0.0

    def _plan(self) -> Plan:
        settings, progress = self.settings, self.steps / self.budget
        epoch = settings.epoch if isinstance(settings, TwoTimescaleSettings) else settings.actor
        return Plan(
            SCHEMES.index(settings.name),
            ESTIMATORS.index(settings.estimator),
            *as_power(settings.actor, progress),
            *as_power(epoch, progress),
            self._gain(),
            *self.bounds,
            self.sampler.criterion.horizon,
        )

    def update(self) -> Update:
        steps = min(max(self.budget // STRETCHES, 1), self.budget - self.steps)
        theta, totals = self.sampler.policy.theta_array, np.zeros(3)
        recursion.run(
            *(*self.sampler.arguments, self._plan(), self.dynamics, self.memory),
            *(theta, derive_seed(self.seed, self.steps), steps, totals),
        )
        episodes, mean, squares = totals.tolist()
        if episodes:
            self.moments = [mean, squares / max(episodes - 1, 1)]
        mean, variance = self.moments
        quantities = {"the mean": mean, "the variance": variance, "θ": theta.sum()}
        check_finite(quantities, self.steps, "algorithm.actor.rate")
        return Update(mean, variance, steps, {"epochs": int(self.memory.counts[recursion.EPOCHS])})

    def state_dict(self) -> dict[str, Any]:
        return {"memory": bundle_state(self.memory), "moments": self.moments}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        load_bundle(self.memory, state["memory"])
        self.moments = state["moments"]
