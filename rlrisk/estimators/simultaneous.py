"""Algorithm 1's estimator: gradients from simulations at perturbed θ, a black box otherwise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from rlrisk.errors import RlriskError, listing
from rlrisk.estimators.estimate import Estimate
from rlrisk.estimators.evaluators import MonteCarloEvaluator, TemporalDifferenceEvaluator
from rlrisk.estimators.perturbations import METHODS, SIDES, draw_perturbations
from rlrisk.objectives.objectives import OfStatistics
from rlrisk.rollouts.sampler import BATCH_BYTES, Sampler


@dataclass(frozen=True)
class PerturbationEstimate(Estimate):
    hessian: Callable[[OfStatistics], torch.Tensor]
    """Gives the estimated Hessian in θ of a function of the statistics."""


class PerturbationEstimator:
    """Estimate a policy's statistics and their gradients by simulating it at perturbed θ.

    This is the estimator of Algorithm 1 in Prashanth and Ghavamzadeh, "Variance-Constrained
    Actor-Critic Algorithms for Discounted and Average Reward MDPs". It needs no critic and no
    derivative of the policy. Departures, each with an argument that restores the published form:
    two-sided differences, many perturbations a batch, Monte Carlo evaluation and common random
    numbers.

    Args:
        sampler: From `make_sampler`.
        method: "spsa" perturbs by ±1, and "sf" by normal draws.
        size: The size β of a perturbation at the end of training.
        widening: β starts at (1 + `widening`) times `size`.
        form: "two-sided", "one-sided" or "one-simulation".
        hadamard: Whether to take signs from the rows of a Hadamard matrix.
        perturbations: How many a batch has. By default, as many as its steps allow.
        trajectories: For each perturbed policy. By default 3, or 1 under `average`.
        length: The steps of a trajectory, where the criterion does not fix them.
        length_growth: Batch n uses `length` · n^`length_growth`.
        common_random_numbers: Whether the sides of a perturbation share their random numbers.
        evaluator: Takes the place of Monte Carlo evaluation.
        seed: For the first states of the chains under `average`.
    """

    def __init__(
        self,
        sampler: Sampler,
        method: str = "spsa",
        *,
        size: float = 0.3,
        widening: float = 0.0,
        form: str = "two-sided",
        hadamard: bool = False,
        perturbations: int | None = None,
        trajectories: int | None = None,
        length: int | None = None,
        length_growth: float = 0.0,
        common_random_numbers: bool = True,
        evaluator: TemporalDifferenceEvaluator | None = None,
        seed: int = 0,
    ) -> None:
        if method not in METHODS or form not in SIDES:
            raise RlriskError(f"Give method spsa or sf, and a form among: {listing(SIDES)}.")
        self.sampler, self.method, self.form, self.hadamard = sampler, method, form, hadamard
        self.size, self.widening, self.length_growth = size, widening, length_growth
        self.sides, self.perturbations = len(SIDES[form]), perturbations
        self.common_random_numbers, self.by_td = common_random_numbers, evaluator is not None
        self.evaluate = evaluator or MonteCarloEvaluator(sampler, trajectories, length, seed)
        self.iterations = self.drawn = 0
        self.baseline = [0.0, 0.0]
        # Only episodes that can end early make this less than 1.
        self.share_of_length = 1.0
        if not self.by_td and sampler.criterion.must_end:
            self.share_of_length = min(20 / self.evaluate.length, 1.0)

    @property
    def _length(self) -> int:
        """m_n = C·n^ς (Remark 3)."""
        return round(self.evaluate.length * (self.iterations + 1) ** self.length_growth)

    @property
    def smallest_batch(self) -> int:
        each = self.sides * self.evaluate.trajectories * self._length * self.share_of_length
        return max(round(each * (self.perturbations or 1)), 1)

    def estimate(self, steps: int, seed: int, progress: float = 1.0) -> PerturbationEstimate:
        """Simulate for about `steps`. Each batch needs a new `seed`."""
        theta = self.sampler.policy.flat_parameters()
        most = max(BATCH_BYTES // (8 * (self.sides + 3) * theta.numel()), 1)
        count = self.perturbations or min(max(steps // self.smallest_batch, 1), most)
        random = np.random.default_rng(seed)
        size = self.size * (1 + self.widening * (1 - progress) ** 2)
        shape, first_row = (count, theta.numel()), self.drawn if self.hadamard else None
        drawn = draw_perturbations(self.method, self.form, size, shape, random, first_row)
        seeds = random.integers(2**63, size=(self.sides, count))
        if self.common_random_numbers:
            seeds[1:] = seeds[0]
        thetas = self.sampler.policy.theta_array.ravel() + drawn.offsets
        found = self.evaluate(thetas, seeds, self._length, progress)

        self.share_of_length = found.steps / (
            seeds.size * self.evaluate.trajectories * self._length
        )
        baseline = self.baseline if self.iterations else found.statistics
        self.baseline = found.statistics
        self.iterations += 1
        self.drawn += count

        measured = found.each.copy()
        if self.by_td and self.sides > 1:
            # Equations 23 and 24 take ΔU − 2V·ΔV for the change in variance.
            shift = measured[0] - measured[0, 0]
            measured[1] += self.sampler.criterion.between_weight * shift**2
        elif self.sides == len(SIDES["two-sided"]):
            measured[1] = found.squares
        # The last batch's statistics are the one-simulation form's constant; other forms cancel it.
        gradients = torch.from_numpy(drawn.gradient(np.moveaxis(measured, 0, -1) - baseline))

        def hessian(loss: OfStatistics) -> torch.Tensor:
            means, variances, *extras = found.each
            losses = loss(means, np.maximum(variances, 0.0), *extras) - loss(*baseline)
            return torch.from_numpy(drawn.hessian(losses))

        def surrogate() -> torch.Tensor:
            return gradients @ self.sampler.policy.flat_parameters().double()

        return PerturbationEstimate(found.statistics, surrogate, found.steps, found.curves, hessian)

    def state_dict(self) -> dict[str, Any]:
        counters = [self.iterations, self.drawn, self.baseline, self.share_of_length]
        memory, recent = torch.from_numpy(self.evaluate.memory), self.evaluate.recent
        return {
            "counters": counters,
            "memory": memory,
            "tail": recent and torch.tensor(recent.draws),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.iterations, self.drawn, self.baseline, self.share_of_length = state["counters"]
        self.evaluate.memory[:] = state["memory"].numpy()
        if self.evaluate.recent:
            self.evaluate.recent.draws = state["tail"].numpy()
