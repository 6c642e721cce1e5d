"""Bellman equations for the action values of every statistic, on replayed transitions.

A stored step does not depend on the level or the prices, so its targets are worked out anew with
the present ones. Where risk is that of single rewards, a step pays u(r). For a total:

    mean      Q = E[r + γQ′]
    variance  M = E[(r + γQ′ − Q)² + γ²M′], as in Sherstan and others' "Directly Estimating the
              Variance of the λ-Return Using Temporal-Difference Methods" (2018)
    tail      T = E[T′], and u(w′) at the end, where w is the total so far

T's critic sees w less the tail's level, so that a change of level is only a change of state. It
learns only what T adds to u(w + Q), or the worst totals in the buffer would set its scale.
Tensors are [..., output, head, slot, row]. A real action is one head with one slot.
"""

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Floats
from rlrisk.estimators.utility import Levels, discount_of, places, step_utilities
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import Chance, Entropic, Tail
from rlrisk.rollouts.replay import Replayed

# An entropic utility is held at this exponent, or the first episodes would set the critic's scale.
LARGEST_EXPONENT = 4.0


class ActionValues:
    """The equations of a criterion's mean, costs and tail and, if it is wanted, its variance."""

    def __init__(self, criterion: Criterion, with_variance: bool) -> None:
        self.criterion, self.with_variance = criterion, with_variance
        self.places = places(criterion, with_variance)
        self.total_variance = with_variance and criterion.of_return
        self.total_tail = criterion.tail is not None and criterion.name != "average"
        self.of_total = self.total_variance or self.total_tail

    def from_level(self, rows: Floats, levels: Levels) -> Floats:
        """Raw rows as the critics see them."""
        return np.c_[rows[:, :-1], rows[:, -1] - levels.threshold] if self.total_tail else rows

    def targets(
        self,
        steps: Replayed,
        levels: Levels,
        episode_steps: float,
        following: Tensor,
        probs: Tensor,
        now: Tensor | None,
    ) -> Tensor:
        """[output, row], from the values and the probabilities of the next state's actions.

        The risk of a total also needs the twins' values of the steps taken, `now`.
        """
        following = self._possible(following)
        values = _expected(following, probs)
        discount = discount_of(self.criterion, self.of_total, episode_steps)
        carried = discount * (~steps.over | steps.cut)
        pay = step_utilities(self.criterion, self.with_variance, steps.signals, levels)
        means = values[[0, *range(1 + self.total_variance, len(values) - self.total_tail)]]
        targets = [each + carried * value for each, value in zip(pay, means, strict=True)]
        if now is None:
            return torch.from_numpy(np.stack(targets))
        taken, so_far = now[:, 0].mean(0).ravel().numpy(), steps.seen[:, -1]
        if self.total_variance:
            between_actions = ((following[0].numpy() - values[0]) ** 2 * probs.numpy()).sum((0, 1))
            to_come = carried**2 * (between_actions + values[1])
            targets.insert(1, (targets[0] - taken) ** 2 + to_come)
        if self.total_tail:
            # The mean of what was to come stands in for the rest of a cut episode.
            final = _final_utility(so_far + steps.weights * targets[0], levels)
            next_weights = torch.from_numpy(steps.weights * discount)
            predicted = torch.from_numpy(steps.next_seen[:, -1]) + next_weights * following[0]
            after = _expected(_certain_utility(predicted, levels), probs) + values[-1]
            before = _certain_utility(torch.from_numpy(so_far + steps.weights * taken), levels)
            targets.append(np.where(steps.over, final, after) - before.numpy())
        return torch.from_numpy(np.stack(targets))

    def _possible(self, values: Tensor) -> Tensor:
        """Hold values to what can be. Without a discount, errors would grow round any loop."""
        values, tail = values.clone(), self.criterion.tail
        if self.total_variance:
            values[1].clamp_(min=0.0)
        if self.total_tail and isinstance(tail, Chance):
            values[-1].clamp_(0.0, 1.0)
        elif self.total_tail and isinstance(tail, Tail | Entropic):
            # By Jensen's inequality, uncertainty never adds to a concave utility.
            values[-1].clamp_(max=0.0)
        return values

    def utilities(self, values: Tensor, rows: Floats, weights: Tensor, levels: Levels) -> Tensor:
        """What each action leads each statistic to be, but for terms that no action changes.

        `rows` are the raw states, and `weights` their γⁿ.
        """
        weighted = list((values * weights).unbind(-4))
        predicted = torch.from_numpy(rows[:, -1]) + weighted[0]
        if self.total_variance:
            weighted[1] = weighted[1] * weights + (predicted - levels.statistics[0]).square()
        if self.total_tail:
            weighted[-1] = _certain_utility(predicted, levels) + values[..., -1, :, :, :]
        return torch.stack(weighted, -4)


def _expected(values: Tensor, probs: Tensor) -> Floats:
    return (values * probs).sum(-2).mean(-2).numpy()


def _final_utility(totals: Floats, levels: Levels) -> Floats:
    """The tail's utility of whole totals, less its level."""
    assert levels.tail
    if levels.tail.is_reward:
        return _certain_utility(torch.from_numpy(totals), levels).numpy()
    return levels.tail.terms(totals, levels.threshold)


def _certain_utility(totals: Tensor, levels: Levels) -> Tensor:
    """The same if the predicted totals were certain, where it is smooth enough to help, or 0."""
    below = levels.threshold - totals
    if isinstance(tail := levels.tail, Tail):
        return -below.relu() / tail.level
    if isinstance(tail, Entropic):
        return -(tail.aversion * below).clamp(max=LARGEST_EXPONENT).expm1() / tail.aversion
    return torch.zeros_like(totals)
