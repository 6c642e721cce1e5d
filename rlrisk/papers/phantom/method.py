"""What `phantom` does alike on sampled and on exact gradients."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from rlrisk.algorithms.method import Method, Update, check_finite
from rlrisk.arrays import Floats
from rlrisk.compiled.bundles import bundle_state, load_bundle
from rlrisk.errors import RlriskError
from rlrisk.optim.compiled_steps import as_power
from rlrisk.papers.phantom.coordinates import Canonical, Spherical, fill_probs
from rlrisk.papers.phantom.handlers import Rules, new_duals
from rlrisk.papers.phantom.settings import PhantomSettings
from rlrisk.rollouts.compiled_sampler import CompiledSampler

STRETCHES = 500
HANDLERS = ("primal-dual", "multiplier", "fixed", "projected")
FINAL_EXPLORATION = 1e-4
USUAL_BATCH, FEWEST_BATCHES = 1000, 5000
FASTEST_PACE = 0.4
# The keys that checkpoints have for these fields.
_STORED_AS = {"violation_sums": "excess_sums"}


class Phantom(Method):
    def __init__(
        self,
        settings: PhantomSettings,
        sampler: CompiledSampler,
        steps: int,
        limits: Mapping[str, float],
    ) -> None:
        assert sampler.simulator.state_of_parameter is not None
        self.settings, self.budget, self.limits = settings, steps, limits
        self.policy, self.pair_state = sampler.policy, sampler.simulator.state_of_parameter
        states = sampler.simulator.critic_shape[0]
        self.first_pair = np.searchsorted(self.pair_state, np.arange(states + 1))
        self.changes = [change.until for change in sampler.simulator.earlier]
        if self.changes and self.changes[-1] >= self.budget:
            raise RlriskError(
                f"The model changes at step {self.changes[-1]:,}, but the run ends at "
                f"{self.budget:,}. Raise steps, or move the change."
            )
        self.spherical = self.settings.coordinates == "spherical"
        kind = Spherical if self.spherical else Canonical
        self.coordinates = kind(self.pair_state, self._first_probs())
        self.psi = self.coordinates.psi.detach().numpy()
        self.duals = new_duals(len(self.psi), len(self.limits), self.settings.multiplier.initial)
        self.levels = np.array(list(self.limits.values()), np.float64)
        self.taken = 0
        exact = self.settings.reads_model
        fitting = self.budget if exact else max(self.budget // FEWEST_BATCHES, 10)
        self.length = self.settings.batch or min(USUAL_BATCH, fitting, self.budget)
        # Noise adds up as the root of the steps, so this keeps its total the same at any budget.
        self.pace = 1.0 if exact else min(self.length / self.budget**0.5, FASTEST_PACE)
        self.policy.set_table(self.probs)

    def _first_probs(self) -> Floats:
        counts = np.bincount(self.pair_state)
        if (rows := self.settings.first_policy) is None:
            return 1.0 / counts[self.pair_state]
        if [len(row) for row in rows] != (wanted := counts[counts > 0].tolist()):
            raise RlriskError(
                f"algorithm.first_policy must have {len(wanted)} rows, one a state, with a "
                f"probability for each action ({wanted[0]} in the first). Follow the order of "
                "policy.csv."
            )
        return np.concatenate([np.divide(row, sum(row)) for row in rows])

    @property
    def steps(self) -> int:
        return self.taken

    @property
    def probs(self) -> Floats:
        probs = np.empty(len(self.psi))
        fill_probs(self.spherical, self.first_pair, self.psi, probs)
        return probs

    @property
    def phase(self) -> int:
        """How many times the model has changed."""
        return sum(change <= self.taken for change in self.changes)

    @property
    def exploration(self) -> float:
        fades = self.settings.actor.schedule != "constant"
        return self.settings.exploration * FINAL_EXPLORATION ** (fades * self.taken / self.budget)

    def rules(self, gradient_weight: float) -> Rules:
        settings, progress = self.settings, self.taken / self.budget
        pace = self.pace if settings.normalise else 1.0
        return Rules(
            HANDLERS.index(settings.handler),
            settings.penalty,
            settings.two_sided,
            settings.period or math.ceil(settings.penalty / self.pace) or 1,
            *as_power(settings.actor, progress, pace),
            *as_power(settings.multiplier, progress, pace),
            maximum=settings.multiplier.maximum,
            gradient_weight=gradient_weight,
            canonical=not self.spherical,
            normalise=settings.normalise,
        )

    @abstractmethod
    def advance(self, steps: int) -> list[float]:
        """Take whole batches until `steps` are passed, and return their statistics."""

    def update(self) -> Update:
        before, end = self.taken, [*self.changes, self.budget][self.phase]
        mean, variance, *costs = self.advance(min(max(self.budget // STRETCHES, 1), end - before))
        quantities = {"the mean": mean, "the variance": variance, "θ": self.psi.sum()}
        check_finite(quantities | {"a cost": sum(costs)}, self.taken, "algorithm.actor.rate")
        self.policy.set_table(self.probs)
        multipliers = zip(self.limits, self.duals.multipliers.tolist(), strict=True)
        curves = {f"multiplier/{name}": value for name, value in multipliers}
        return Update(mean, variance, self.taken - before, curves, tuple(costs))

    def bundles(self) -> dict[str, Any]:
        return {"duals": self.duals}

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: bundle_state(bundle, _STORED_AS) for name, bundle in self.bundles().items()}
        return arrays | {"steps": self.taken, "coordinates": self.coordinates.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.taken = state["steps"]
        self.coordinates.load_state_dict(state["coordinates"])
        for name, bundle in self.bundles().items():
            load_bundle(bundle, state[name], _STORED_AS)
