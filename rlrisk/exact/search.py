"""Risk objectives on the return: local search on exact moments from many starts.

No efficient method is known to find the global optimum here, so the result is the best found
among stationary policies (one a stage under finite-horizon).
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import optimize

from rlrisk.arrays import Floats
from rlrisk.exact.moments import exact_moments, table_moments
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Objective, closeness_to
from rlrisk.problems.model import TabularModel

INSIDE = 1e-6
ROUNDS = 12
POLISHED = 4
# Keeps a state's weights from all reaching 0, and under episodic keeps every policy ending.
LEAST_WEIGHT = 1e-12


class Search:
    def __init__(
        self, model: TabularModel, criterion: Criterion, objective: Objective, spread: float
    ) -> None:
        self.model, self.criterion, self.objective, self.spread = model, criterion, objective, spread

    def best_policy(self, best: Floats, worst: Floats, starts: int, seed: int) -> Floats:
        """`best` and `worst` are the policies of highest and lowest mean."""
        rough = [
            self._climb(start, self.objective, 1e-3)
            for start in self._starts(best, worst, starts, np.random.default_rng(seed))
        ]
        rough.sort(key=lambda table: self._rank(table, slack=2e-3))
        polished = [self._climb(table, self.objective, INSIDE / 2) for table in rough[:POLISHED]]
        return min([best, *polished, *rough], key=self._rank)

    def _starts(
        self, best: Floats, worst: Floats, count: int, random: np.random.Generator
    ) -> Iterator[Floats]:
        """The neutral optimum; then, in turn, random policies and ones drawn to a random level."""
        yield best
        means = [table_moments(self.model, self.criterion, table)[0] for table in (worst, best)]
        for number in range(1, count):
            start = random.uniform(size=best.shape) ** 3
            if number % 2:
                level = means[1] + (means[0] - means[1]) * random.uniform() ** 1.5
                nearness = closeness_to(level, self.spread, self.criterion.between_weight)
                start = self._climb(start, nearness, 1.0)
            yield start

    def _rank(self, table: Floats, slack: float = 0.0) -> tuple[float, float]:
        moments = table_moments(self.model, self.criterion, table)
        if not np.isfinite(moments).all():
            return np.inf, np.inf
        return max(self.objective.excess(*moments) - slack, 0.0), -self.objective.value(*moments)

    def _table(self, weights: torch.Tensor) -> torch.Tensor:
        weights = weights.view(self.criterion.stages, -1)
        states = torch.from_numpy(self.model.pair_state)
        totals = weights.new_zeros(len(weights), len(self.model.states)).index_add(1, states, weights)
        return weights / totals[:, states]

    def _climb(self, start: Floats, objective: Objective, tolerance: float) -> Floats:
        """The method of multipliers, with L-BFGS-B on weights in a box, which can reach 0."""
        multiplier, penalty, last_miss = 0.0, 20.0, np.inf

        def loss(flat: Floats) -> tuple[float, Floats]:
            weights = torch.from_numpy(flat).requires_grad_()
            moments = exact_moments(self.model, self.criterion, self._table(weights))
            push = (multiplier + penalty * (objective.excess(*moments) + INSIDE)).clamp_min(0)
            total = push**2 / (2 * penalty) - objective.value(*moments)
            if not total.isfinite():
                return 1e30, np.zeros_like(flat)
            return total.item() - level, torch.autograd.grad(total, weights)[0].numpy()

        flat = np.clip(start.ravel(), LEAST_WEIGHT, 1.0)
        table = self._table(torch.from_numpy(flat)).numpy()
        # The stopping rule is relative, so a constant in the rewards must not count in the loss.
        level = -objective.value(*table_moments(self.model, self.criterion, table))
        options = {"maxiter": 300, "ftol": min(tolerance, 1e-2) ** 2 * 1e-2, "gtol": 1e-8}
        for _ in range(ROUNDS):
            flat = optimize.minimize(
                loss, flat, jac=True, bounds=optimize.Bounds(LEAST_WEIGHT, 1.0), options=options
            ).x
            table = self._table(torch.from_numpy(flat)).numpy()
            flat = np.maximum(table.ravel(), LEAST_WEIGHT)
            excess = objective.excess(*table_moments(self.model, self.criterion, table)) + INSIDE
            miss = abs(max(excess, -multiplier / penalty))
            if not objective.limit or not miss > tolerance:
                break
            multiplier = max(multiplier + penalty * excess, 0.0)
            penalty *= 5.0 if miss > last_miss / 4 else 1.0
            last_miss = miss
        return table
