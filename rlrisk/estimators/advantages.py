"""Advantages for the mean and the variance, from rewards and a critic: one function a criterion.

δ is the TD error of the value V and ε that of the second critic U. Errors are summed forward
with a `trace` λ (generalised advantage estimation). At λ = 0 they are the paper's, and at
λ = 1 the critic is only a baseline.

Departure: U is a second moment about the mean, not about 0. The printed U − V² loses the
variance to cancellation whenever the mean is large.
"""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, INTS, kernel
from rlrisk.objectives.criteria import Criterion


class Valued(NamedTuple):
    """Trajectories laid end to end, with V and U as the rows of `before` and `last`."""

    rewards: Floats
    before: Floats
    last: Floats
    ends: Ints
    terminal: Bools

    def after(self, row: int, at_terminal: float = 0.0) -> Floats:
        following = np.empty(len(self.rewards))
        following[:-1] = self.before[row, 1:]
        following[self.ends - 1] = np.where(self.terminal, at_terminal, self.last[row])
        return following

    @property
    def starts(self) -> Ints:
        return np.concatenate(([0], self.ends[:-1]))


class Advantages(NamedTuple):
    mean: float
    variance: float
    actor: Floats
    """Σ actor[0]·ψ estimates the mean's gradient, and Σ actor[1]·ψ the variance's."""
    critic: Floats
    """How far each of V and U is below its target."""
    errors: tuple[Floats, Floats]


@kernel(FLOATS(FLOATS, FLOAT, INTS), allocates=True)
def sums_ahead(terms: Floats, factor: float, ends: Ints) -> Floats:
    """Σ_k factor^k · terms[t + k], to the end of each trajectory."""
    sums = np.empty(len(terms))
    start = 0
    for end in ends:
        total = 0.0
        for row in range(end - 1, start - 1, -1):
            total = terms[row] + factor * total
            sums[row] = total
        start = end
    return sums


@kernel(FLOATS(FLOAT, INTS), allocates=True)
def _discounts(gamma: float, ends: Ints) -> Floats:
    discounts = np.empty(ends[-1])
    start = 0
    for end in ends:
        discount = 1.0
        for row in range(start, end):
            discounts[row] = discount
            discount *= gamma
        start = end
    return discounts


def advantages(batch: Valued, criterion: Criterion, trace: float) -> Advantages:
    if criterion.name == "average":
        return _long_run(batch, trace)
    gamma, ends, starts = criterion.gamma, batch.ends, batch.starts
    discounts = _discounts(gamma, ends)
    delta = batch.rewards + gamma * batch.after(0) - batch.before[0]
    value_gap = sums_ahead(delta, gamma * trace, ends)
    surprise_to_come = sums_ahead(discounts * delta, 1.0, ends)
    returns = batch.before[0, starts] + surprise_to_come[starts]
    mean = float(returns.mean())

    if criterion.normalised:
        # Remark 10: Σ γⁿ(R − ρ)² is itself a discounted sum, since its slope in ρ is 0.
        rho = (1 - gamma) * mean
        after = batch.after(1, at_terminal=rho**2 / (1 - gamma))
        epsilon = (batch.rewards - rho) ** 2 + gamma * after - batch.before[1]
        square_gap = sums_ahead(epsilon, gamma * trace, ends)
        for_variance = discounts * square_gap
        variance = batch.before[1, starts].mean() + (discounts * epsilon).sum() / len(ends)
    else:
        # U(x) is the variance of the return from x. With `lead` the return expected at a step
        # less its mean, the step changes E[(return − mean)²] by γ²ⁿε + 2γⁿ·lead·δ. The second
        # part is the ∇V term of Lemma 1: past luck decides whether a gain adds or removes risk.
        after = batch.after(1)
        epsilon = delta**2 + gamma**2 * after - batch.before[1]
        square_gap = sums_ahead(epsilon, gamma**2 * trace, ends)
        lead = np.repeat(returns - mean, ends - starts) - surprise_to_come
        for_variance = sums_ahead(discounts * (discounts * epsilon + 2 * lead * delta), trace, ends)
        cut_off = (gamma * discounts[ends - 1]) ** 2 * np.maximum(after[ends - 1], 0.0)
        variance = returns.var() * len(ends) / max(len(ends) - 1, 1) + cut_off.mean()
    actor = np.stack([discounts * value_gap, for_variance]) / len(ends)
    critic = np.stack([value_gap, square_gap])
    return Advantages(mean, max(float(variance), 0.0), actor, critic, (delta, epsilon))


def _long_run(batch: Valued, trace: float) -> Advantages:
    """Algorithm 2's δ and ε, with the batch's own averages for ρ and η."""
    mean = batch.rewards.mean()
    deviations = batch.rewards - mean
    squares = deviations**2
    variance = squares.mean()
    delta = deviations + batch.after(0) - batch.before[0]
    epsilon = squares - variance + batch.after(1) - batch.before[1]
    gaps = np.stack([sums_ahead(errors, trace, batch.ends) for errors in (delta, epsilon)])
    return Advantages(float(mean), float(variance), gaps / len(delta), gaps, (delta, epsilon))
