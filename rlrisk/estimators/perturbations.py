"""Simultaneous perturbation: where to measure a function, and its derivatives from the results.

With D = f(θ + p) − f(θ) and a size β:

    spsa         p = βΔ, Rademacher       ∇ᵢf ≈ D / (βΔᵢ)            equation 21
    sf           p = βΔ, Gaussian         ∇ᵢf ≈ D·Δᵢ / β             equation 22
    spsa-newton  p = β(Δ + Δ̂)             ∇²ᵢⱼf ≈ D / (β²ΔᵢΔ̂ⱼ)       equation 30
    sf-newton    p = βΔ, Gaussian         ∇²f ≈ D·(ΔΔᵀ − I) / β²     equation 33

Two-sided forms also measure f(θ − p), which takes the bias in a gradient from O(β) to O(β²).
The one-simulation form (Remark 6) has a constant in place of f(θ). The numbers are those of
Prashanth and Ghavamzadeh.
"""

from dataclasses import dataclass

import numpy as np

from rlrisk.arrays import Floats, Ints

METHODS = ("spsa", "sf", "spsa-newton", "sf-newton")
SIDES = {"two-sided": (0.0, 1.0, -1.0), "one-sided": (0.0, 1.0), "one-simulation": (1.0,)}


@dataclass(frozen=True)
class Perturbations:
    """Measurements are laid out [side, perturbation, ...], the sides as in SIDES."""

    form: str
    size: float
    delta: Floats
    delta_hat: Floats | None

    @property
    def offsets(self) -> Floats:
        directions = self.delta if self.delta_hat is None else self.delta + self.delta_hat
        return np.multiply.outer(self.size * np.array(SIDES[self.form]), directions)

    def gradient(self, measured: Floats) -> Floats:
        """Shaped [..., parameter]. A Rademacher Δ is its own reciprocal."""
        if self.form == "two-sided":
            change = (measured[1] - measured[2]) / 2
        else:
            change = self._rise(measured)
        return change.T @ self.delta / (self.size * len(self.delta))

    def hessian(self, measured: Floats) -> Floats:
        rise = self._rise(measured) / (self.size**2 * len(self.delta))
        weighted = self.delta.T * rise
        if self.delta_hat is None:
            return weighted @ self.delta - rise.sum() * np.eye(len(weighted))
        product = weighted @ self.delta_hat
        return (product + product.T) / 2

    def _rise(self, measured: Floats) -> Floats:
        if self.form == "one-simulation":
            return measured[0]
        return measured[1:].mean(0) - measured[0]


def hadamard_rows(rows: Ints, columns: int) -> Floats:
    """Sylvester's matrix, entry by entry and without its column of ones."""
    return 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & np.arange(1, columns + 1)) & 1)


def draw_perturbations(
    method: str,
    form: str,
    size: float,
    shape: tuple[int, int],
    random: np.random.Generator,
    first_hadamard_row: int | None = None,
) -> Perturbations:
    """`shape` is (perturbations, parameters).

    Hadamard signs (Bhatnagar, Fu, Marcus and Wang, 2003) cancel the cross-talk between
    coordinates exactly over each cycle of rows. Every other cycle is negated, which cancels the
    curvature's bias in one-sided forms. For `sf` the signs flip one Gaussian vector a cycle,
    which leaves every Δ Gaussian.
    """

    def rademacher() -> Floats:
        return random.integers(0, 2, shape) * 2.0 - 1.0

    gaussian = method.startswith("sf")
    if first_hadamard_row is None:
        delta = random.standard_normal(shape) if gaussian else rademacher()
    else:
        cycle_length = 1 << shape[1].bit_length()
        cycle, row = np.divmod(first_hadamard_row + np.arange(shape[0]), cycle_length)
        delta = hadamard_rows(row, shape[1])
        if gaussian:
            cycle -= cycle[0]
            delta *= random.standard_normal((cycle[-1] + 1, shape[1]))[cycle]
        else:
            delta *= 1 - 2 * (cycle[:, None] & 1)
    return Perturbations(form, size, delta, rademacher() if method == "spsa-newton" else None)
