"""Bellman equations for the action values of every statistic, on replayed transitions.

A stored step does not depend on the level or the prices, so its targets are worked out anew with
the present ones. Where risk is that of single rewards, a step pays u(r). For a total:

    mean      Q = E[r + γQ′]
    variance  M = E[(r + γQ′ − Q)² + γ²M′], as in Sherstan and others' "Directly Estimating the
              Variance of the λ-Return Using Temporal-Difference Methods" (2018)
    tail      T = E[T′], and u(w′) at the end, where w is the total so far

T's critic sees w less the tail's level, so that a change of level is only a change of state. It
learns only what T adds to u(w + Q), or the worst totals in the buffer would set its scale. The
risk of a named cost is the tail of minus that cost, with its own total so far.

Tensors are [..., output, head, slot, row]. A real action is one head with one slot.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Floats
from rlrisk.estimators.experience import Levels
from rlrisk.estimators.utility import discount_of, places, rising_discount, step_utilities
from rlrisk.models.seen import ACCUMULATED, FIRST_COST, Seen
from rlrisk.objectives.cost_risks import CostCvar
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import Chance, Entropic, Risk, Tail
from rlrisk.rollouts.replay import Replayed

# An entropic utility is held at this exponent, or the first episodes would set the critic's scale.
LARGEST_EXPONENT = 4.0
# The steps of a long episode that count, at the start and at the end of a run.
HORIZONS = 25, 100


class _TotalTail(NamedTuple):
    """A utility of the reward's total, or of minus a cost's."""

    risk: Risk
    threshold: float
    sign: int
    output: int
    mean: int
    """The output that has the mean of what is to come."""
    column: int
    """That of the total so far, in a context."""

    def final(self, totals: Floats) -> Floats:
        """The utility of whole totals, less its level."""
        if self.risk.is_reward:
            return self.if_certain(torch.from_numpy(totals)).numpy()
        return self.risk.terms(self.sign * totals, self.threshold)

    def if_certain(self, predicted: Tensor) -> Tensor:
        """The same of predicted totals, where it is smooth enough to help, and otherwise 0."""
        risk, below = self.risk, self.threshold - self.sign * predicted
        if isinstance(risk, Tail):
            return -below.relu() / risk.level
        if isinstance(risk, Entropic):
            return -(risk.aversion * below).clamp(max=LARGEST_EXPONENT).expm1() / risk.aversion
        return torch.zeros_like(predicted)

    def possible(self, values: Tensor) -> Tensor:
        """Hold values to what can be. Without a discount, errors would grow round any loop."""
        if isinstance(self.risk, Chance):
            return values.clamp(0.0, 1.0)
        # By Jensen's inequality, uncertainty never adds to a concave utility.
        return values.clamp(max=0.0) if self.risk.is_reward else values


class ActionValues:
    """The equations of a criterion's statistics, but for the variance if that is not wanted."""

    def __init__(self, criterion: Criterion, with_variance: bool) -> None:
        self.criterion, self.with_variance = criterion, with_variance
        self.places = places(criterion, with_variance)
        self.total_variance = with_variance and criterion.of_return
        self.total_tail = criterion.tail_of_total
        self.of_total = self.total_variance or self.total_tail or bool(criterion.risky_totals)

    def from_level(self, seen: Seen, levels: Levels) -> Seen:
        """The steps as the critics see them."""
        context = seen.context.copy()
        context[:, ACCUMULATED] -= levels.threshold
        return seen._replace(context=context)

    def discount(self, episode_steps: float, progress: float) -> float:
        """Where a discount only serves learning, look less far ahead at first.

        The first policies may let something grow without end, such as a queue. The furthest states
        are then only ever next states, and a value that grows by more a step than the discount
        takes off feeds on itself (Tsitsiklis and Van Roy's example of divergence, 1996).
        """
        usual = discount_of(self.criterion, self.of_total, episode_steps, progress)
        if not self.criterion.must_end or usual == 1:
            return usual
        return rising_discount(HORIZONS, progress)

    def _tails(self, levels: Levels) -> list[_TotalTail]:
        criterion, first_cost, tails = self.criterion, 1 + self.with_variance, []
        if criterion.risky_totals:
            for output, (risk, at) in enumerate(
                levels.cost_risks, first_cost + len(criterion.costs)
            ):
                tail = Tail(risk.level) if isinstance(risk, CostCvar) else Chance(-at)
                number = criterion.costs.index(risk.cost)
                column = FIRST_COST + criterion.risky_totals.index(number)
                tails.append(_TotalTail(tail, -at, -1, output, first_cost + number, column))
        if self.total_tail and levels.tail:
            tails.append(_TotalTail(levels.tail, levels.threshold, 1, -1, 0, ACCUMULATED))
        return tails

    def targets(
        self,
        steps: Replayed,
        levels: Levels,
        discount: float,
        following: Tensor,
        probs: Tensor,
        now: Tensor | None,
    ) -> Tensor:
        """[output, row], from the values and the probabilities of the next state's actions.

        The risk of a total also needs the twins' values of the steps taken, `now`.
        """
        values = _expected(following, probs)
        carried = discount * (~steps.over | steps.cut)
        pay = step_utilities(self.criterion, self.with_variance, steps.signals, levels)
        targets = carried * values
        targets[np.delete(np.arange(len(values)), [1] * self.total_variance)[: len(pay)]] += pay
        if now is None:
            return torch.from_numpy(targets)
        taken, weights = now.mean(0).flatten(1).numpy(), steps.weights
        if self.total_variance:
            between_actions = (following[0] - torch.from_numpy(values[0])).square() * probs
            to_come = between_actions.sum((0, 1)).numpy() + np.maximum(values[1], 0.0)
            targets[1] = (targets[0] - taken[0]) ** 2 + carried**2 * to_come
        for tail in self._tails(levels):
            so_far = steps.seen.context[:, tail.column]
            then = steps.next_seen.context[:, tail.column]
            before = tail.if_certain(torch.from_numpy(so_far + weights * taken[tail.mean]))
            ahead = torch.from_numpy(weights * discount) * following[tail.mean]
            after = tail.if_certain(torch.from_numpy(then) + ahead)
            after += tail.possible(following[tail.output])
            # The mean of what was to come stands in for the rest of a cut episode.
            final = tail.final(so_far + weights * targets[tail.mean])
            targets[tail.output] = np.where(steps.over, final, _expected(after, probs))
            targets[tail.output] -= before.numpy()
        return torch.from_numpy(targets)

    def utilities(self, values: Tensor, context: Floats, weights: Tensor, levels: Levels) -> Tensor:
        """What each action leads each statistic to be, but for terms that no action changes.

        `values` has the twins first, and `weights` are the steps' γⁿ.
        """
        found, so_far = list((values * weights).unbind(1)), torch.from_numpy(context.T)
        if self.total_variance:
            lead = so_far[ACCUMULATED] + found[0] - levels.statistics[0]
            found[1] = found[1] * weights + lead.square()
        for tail in self._tails(levels):
            utility = tail.if_certain(so_far[tail.column] + found[tail.mean])
            found[tail.output] = utility + values[:, tail.output]
        return torch.stack(found, 1)

    def signs(self, levels: Levels) -> Floats:
        """Of each output in its statistic. A cost's CVaR is learned as that of a reward."""
        signs = np.ones(len(self.places))
        for tail in self._tails(levels):
            signs[tail.output] = tail.sign if tail.risk.is_reward else 1
        return signs


def _expected(values: Tensor, probs: Tensor) -> Floats:
    return (values * probs).sum(-2).mean(-2).numpy()
