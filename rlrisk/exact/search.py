"""Risk objectives on the return: local search on exact moments from many starts.

No efficient method is known to find the global optimum here, so the result is the best found
among stationary policies (one a stage under finite-horizon).
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, islice

import numpy as np
import torch
from scipy import optimize

from rlrisk.arrays import Bools, Floats
from rlrisk.exact.choices import as_table, greedy
from rlrisk.exact.linear_systems import at
from rlrisk.exact.moments import exact_moments, table_moments
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Objective, closeness_to
from rlrisk.problems.model import TabularModel

INSIDE = 1e-6
ROUNDS = 12
POLISHED = 4
MOST_DETERMINISTIC, DETERMINISTIC_WORK = 3000, 30_000_000
# Keeps a state's weights from all reaching 0, and under episodic keeps every policy ending.
LEAST_WEIGHT = 1e-12
NEGLIGIBLE = 1e-9


class Search:
    def __init__(
        self,
        model: TabularModel,
        criterion: Criterion,
        objective: Objective,
        std: float,
        allowed: Bools | None = None,
    ) -> None:
        self.allowed = (
            np.ones((criterion.stages, model.pairs), bool) if allowed is None else allowed
        )
        self.model, self.criterion = model, criterion
        self.objective, self.std = objective, std
        self.costs = [replace(model, reward=model.costs[name]) for name in criterion.costs]

    def _statistics(self, table: Floats) -> tuple[float, ...]:
        costs = (table_moments(each, self.criterion, table)[0] for each in self.costs)
        return *table_moments(self.model, self.criterion, table), *costs

    def best_policy(self, best: Floats, worst: Floats, starts: int, seed: int) -> Floats:
        """Search from several starts, and give the best table found.

        `best` and `worst` are the policies of highest and lowest mean.
        """
        random = np.random.default_rng(seed)
        rough = [
            self._optimise(start, self.objective, 1e-3)
            for start in self._starts(best, worst, starts, random)
        ]
        deterministic = sorted(self._efficient_deterministic([best, *rough]), key=self._rank)
        near_misses = sorted(deterministic, key=lambda table: self._rank(table, slack=0.5))
        # A stiff penalty keeps a run in the feasible region where it began.
        rough += [
            self._optimise(table, self.objective, 1e-3, penalty=2000.0)
            for table in deterministic[:POLISHED] + near_misses[:POLISHED]
        ]
        rough.sort(key=lambda table: self._rank(table, slack=2e-3))
        polished = [
            self._optimise(t, self.objective, INSIDE / 2, penalty=2000.0) for t in rough[:POLISHED]
        ]
        # A limit of 0 is met only by a probability of exactly 0, and a rare huge loss needs it too.
        pruned = [
            self._table(torch.from_numpy(table * (table > NEGLIGIBLE))).numpy()
            for table in polished + rough[:POLISHED]
        ]
        found = min([best, deterministic[0], *pruned], key=self._rank)
        unpruned = min(polished + rough, key=self._rank)
        violation, loss = self._rank(unpruned)
        return unpruned if (violation, loss + INSIDE) < self._rank(found) else found

    def _efficient_deterministic(self, tables: list[Floats]) -> list[Floats]:
        """Deterministic policies that no other found beats in every figure, by changing one
        state's action at a time. Mixing two actions adds variance, which hides them from gradients.
        """
        model = self.model
        pending = [
            np.stack([as_table(model, greedy(model, row)) for row in table]) for table in tables
        ]
        seen: set[bytes] = set()
        kept: list[tuple[Floats, Floats]] = []
        expandable: list[tuple[Floats, Floats]] = []
        lower_is_better = np.r_[-1.0, np.ones(1 + len(self.costs))]
        budget = min(
            MOST_DETERMINISTIC, DETERMINISTIC_WORK // (len(model.reward) * self.criterion.stages)
        )
        while pending and len(seen) <= budget:
            for table in pending[: budget + 1 - len(seen)]:
                if (key := np.packbits(table > 0).tobytes()) in seen:
                    continue
                seen.add(key)
                statistics = np.array(self._statistics(table))
                gaps = np.reshape([each[0] for each in kept], (-1, len(statistics))) - statistics
                beaten = (gaps * lower_is_better <= 0).all(1)
                if np.isfinite(statistics).all() and not beaten.any():
                    kept = list(compress(kept, (gaps * lower_is_better < 0).any(1)))
                    kept.append((statistics, table))
                    expandable.append(kept[-1])
            expandable = [each for each in expandable if any(each is other for other in kept)]
            expandable.sort(key=lambda each: abs(self.objective.violation(*each[0])))
            pending = (
                list(islice(self._neighbours(expandable.pop(0)[1]), budget)) if expandable else []
            )
        return [table for _, table in kept] or tables[:1]

    def _neighbours(self, table: Floats) -> Iterator[Floats]:
        for stage, pair in np.argwhere((table == 0) & self.allowed):
            state, neighbour = self.model.pair_state[pair], table.copy()
            neighbour[stage, self.model.first_pair[state] : self.model.first_pair[state + 1]] = 0.0
            neighbour[stage, pair] = 1.0
            yield neighbour

    def _starts(
        self, best: Floats, worst: Floats, count: int, random: np.random.Generator
    ) -> Iterator[Floats]:
        """The neutral optimum; then, in turn, random policies and ones drawn to a random level."""
        yield best
        means = [table_moments(self.model, self.criterion, table)[0] for table in (worst, best)]
        for number in range(1, count):
            start: Floats = random.uniform(size=best.shape) ** 3
            if number % 2:
                level = means[1] + (means[0] - means[1]) * random.uniform() ** 1.5
                nearness = closeness_to(level, self.std, self.criterion.between_weight)
                start = self._optimise(start, nearness, 1.0)
            yield start

    def _rank(self, table: Floats, slack: float = 0.0) -> tuple[float, float]:
        statistics = self._statistics(table)
        if not np.isfinite(statistics).all():
            return np.inf, np.inf
        return max(self.objective.violation(*statistics) - slack, 0.0), -self.objective.value(
            *statistics
        )

    def _table(self, weights: torch.Tensor) -> torch.Tensor:
        weights = weights.view(self.criterion.stages, -1) * torch.from_numpy(self.allowed)
        states = torch.from_numpy(self.model.pair_state)
        totals = weights.new_zeros(len(weights), len(self.model.states)).index_add(
            1, states, weights
        )
        return weights / at(totals, self.model.pair_state)

    def _optimise(
        self, start: Floats, objective: Objective, tolerance: float, penalty: float = 20.0
    ) -> Floats:
        """The method of multipliers, with L-BFGS-B on weights in a box, which can reach 0."""
        multipliers = np.zeros(len(objective.constraints))
        penalties, last_misses = multipliers + penalty, multipliers + np.inf

        def loss(flat: Floats) -> tuple[float, Floats]:
            weights = torch.from_numpy(flat).requires_grad_()
            table = self._table(weights)
            costs = (exact_moments(each, self.criterion, table)[0] for each in self.costs)
            statistics = (*exact_moments(self.model, self.criterion, table), *costs)
            total = -objective.value(*statistics)
            for violation, multiplier, stiffness in zip(
                objective.violations(*statistics),
                multipliers.tolist(),
                penalties.tolist(),
                strict=True,
            ):
                push = (multiplier + stiffness * (violation + INSIDE)).clamp_min(0)
                total = total + push**2 / (2 * stiffness)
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
            violations = np.array(objective.violations(*self._statistics(table))) + INSIDE
            misses = np.abs(np.maximum(violations, -multipliers / penalties))
            if not (misses > tolerance).any():
                break
            multipliers = np.maximum(multipliers + penalties * violations, 0.0)
            penalties[misses > np.maximum(last_misses / 4, tolerance)] *= 5.0
            last_misses = misses
        return table
