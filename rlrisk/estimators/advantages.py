"""Advantages for each statistic, from rewards and a critic.

δ is the TD error of the value V and ε that of the second critic U. Errors are summed forward
with a `gae_lambda` λ (generalised advantage estimation). At λ = 0 they are those of Prashanth and
Ghavamzadeh, whose lemmas and remarks are cited here, and at λ = 1 the critic is only a baseline.

Departure: U is a second moment about the mean, not about 0. The published U − V² loses the
variance to cancellation whenever the mean is large.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, INTS, kernel
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import RecentTail


class Valued(NamedTuple):
    """Trajectories laid end to end. `before` and `last` are the critic's values, by statistic."""

    rewards: Floats
    costs: Floats
    before: Floats
    last: Floats
    ends: Ints
    terminal: Bools
    left_out: Floats | float = 0.0
    """Under `average`, the variance that was taken out of each of the `rewards`."""

    def after(self, row: int, at_terminal: float = 0.0) -> Floats:
        following = np.empty(len(self.rewards))
        following[:-1] = self.before[row, 1:]
        following[self.ends - 1] = np.where(self.terminal, at_terminal, self.last[row])
        return following

    @property
    def starts(self) -> Ints:
        return np.concatenate(([0], self.ends[:-1]))


class Part(NamedTuple):
    statistic: Any
    actor: Floats
    """Σ actor·ψ estimates the statistic's gradient."""
    critic: Floats
    """How far its critic is below its target."""
    errors: Floats


class Advantages(NamedTuple):
    """The parts of all the statistics, a row each."""

    statistics: list[float]
    actor: Floats
    critic: Floats
    errors: tuple[Floats, ...]


@kernel(FLOATS(FLOATS, FLOAT, INTS), allocates=True)
def discounted_cumsum(terms: Floats, factor: float, ends: Ints) -> Floats:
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


def advantages(
    batch: Valued,
    criterion: Criterion,
    gae_lambda: float,
    recent: RecentTail | None,
    tail_gae_lambda: float,
) -> Advantages:
    """The batch and the `recent` tail must be in the same units."""
    if criterion.long_run:
        parts = _long_run(batch, gae_lambda, recent)
    else:
        parts = _of_trajectories(batch, criterion, gae_lambda, recent, tail_gae_lambda)
    statistics, actor, critic, errors = zip(*parts, strict=True)
    return Advantages(
        [float(each) for each in statistics], np.stack(actor), np.stack(critic), errors
    )


def _long_run(batch: Valued, gae_lambda: float, recent: RecentTail | None) -> Iterator[Part]:
    """Algorithm 2's δ and ε, with the batch's own averages for ρ and η."""
    streams = [
        batch.rewards,
        (batch.rewards - batch.rewards.mean()) ** 2 + batch.left_out,
        *batch.costs,
    ]
    if recent:
        streams.append(recent.tail.terms(batch.rewards, recent.threshold(batch.rewards)))
    for row, amounts in enumerate(streams):
        average = amounts.mean()
        errors = amounts - average + batch.after(row) - batch.before[row]
        residuals = discounted_cumsum(errors, gae_lambda, batch.ends)
        yield Part(average, residuals / len(residuals), residuals, errors)


def _of_trajectories(
    batch: Valued,
    criterion: Criterion,
    gae_lambda: float,
    recent: RecentTail | None,
    tail_gae_lambda: float,
) -> Iterator[Part]:
    gamma, ends, starts, count = criterion.gamma, batch.ends, batch.starts, len(batch.ends)
    discounts = _discounts(gamma, ends)

    def discounted_sum(amounts: Floats, row: int, at_terminal: float = 0.0) -> Part:
        errors = amounts + gamma * batch.after(row, at_terminal) - batch.before[row]
        residuals = discounted_cumsum(errors, gamma * gae_lambda, ends)
        total = batch.before[row, starts].mean() + discounts @ errors / count
        return Part(total, discounts * residuals / count, residuals, errors)

    yield (value := discounted_sum(batch.rewards, 0))
    mean, delta = value.statistic, value.errors
    surprise_to_come = discounted_cumsum(discounts * delta, 1.0, ends)
    returns = batch.before[0, starts] + surprise_to_come[starts]

    if criterion.normalised:
        # Remark 10: Σ γⁿ(R − ρ)² is itself a discounted sum, since its derivative in ρ is 0.
        rho = (1 - gamma) * mean
        part = discounted_sum((batch.rewards - rho) ** 2, 1, at_terminal=rho**2 / (1 - gamma))
        yield part._replace(statistic=max(part.statistic, 0.0))
    else:
        # U(x) is the variance of the return from x. With `lead` the return expected at a step
        # less its mean, the step changes E[(return − mean)²] by γ²ⁿε + 2γⁿ·lead·δ. The second
        # part is the ∇V term of Lemma 1: past luck decides whether a gain adds or removes risk.
        after = batch.after(1)
        epsilon = delta**2 + gamma**2 * after - batch.before[1]
        lead = np.repeat(returns - mean, ends - starts) - surprise_to_come
        actor = discounted_cumsum(
            discounts * (discounts * epsilon + 2 * lead * delta), gae_lambda, ends
        )
        cut_off = (gamma * discounts[ends - 1]) ** 2 * np.maximum(after[ends - 1], 0.0)
        variance = returns.var() * count / max(count - 1, 1) + cut_off.mean()
        yield Part(
            variance,
            actor / count,
            discounted_cumsum(epsilon, gamma**2 * gae_lambda, ends),
            epsilon,
        )

    for number, amounts in enumerate(batch.costs):
        yield discounted_sum(amounts, 2 + number)

    if recent:
        # The shortfall is known only at the end, and is paid there, undiscounted.
        threshold = recent.threshold(returns)
        shortfalls = recent.tail.terms(returns, threshold) - threshold
        errors = batch.after(-1) - batch.before[-1]
        errors[ends - 1] = shortfalls - batch.before[-1, ends - 1]
        residuals = discounted_cumsum(errors, tail_gae_lambda, ends)
        yield Part(threshold + shortfalls.mean(), residuals / count, residuals, errors)
