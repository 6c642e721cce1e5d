"""Four ways to maximise a mean within limits on costs (G-2003-51, Section 3).

Each gives every limit a weight, and ψ moves by ε(∇mean − Σ weight · ∇B), where B is a cost less
its limit. Column 0 of the gradients is the mean reward's, and the others are the costs'.

    primal-dual   weight max(0, λ + ρB); λ gains its own step size times B (equations 28 and 29)
    multiplier    the same weight; every J steps λ gains ρ times their mean B (equations 37 and 69)
    fixed         the same weight; λ stays (equation 38)
    projected     the weights that project the step onto the linearised limits (equation 40)

Departures: the print has no max(0, ·) on the weight, so its penalty also pulls a slack cost up to
the limit; `two_sided` restores that. Equation 41 has a sign reversed; here its dual is solved by J
sweeps of coordinate descent, which needs no step size. A projection removes the share ερ of an
violation, at most all.
"""

import math
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.compiled.bundles import Matrix, bundle_type
from rlrisk.compiled.kernel import FLOATS, FLOATS_2D, INT, VOID, kernel
from rlrisk.optim.compiled_steps import power_step

HANDLERS = PRIMAL_DUAL, MULTIPLIER, FIXED, PROJECTED = range(4)
# One draw of a rare action has a huge weight in the angles.
LONGEST_MOVE = 0.2


class Rules(NamedTuple):
    handler: int
    penalty: float
    two_sided: bool
    period: int
    rate: float
    exponent: float
    multiplier_rate: float
    multiplier_exponent: float
    maximum: float
    gradient_weight: float
    """That of the latest gradients in the averages that a projection uses."""
    canonical: bool
    normalise: bool
    """Whether to shorten steps under heavy weights, and cap each coordinate's move."""


class Duals(NamedTuple):
    multipliers: Floats
    violation_sums: Floats
    mean_gradients: Matrix


def new_duals(pairs: int, limits: int, initial: float) -> Duals:
    return Duals(np.full(limits, initial), np.zeros(limits), np.zeros((pairs, 1 + limits)))


@kernel(allocates=True)
def _project(
    rules: Rules, duals: Duals, rate: float, violations: Floats, gradients: Floats, psi: Floats
) -> None:
    weights, means, size = duals.multipliers, duals.mean_gradients, gradients.shape[1]
    products = np.zeros((size, size))
    for pair in range(len(psi)):
        for k in range(size):
            means[pair, k] += rules.gradient_weight * (gradients[pair, k] - means[pair, k])
        # A canonical direction is the gradient times θ.
        metric = 1 / max(psi[pair], 1e-9) if rules.canonical else 1.0
        for k in range(size):
            for j in range(size):
                products[k, j] += metric * means[pair, k] * means[pair, j]
    for _ in range(rules.period):
        for k in range(1, size):
            if products[k, k] > 0.0:
                rise = min(rules.penalty, 1 / rate) * violations[k - 1] + products[k, 0]
                for j in range(1, size):
                    rise -= products[k, j] * weights[j - 1]
                weights[k - 1] = min(max(weights[k - 1] + rise / products[k, k], 0), rules.maximum)


@kernel(
    VOID(bundle_type(Rules), bundle_type(Duals), INT, FLOATS, FLOATS, FLOATS_2D, FLOATS),
    allocates=True,
)
def handle(
    rules: Rules,
    duals: Duals,
    done: int,
    violations: Floats,
    latest: Floats,
    gradients: Floats,
    psi: Floats,
) -> None:
    """One step of ψ and λ. `violations` is the averaged B, and `latest` that of the last batch."""
    rate, multipliers = power_step(rules.rate, rules.exponent, done), duals.multipliers
    weights, squares = np.empty(len(multipliers)), 1.0
    if rules.handler == PROJECTED:
        _project(rules, duals, rate, violations, gradients, psi)
    for k in range(len(weights)):
        penalty = 0.0 if rules.handler == PROJECTED else rules.penalty
        weights[k] = max(
            multipliers[k] + penalty * violations[k], -np.inf if rules.two_sided else 0.0
        )
        squares += weights[k] ** 2
    rate /= math.sqrt(squares) if rules.normalise else 1.0
    longest = LONGEST_MOVE if rules.normalise else np.inf
    for pair in range(len(psi)):
        gradient = gradients[pair, 0]
        for k in range(len(weights)):
            gradient -= weights[k] * gradients[pair, k + 1]
        psi[pair] += min(max(rate * gradient, -longest), longest)

    for k in range(len(weights)):
        gain = 0.0
        if rules.handler == PRIMAL_DUAL:
            gain = power_step(rules.multiplier_rate, rules.multiplier_exponent, done) * latest[k]
        elif rules.handler == MULTIPLIER:
            duals.violation_sums[k] += latest[k]
            if (done + 1) % rules.period == 0:
                gain, duals.violation_sums[k] = (
                    rules.penalty * duals.violation_sums[k] / rules.period,
                    0,
                )
        multipliers[k] = min(max(multipliers[k] + gain, 0.0), rules.maximum)
