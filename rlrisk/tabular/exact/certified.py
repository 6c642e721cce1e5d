"""Policy iteration that ends with a certificate: no action has an advantage beyond rounding.

Values can be far larger than the differences that decide between actions, as with a huge penalty
somewhere, a huge offset, or parts of the chain that rarely meet. Replacing the rewards by their
advantages changes no policy's rank (Ng, Harada and Russell, 1999) and removes the large part. So a
policy is evaluated again on those, as iterative refinement, and each pair keeps its own error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import closed_classes, state_graph
from rlrisk.tabular.exact.choices import as_table, improved, of_states
from rlrisk.tabular.exact.moments import chain_system, class_anchors

# The relative error of a short sum, and a generous one for a linear solve.
ROUNDING, SOLVE_ERROR = 1e-15, 1e-11
# Advantages below this share of the policy's own reward a step are ties.
TIE = 1e-14
# A mean is proven if rounding leaves it uncertain by less than this share of the rewards earned.
CERTAIN = 1e-9
REFINEMENTS = 6


class Solution(NamedTuple):
    table: Floats
    mean: float
    proven: bool = True


class Rewards(NamedTuple):
    """Each pair's expected reward, and the size of the terms in it, which sets its rounding."""

    expected: Floats
    sizes: Floats

    @classmethod
    def of(cls, model: TabularModel, per_outcome: Floats) -> "Rewards":
        return cls(model.expected(per_outcome), model.expected(np.abs(per_outcome)))


class EndlessGainError(RlriskError):
    """Under `episodic`, the policy `table` gains for ever in the `looping` states."""

    table: Floats
    looping: Bools


def unbounded(model: TabularModel) -> EndlessGainError:
    return EndlessGainError(
        f"{model.source}: some policy gains for ever without ending, so no episodic policy is "
        "best. Use criterion discounted, average or finite-horizon."
    )


def capped(method: str, iterations: int) -> RlriskError:
    return RlriskError(
        f"{method} had not converged after {iterations:,} iterations. Raise "
        "algorithm.max_iterations or choose another algorithm.method."
    )


class Chain:
    """The Markov chain of a deterministic policy."""

    def __init__(self, model: TabularModel, criterion: Criterion, chosen: Ints) -> None:
        self.model, self.long_run = model, criterion.long_run
        self.table = as_table(model, chosen)
        probs = self.table[model.outcome_pair] * model.probability
        if criterion.must_end:
            self._check_ends(probs)
        if not self.long_run:
            self.system = chain_system(model, probs, criterion.gamma)
            return
        self.classes, self.anchors = class_anchors(model, probs)
        self.system = chain_system(model, probs * ~self.anchors[model.outcome_state])
        # Each class's stationary distribution, from the visits between two returns to its anchor.
        leaving = probs * self.anchors[model.outcome_state]
        first = 1.0 * np.bincount(model.next_state, leaving, len(model.states))
        visits = self.system.solve(first, transposed=True) * (self.classes >= 0)
        self.labels = np.maximum(self.classes, 0)
        self.shares = visits / np.bincount(self.labels, visits).clip(min=0.5)[self.labels]

    def _check_ends(self, probs: Floats) -> None:
        looping = (closed_classes(state_graph(self.model, probs > 0)) >= 0) & ~self.model.terminal
        if looping.any():
            error = unbounded(self.model)
            error.table, error.looping = self.table, looping
            raise error

    def gains(self, earned: Floats) -> Floats:
        """The long-run average from each state, or 0 if the criterion is a total."""
        if not self.long_run:
            return np.zeros(len(earned))
        of_classes = np.bincount(self.labels, self.shares * earned)[self.labels]
        low, high = of_classes[self.anchors].min(), of_classes[self.anchors].max()
        if low == high:
            return np.full(len(earned), low)
        mixed = self.system.solve(np.where(self.anchors, of_classes, 0.0)).clip(low, high)
        return np.where(self.classes >= 0, of_classes, mixed)

    def values(self, earned: Floats, guess: Floats | None = None) -> Floats:
        """The expected total from each state. Under `average` it stops at an anchor: the bias."""
        return self.system.solve(earned * ~self.anchors if self.long_run else earned, guess=guess)

    @cached_property
    def visits(self) -> Floats:
        """The weight of each state's reward in the mean from the start."""
        if self.long_run and self.anchors.sum() == 1:
            return self.shares
        visits = self.system.solve(self.model.start, transposed=True)
        if self.long_run:
            return self.shares * np.bincount(self.labels, visits * self.anchors)[self.labels]
        return visits * ~self.model.terminal


def certified_iteration(
    model: TabularModel, criterion: Criterion, rewards: Rewards, chosen: Ints, iterations: int
) -> Solution:
    """Improve on `chosen` by Howard's method, for any chain structure, until that is proven vain.

    If rounding makes policies go round in a circle, the best of them is returned as not proven.
    """
    seen: dict[int, Ints] = {}
    guess = np.zeros(len(model.states))

    def solution(chain: Chain, chosen: Ints, proven: bool) -> Solution:
        mean = float(chain.visits @ of_states(model, rewards.expected, chosen))
        return Solution(chain.table, mean, proven)

    for _ in range(iterations):
        seen[hash(chosen.tobytes())] = chosen
        chain = Chain(model, criterion, chosen)
        better, proven = _improve(chain, criterion.gamma, rewards, chosen, guess)
        if np.array_equal(better, chosen):
            return solution(chain, chosen, proven)
        if (key := hash(better.tobytes())) in seen:
            circle = list(seen.values())[list(seen).index(key) :]
            found = (solution(Chain(model, criterion, each), each, False) for each in circle)
            return max(found, key=lambda each: each.mean)
        chosen = better
    raise capped("Policy iteration", iterations)


def _improve(
    chain: Chain, gamma: float, rewards: Rewards, chosen: Ints, guess: Floats
) -> tuple[Ints, bool]:
    """A better policy; or else the same one, and whether it is proven to be optimal.

    `guess` is of the values, and is updated for the next policy.
    """
    model, advantages, errors = chain.model, rewards.expected, ROUNDING * rewards.sizes
    gains, tie = chain.gains(of_states(model, advantages, chosen)), 0.0
    loses_gain = np.zeros(model.pairs, bool)
    if gains.min() < gains.max():
        sizes = chain.gains(of_states(model, rewards.sizes, chosen))
        here, there = model.outcome_state, model.next_state
        rises = gains[there] - gains[here]
        rises[np.abs(rises) <= 10 * TIE * (sizes[there] + sizes[here])] = 0.0
        reach, doubts = model.expected(rises), SOLVE_ERROR * model.expected(np.abs(rises))
        reach[chosen] = 0.0
        if not np.array_equal(better := improved(model, chosen, reach, doubts), chosen):
            return better, False
        loses_gain = reach < -doubts
    for number in range(REFINEMENTS):
        earned = of_states(model, advantages, chosen)
        gains = chain.gains(earned) if number else gains
        values = chain.values(earned - gains, None if number else guess)
        if not np.isfinite(values).all():
            return chosen, False
        if not number:
            guess[:] = values
        moves = gamma * (values[model.next_state] - values[model.outcome_state])
        paid = (gains + (1 - gamma) * values)[model.pair_state]
        advantages = advantages - paid + model.expected(moves)
        errors = errors + ROUNDING * (np.abs(paid) + model.expected(np.abs(moves)))
        slack = SOLVE_ERROR * np.abs(values).max()
        scores = np.where(loses_gain, -np.inf, advantages)
        if not np.array_equal(
            better := improved(model, chosen, scores, errors, slack + tie), chosen
        ):
            return better, False
        size = chain.visits @ of_states(model, rewards.sizes, chosen)
        if slack <= (tie := TIE * size / chain.visits.sum()):
            break
    residuals = np.abs(advantages)
    settled = (residuals[chosen] <= errors[chosen] + tie + slack).all()
    doubt = chain.visits @ of_states(model, errors + residuals, chosen)
    return chosen, bool(settled and (size == 0 or doubt <= CERTAIN * size))
