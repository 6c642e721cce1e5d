"""What a log shows of a policy: intervals that allow for luck, unseen losses and the choice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rlrisk.arrays import Floats
from rlrisk.domains.logged.log import RANKING_GAMMA, Log
from rlrisk.domains.logged.measures import Measure, goal_measure, reported_measure
from rlrisk.errors import RlriskError
from rlrisk.estimators.intervals import CONFIDENCE, Interval
from rlrisk.evaluation.verdicts import ROUNDING, Finding, LimitEvidence, verdict_on
from rlrisk.objectives.criteria import MEASURING_TAIL, Criterion
from rlrisk.objectives.objectives import Constraint
from rlrisk.objectives.tails import Chance
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.moments import occupancy_of

DRAWS, BATCHES = 100, 10
ONE_SIDE = (1 - CONFIDENCE) / 2
# An event that is expected so often is missing from ONE_SIDE of all logs.
UNSEEN_EVENTS = -np.log(ONE_SIDE)
# An unseen surprise is this many times the largest in the log, and so its square about twice.
UNSEEN_REACH = 1.5
# A bootstrap finds too little optimism: its choices are spread out by the log's luck already.
# Between two equal actions it finds 1/√2 of it on average, and less in one log of two.
OPTIMISM_FACTOR = 2.0
MOST_LOST = 0.005


class Repeat(NamedTuple):
    """The policy that was chosen on one resampled log."""

    draw: int
    table: Floats


@dataclass(frozen=True)
class Estimate:
    """Statistics with their sources of error. The last axis of each array is the statistic."""

    value: Floats
    luck: Floats
    """Its change in each resampled log."""
    unseen: Floats
    """Its change for one event of each kind that the log may have missed."""
    optimism: Floats
    """How much too low it is, on average, because the policy was chosen on this log."""
    noise: Floats
    """The variance from simulation and from the choice."""

    def moments(self) -> Self:
        """The mean and the variance alone."""
        return type(self)(*(each[..., :2] for each in vars(self).values()))

    def minus(self, other: Self) -> Self:
        return type(self)(
            self.value - other.value,
            self.luck - other.luck,
            np.r_[self.unseen, -other.unseen],
            self.optimism - other.optimism,
            self.noise + other.noise,
        )

    def intervals(self) -> list[Interval]:
        ends = zip(
            self.value, self.value - self._reach(-1), self.value + self._reach(1), strict=True
        )
        return [Interval(*map(float, each)) for each in ends]

    def _reach(self, side: int) -> Floats:
        """Compute how far each interval reaches on one side.

        Independent errors add as squares. The unseen events number 1 ± their 95% range.
        """
        luck, z = side * self.luck, special.stdtrit(DRAWS - 1, 1 - ONE_SIDE)
        by_luck = np.maximum(
            np.quantile(luck, 1 - ONE_SIDE, axis=0), z * np.sqrt((luck**2).mean(0))
        )
        event = (side * self.unseen).max(axis=0).clip(min=0)
        spread = np.sqrt(by_luck**2 + z**2 * self.noise + ((UNSEEN_EVENTS - 1) * event) ** 2)
        return spread + event + (side * self.optimism).clip(min=0)


@dataclass(frozen=True, eq=False)
class Evidence:
    """A policy [stage, pair] on a log. `repeats` are there if it was chosen on that log."""

    log: Log
    criterion: Criterion
    table: Floats
    repeats: Sequence[Repeat] = ()

    @cached_property
    def visits(self) -> Floats:
        """The weight of each pair's reward in the outcome."""
        model, table = self.log.model, self.table
        table = table if self.criterion.staged else table[0]
        return occupancy_of(model, self.criterion, table).reshape(-1, model.pairs).sum(axis=0)

    @cached_property
    def effective_rows(self) -> float:
        """How many rows of the policy's own would say as much (Kish's effective sample size)."""
        return float(self.visits.sum() ** 2 / (self.visits**2 / self.log.pair_counts).sum())

    @cached_property
    def lost_share(self) -> float:
        """The share of the policy's steps that lead to an unknown state."""
        return float(self.visits @ self.log.model.expected(1.0 * self.log.lost) / self.visits.sum())

    @cached_property
    def of_goal(self) -> Estimate:
        """The mean, the variance, each limited cost and any tail, in terms of rewards."""
        return self._estimate(goal_measure(self.criterion, self._length), bool(self.criterion.tail))

    @cached_property
    def reported(self) -> Estimate:
        """The VaR and the CVaR."""
        return self._estimate(reported_measure(self.criterion, self._length), True)

    @cached_property
    def intervals(self) -> list[Interval]:
        """The intervals of `of_goal`, cut to what each statistic can be."""
        found = self.of_goal.intervals()
        found[1] = found[1]._replace(low=max(found[1].low, 0.0))
        if isinstance(self.criterion.tail, Chance):
            estimate, low, high = found[-1]
            unseen = UNSEEN_EVENTS * self.visits.sum() / self.effective_rows
            found[-1] = Interval(estimate, max(low, 0.0), min(max(high, float(unseen)), 1.0))
        return found

    def on(self, limit: Constraint) -> LimitEvidence:
        """Describe to the verdict what the log shows of a limit."""
        rows, doubts = f"{self.log.counts.sum():,.0f} rows", []
        if self.lost_share > MOST_LOST:
            doubts.append(
                f"{self.lost_share:.1%} of the policy's steps lead to states that the log shows no "
                "way out of. Log steps from there, or set problem.terminal."
            )
        interval, (mean, variance) = self.intervals[limit.place], self.of_goal.value[:2]
        # The interval allows for more of any event that the log holds, however few there are.
        was_seen = interval.estimate if limit.is_on_cost else variance > (ROUNDING * mean) ** 2
        return LimitEvidence(
            limit=limit,
            source=f"on a log of {rows}, if its state holds all that the logged decisions "
            "depended on",
            interval=interval,
            mean=mean,
            variance=variance,
            events=np.inf if was_seen else 0,
            usual_outcome=mean,
            samples=self.effective_rows,
            outcomes=self.effective_rows / self.visits.sum(),
            tail_level=limit.tail_level(self.criterion),
            doubts=tuple(doubts),
            for_more_data=f"The log has too few rows to tell: its {rows} are worth "
            f"{self.effective_rows:,.0f} of the policy's own steps. Log more steps, or loosen the "
            "limit.",
        )

    def finding(self, limit: Constraint) -> Finding:
        return verdict_on(self.on(limit))

    @cached_property
    def _length(self) -> float:
        # The behaviour's length, so that all policies on one log are simulated alike.
        if self.criterion.must_end:
            return float(occupancy_of(self.log.model, self.criterion, self.log.behaviour).sum())
        return max(self.criterion.length(MEASURING_TAIL), 1)

    def _estimate(self, measure: Measure, has_tail: bool) -> Estimate:
        """Measure the policy on the log, on resampled logs and with unseen events.

        Each change is between two measurements on the same batch of random numbers.
        """
        log, table = self.log, self.table
        batches = BATCHES if has_tail and not self.criterion.long_run else 1
        base = np.array([measure(log.model, table, batch) for batch in range(batches)])
        if not np.isfinite(base).all():
            raise RlriskError(
                f"{log.model.source}: by this log, the policy's episodes may never end. Change "
                "the rule, log more steps, or use criterion discounted."
            )

        def change(model: TabularModel, number: int) -> Floats:
            return measure(model, table, number % batches) - base[number % batches]

        luck = np.array([change(log.resampled(draw), draw) for draw in range(DRAWS)])
        unseen = [
            np.mean([change(model, batch) for batch in range(batches)], axis=0) / UNSEEN_EVENTS
            for model in map(self._with_unseen, (-1, 1))
        ]
        noise = base.var(axis=0) / max(batches - 1, 1)
        found = Estimate(base.mean(axis=0), luck, np.array(unseen), 0.0 * noise, noise)
        if not self.repeats:
            return found
        # A repeat's error, less that of a policy which was not chosen on its resampled log.
        errors = np.array(
            [
                measure(log.model, chosen, draw % batches)
                - measure(log.resampled(draw), chosen, draw % batches)
                + luck[draw]
                for draw, chosen in self.repeats
            ]
        )
        return replace(
            found, optimism=OPTIMISM_FACTOR * errors.mean(0), noise=noise + errors.var(0)
        )

    def _with_unseen(self, side: int) -> TabularModel:
        """The model with UNSEEN_EVENTS more rows, worse (-1) or better (1) than any in the log.

        They go mostly to the pairs in which one row weighs most with this policy.
        """
        log, model, criterion = self.log, self.log.model, self.criterion
        leverage = (self.visits / log.pair_counts) ** 2
        rows = UNSEEN_EVENTS * leverage / leverage.sum()
        gamma = RANKING_GAMMA if criterion.equivalent_gamma is None else criterion.equivalent_gamma
        ahead = model.reward + gamma * log.values(gamma)[model.next_state]
        surprise = side * (ahead - model.expected(ahead)[model.outcome_pair])
        used = model.reward[self.visits[model.outcome_pair] > 0]
        if criterion.of_return:
            usual = np.lexsort((-log.counts, model.outcome_pair))[model.first_outcome[:-1]]
            following = model.next_state[usual]
            shock = UNSEEN_REACH * max(surprise.max(), np.ptp(used))
            rewards = model.reward[usual] + side * shock
        else:
            # Single rewards are what varies here, so a costly next state must stay a state.
            following = np.full(model.pairs, model.next_state[surprise.argmax()])
            own = side * (model.reward - model.expected(model.reward)[model.outcome_pair])
            shock = UNSEEN_REACH * max(own.max(), np.ptp(used))
            rewards = model.expected(model.reward) + side * shock

        def joined(old: Floats, new: Floats | float) -> Floats:
            return np.insert(old, model.first_outcome[1:], new)

        counts, first = joined(log.counts, rows), model.first_outcome + np.arange(model.pairs + 1)
        return replace(
            model,
            first_outcome=first,
            next_state=np.insert(model.next_state, model.first_outcome[1:], following),
            probability=counts / np.repeat(log.pair_counts + rows, np.diff(first)),
            reward=joined(model.reward, rewards),
            costs={
                name: joined(
                    cost, cost.min() if side > 0 else cost.min() + UNSEEN_REACH * np.ptp(cost)
                )
                for name, cost in model.costs.items()
            },
        )
