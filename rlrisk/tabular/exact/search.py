"""Risk objectives on a total, among policies that ignore the total so far: a local search.

No efficient method is known to find the global optimum here, so the result is the best found
among stationary policies (one a stage under finite-horizon). Its work is counted and bounded.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress, islice

import numpy as np
import torch
from scipy import optimize

from rlrisk.arrays import Bools, Floats
from rlrisk.objectives.objectives import Objective, closeness_to
from rlrisk.objectives.tails import Chance
from rlrisk.tabular.exact.choices import as_table, greedy
from rlrisk.tabular.exact.linear_systems import at
from rlrisk.tabular.exact.scoring import Scorer

INSIDE = 1e-6
ROUNDS, MOST_STEPS, FEWEST_STEPS = 12, 300, 8
POLISHED = 4
MOST_DETERMINISTIC, DETERMINISTIC_WORK = 3000, 30_000_000
# Keeps a state's weights from all reaching 0, and under episodic keeps every policy ending.
LEAST_WEIGHT = 1e-12
NEGLIGIBLE = 1e-9
# The work of a search, which a large model may stretch fivefold to get its fewest gradients.
WORK, FEWEST_GRADIENTS, STRETCH = 7e6, 600, 5
# The shares of that work at which each phase before the polish ends.
STARTS_END, DETERMINISTIC_END, RESTARTS_END = 0.55, 0.7, 0.8
# Rounds that each need a proof of the tail, and the most updates in one pass over its grid.
CALIBRATIONS, LARGEST_GRID = 4, 2e8
# The work of comparing one deterministic policy with those kept.
BOOKKEEPING = 150.0
Rank = tuple[float, float]


class Search:
    def __init__(
        self, scorer: Scorer, objective: Objective, std: float, allowed: Bools | None = None
    ) -> None:
        self.scorer, self.model, self.criterion = scorer, scorer.model, scorer.criterion
        shape = (self.criterion.stages, self.model.pairs)
        self.allowed = np.ones(shape, bool) if allowed is None else allowed
        self.objective, self.std = objective, std
        self._proven: dict[bytes, tuple[float, ...]] = {}

    def best_policy(
        self,
        guesses: Sequence[Floats],
        worst: Floats,
        starts: int,
        seed: int,
        effort: float,
        is_optimal: Callable[[tuple[float, ...]], bool],
    ) -> Floats:
        """Search from the `guesses` and from other starts, and give the best table found.

        The last guess has the highest mean, and `worst` the lowest.
        """
        scorer, first = self.scorer, min(guesses, key=self._proven_rank)
        if is_optimal(self.proven(first)):
            return first
        if self.criterion.tail:
            scorer.centre_grid(guesses[0], self.std)
            if scorer.grid and scorer.grid.size > LARGEST_GRID * min(effort, 1.0):
                return self._blended(first, guesses)
            self._calibrate(guesses[0])
        least = FEWEST_GRADIENTS * scorer.price(with_gradient=True)
        self._budget = effort * min(max(WORK, least), STRETCH * WORK)
        rough, random = [], np.random.default_rng(seed)
        for start in self._starts(guesses, worst, starts, random):
            rough.append(self._optimise(start, self.objective, 1e-3, self._left(STARTS_END) / 2))
            if not self._has_room(STARTS_END):
                break
        deterministic = sorted(self._efficient_deterministic([*guesses, *rough]), key=self._rank)
        near_misses = sorted(deterministic, key=lambda table: self._rank(table, slack=0.5))
        # A stiff penalty keeps a run in the feasible region where it began.
        rough += [
            self._optimise(table, self.objective, 1e-3, self._left(RESTARTS_END) / 2, 2000.0)
            for table in deterministic[:POLISHED] + near_misses[:POLISHED]
            if self._has_room(RESTARTS_END)
        ]
        rough.sort(key=lambda table: self._rank(table, slack=2e-3))
        polished = self._polished(rough)
        # A limit of 0 is met only by a probability of exactly 0, and a rare huge loss needs it too.
        pruned = list(map(self._pruned, polished + rough[:POLISHED]))
        if self.criterion.tail:
            # Each proof of a tail is dear.
            pruned, polished, rough = pruned[: len(polished)], [], [first]
        found = min([first, deterministic[0], *pruned], key=self._proven_rank)
        unpruned = min(polished + rough, key=self._proven_rank)
        violation, loss = self._proven_rank(unpruned)
        found = unpruned if (violation, loss + INSIDE) < self._proven_rank(found) else found
        return self._blended(found, [*guesses, *pruned])

    def proven(self, table: Floats) -> tuple[float, ...]:
        if (key := table.tobytes()) not in self._proven:
            self._proven[key] = self.scorer.proven(table)
        return self._proven[key]

    def _left(self, share: float) -> float:
        """The gradients that fit in before this share of the work is done."""
        return (share * self._budget - self.scorer.work) / self.scorer.price(with_gradient=True)

    def _has_room(self, share: float) -> bool:
        return self._left(share) >= 2 * FEWEST_STEPS

    def _pruned(self, table: Floats) -> Floats:
        return self._table(torch.from_numpy(table * (table > NEGLIGIBLE))).numpy()

    def _polished(self, rough: list[Floats]) -> list[Floats]:
        def polish(table: Floats, objective: Objective = self.objective) -> Floats:
            steps = max(self._left(1.0), self._left(1.0) - self._left(RESTARTS_END)) / 2
            return self._optimise(table, objective, INSIDE / 2, steps, 2000.0)

        if not self.criterion.tail:
            others = (polish(table) for table in rough[1:POLISHED] if self._has_room(1.0))
            return [polish(rough[0]), *others]
        # The grid's error changes little nearby, so each round takes it off and aims further in.
        found, margin = rough[:1], 0.0
        for _ in range(CALIBRATIONS):
            self._calibrate(self._pruned(found[-1]))
            found.append(polish(found[-1], self.objective.moved(-margin)))
            if not (violation := self._proven_rank(self._pruned(found[-1]))[0]):
                break
            margin += min(violation, 0.1) / 2
        return found

    def _calibrate(self, table: Floats) -> None:
        if np.isfinite(error := self.proven(table)[-1] - self.scorer.quick(table)[-1]):
            self.scorer.bias += error

    def _blended(self, found: Floats, others: Sequence[Floats]) -> Floats:
        """Go on to the limit, towards the nearest table that has a better value but breaks it.

        A run that was cut short leaves one. The search is by false position on the violation.
        """
        violation, loss = self._proven_rank(found)
        better = [each for each in others if self._proven_rank(each)[1] < loss - 10 * INSIDE]
        if violation or not better:
            return found
        inside, outside = found, min(better, key=self._proven_rank)
        for _ in range(CALIBRATIONS if self.criterion.tail else ROUNDS):
            low, high = (self.objective.violation(*self.proven(each)) for each in (inside, outside))
            if low > -10 * INSIDE or not 0 < high < np.inf:
                break
            middle = inside + (outside - inside) * (low + INSIDE) / (low - high)
            inside, outside = (
                (inside, middle) if self._proven_rank(middle)[0] else (middle, outside)
            )
        return min(found, inside, key=self._proven_rank)

    def _efficient_deterministic(self, tables: list[Floats]) -> list[Floats]:
        """Deterministic policies that no other found beats in every statistic, by changing one
        state's action at a time. Mixing two actions adds variance, which hides them from gradients.
        """
        model = self.model
        pending = [
            np.stack([as_table(model, greedy(model, row)) for row in table]) for table in tables
        ]
        seen: set[bytes] = set()
        kept: list[tuple[Floats, Floats]] = []
        expandable: list[tuple[Floats, Floats]] = []
        lower_is_better = np.r_[-1.0, np.ones(self.criterion.statistics - 1)]
        if tail := self.criterion.tail:
            lower_is_better[[1, -1]] = 0.0, 1.0 if isinstance(tail, Chance) else -1.0
        budget = min(
            MOST_DETERMINISTIC, DETERMINISTIC_WORK // (len(model.reward) * self.criterion.stages)
        )
        work = max(DETERMINISTIC_END * self._budget - self.scorer.work, 0.0)
        budget = min(budget, int(work / (self.scorer.price(with_gradient=False) + BOOKKEEPING)))
        while pending and len(seen) <= budget:
            for table in pending[: budget + 1 - len(seen)]:
                if (key := np.packbits(table > 0).tobytes()) in seen:
                    continue
                seen.add(key)
                statistics = np.array(self.scorer.quick(table))
                leads = np.reshape([each[0] for each in kept], (-1, len(statistics))) - statistics
                beaten = (leads * lower_is_better <= 0).all(1)
                if np.isfinite(statistics).all() and not beaten.any():
                    kept = list(compress(kept, (leads * lower_is_better < 0).any(1)))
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
        self, guesses: Sequence[Floats], worst: Floats, count: int, random: np.random.Generator
    ) -> Iterator[Floats]:
        """The guesses; then, in turn, random policies and ones drawn to a random level."""
        yield from guesses
        means = [self.scorer.quick(table)[0] for table in (worst, guesses[-1])]
        for number in range(1, count):
            start: Floats = random.uniform(size=guesses[0].shape) ** 3
            if number % 2 and not self.criterion.tail:
                level = means[1] + (means[0] - means[1]) * random.uniform() ** 1.5
                nearness = closeness_to(level, self.std, self.criterion.between_weight)
                start = self._optimise(start, nearness, 1.0, self._left(STARTS_END) / 2)
            yield start

    def _rank(self, table: Floats, slack: float = 0.0) -> Rank:
        return self._ranked(self.scorer.quick(table), slack)

    def _proven_rank(self, table: Floats) -> Rank:
        return self._ranked(self.proven(table))

    def _ranked(self, statistics: tuple[float, ...], slack: float = 0.0) -> Rank:
        if not np.isfinite(statistics).all():
            return np.inf, np.inf
        violation = max(self.objective.violation(*statistics) - slack, 0.0)
        return violation, -self.objective.value(*statistics)

    def _table(self, weights: torch.Tensor) -> torch.Tensor:
        weights = weights.view(self.criterion.stages, -1) * torch.from_numpy(self.allowed)
        states = torch.from_numpy(self.model.pair_state)
        totals = weights.new_zeros(len(weights), len(self.model.states)).index_add(
            1, states, weights
        )
        return weights / at(totals, self.model.pair_state)

    def _optimise(
        self,
        start: Floats,
        objective: Objective,
        tolerance: float,
        steps: float,
        penalty: float = 20.0,
    ) -> Floats:
        """The method of multipliers, with L-BFGS-B on weights in a box, which can reach 0.

        It takes about `steps` gradients at most.
        """
        multipliers = np.zeros(len(objective.constraints))
        penalties, last_misses = multipliers + penalty, multipliers + np.inf

        def loss(flat: Floats) -> tuple[float, Floats]:
            weights = torch.from_numpy(flat).requires_grad_()
            statistics = self.scorer.differentiable(self._table(weights))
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
        level = float(np.nan_to_num(-objective.value(*self.scorer.quick(table))))
        options = {"maxiter": MOST_STEPS, "ftol": min(tolerance, 1e-2) ** 2 * 1e-2, "gtol": 1e-8}
        for number in range(ROUNDS):
            if number and steps < 1:
                break
            # Most of the steps are kept for the later rounds, which bring the limit to bear.
            options["maxfun"] = max(int(steps / (4 if objective.constraints else 1)), FEWEST_STEPS)
            result = optimize.minimize(
                loss, flat, jac=True, bounds=optimize.Bounds(LEAST_WEIGHT, 1.0), options=options
            )
            steps -= result.nfev
            table = self._table(torch.from_numpy(result.x)).numpy()
            flat = np.maximum(table.ravel(), LEAST_WEIGHT)
            violations = np.array(objective.violations(*self.scorer.quick(table))) + INSIDE
            misses = np.abs(np.maximum(violations, -multipliers / penalties))
            if not (misses > tolerance).any():
                break
            multipliers = np.maximum(multipliers + penalties * violations, 0.0)
            penalties[misses > np.maximum(last_misses / 4, tolerance)] *= 5.0
            last_misses = misses
        return table
