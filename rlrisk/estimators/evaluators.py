"""The critics of the perturbation methods: the mean and variance of many policies at once.

The remarks and algorithms that are cited are Prashanth and Ghavamzadeh's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.estimators.pilot import Units
from rlrisk.estimators.td_critic import td_evaluate
from rlrisk.objectives.tails import RecentTail
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.sampler import Sampler

TRAJECTORIES = 3
CHAIN_LENGTH = 400
TD_LENGTH = 4000
TD_RESTART_TAIL = 1e-7


class Evaluated(NamedTuple):
    each: Floats
    """[statistic, side, perturbation]. Side 0 is the unperturbed policy, if that is run."""
    statistics: list[float]
    """Those of side 0, from all its trajectories."""
    steps: int
    curves: dict[str, float]
    squares: Floats | None = None
    """Mean squares about side 0's mean: the variance's gradient there, with less noise."""


class MonteCarloEvaluator:
    """Sample moments (Remark 7). Under `average`, stretches of a chain that goes on (Remark 11)."""

    def __init__(
        self, sampler: Sampler, trajectories: int | None, length: int | None, seed: int
    ) -> None:
        self.sampler = sampler
        self.chained = sampler.criterion.long_run
        self.trajectories = trajectories or (1 if self.chained else TRAJECTORIES)
        self.length = length or sampler.criterion.length() or CHAIN_LENGTH
        self.memory = sampler.start_states(64, seed)
        self.recent = RecentTail(tail) if (tail := sampler.criterion.tail) else None

    def __call__(self, thetas: Floats, seeds: Ints, length: int, progress: float) -> Evaluated:
        sides, count = seeds.shape
        states, tail = None, self.sampler.criterion.tail
        if self.chained:
            # All sides of a perturbation set out from where an unperturbed run left off.
            runs = count * self.trajectories
            states = np.tile(self.memory[np.arange(runs) % len(self.memory)], (sides, 1))
        weights = self.sampler.criterion.step_weights(length)
        draws = length if tail else 0
        totals = self.sampler.totals(
            thetas, seeds.ravel(), self.trajectories, weights, states, draws
        )
        if states is not None:
            self.memory[:] = states[np.arange(len(self.memory)) % runs]
        each = totals.outcomes.mapped(
            lambda a: a.reshape(*a.shape[:-2], sides, count, self.trajectories)
        )
        first = each.mapped(
            lambda a: a[..., 0, :, :].reshape(*a.shape[:-3], count * self.trajectories)
        )
        threshold = self.recent.threshold(first.draws) if self.recent else None
        statistics = each.terms(tail, threshold).mean(-1)
        squares = (each.within + each.between_weight * (each.values - first.mean) ** 2).mean(-1)
        if self.chained:
            # One stretch alone cannot show how far its own mean strays.
            statistics[1] = squares
        whole = first.terms(tail, threshold).mean(-1).tolist()
        return Evaluated(statistics, whole, totals.steps, {}, squares)


class TemporalDifferenceEvaluator:
    """V(x⁰) and U(x⁰) − V(x⁰)² from the published critic. Each simulation keeps its own weights."""

    trajectories, recent = 1, None

    def __init__(
        self,
        sampler: CompiledSampler,
        schedule: Callable[[Any, float], Any],
        length: int | None,
        simulations: int,
    ) -> None:
        self.sampler, self.schedule, self.units = sampler, schedule, Units()
        self.length = length or TD_LENGTH
        blocks, width = sampler.simulator.critic_shape
        self.memory = np.zeros((2, simulations, blocks * sampler.criterion.stages, width))

    def __call__(self, thetas: Floats, seeds: Ints, length: int, progress: float) -> Evaluated:
        criterion, (reward_mean, std) = self.sampler.criterion, self.units
        rates = self.schedule(np.arange(1.0, length + 1), progress)
        thetas = thetas.reshape(-1, *self.sampler.policy.theta.shape)
        if criterion.long_run:
            found = self._running_averages(thetas, seeds.ravel(), rates)
        else:
            found = td_evaluate(
                *(*self.sampler.arguments, thetas, seeds.ravel(), *self.memory),
                *(rates, criterion.length(TD_RESTART_TAIL)),
                *(criterion.gamma, criterion.of_return, reward_mean, std),
            )
        value, square, *errors = found.T.reshape(-1, *seeds.shape)
        means = value * std + reward_mean * criterion.total_weight
        variances = (square - criterion.between_weight * value**2) * std**2
        curves = {"step_size/critic": rates[-1]}
        if errors:
            curves["td_error/value"] = errors[0][0].mean() * std
            curves["td_error/square"] = errors[1][0].mean() * std**2
        statistics = [float(means[0].mean()), max(float(variances[0].mean()), 0.0)]
        return Evaluated(np.stack([means, variances]), statistics, seeds.size * length, curves)

    def _running_averages(self, thetas: Floats, seeds: Ints, rates: Floats) -> Floats:
        """ρ̂ and η̂ of Algorithm 2. Their recursion is a weighted mean, so no loop is needed."""
        reward_mean, std = self.units
        kept = np.r_[np.cumprod(1 - np.minimum(rates[:0:-1], 1.0))[::-1], 1.0]
        weights = np.minimum(rates, 1.0) * kept
        outcomes = self.sampler.totals(thetas, seeds, 1, weights / weights.sum()).outcomes
        value = (outcomes.values - reward_mean) / std
        return np.hstack([value, outcomes.within / std**2 + value**2])
