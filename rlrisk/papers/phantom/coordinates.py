"""A table of action probabilities θ in canonical or spherical coordinates ψ.

Equation numbers are those of Les Cahiers du GERAD G-2003-51. There is one coordinate for each
(state, action) pair. The kernels are the modules' closed forms, for compiled loops.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import BOOL, FLOAT, FLOATS, FLOATS_2D, INTS, VOID, kernel


class Coordinates(nn.Module):
    """Calling it gives each pair's probability."""

    def __init__(self, pair_state: Ints, psi: Floats) -> None:
        super().__init__()
        self.pair_state = torch.from_numpy(pair_state)
        self.slot = torch.arange(len(psi)) - torch.searchsorted(self.pair_state, self.pair_state)
        self.psi = nn.Parameter(torch.from_numpy(psi))

    def _by_state(self, per_pair: Tensor) -> Tensor:
        rows = per_pair.new_zeros(int(self.pair_state[-1]) + 1, int(self.slot.max()) + 1)
        return rows.index_put((self.pair_state, self.slot), per_pair)

    def direction(self, value: Tensor) -> Tensor:
        """The way in which an update moves ψ to raise `value`."""
        return torch.autograd.grad(value, self.psi, retain_graph=True)[0]


class Canonical(Coordinates):
    """ψ = θ. Dividing by the sum makes the gradient the generalised one of equation 21."""

    def __init__(self, pair_state: Ints, probs: Floats) -> None:
        super().__init__(pair_state, probs.copy())

    def forward(self) -> Tensor:
        return self.psi / self._by_state(self.psi).sum(1)[self.pair_state]

    def direction(self, value: Tensor) -> Tensor:
        """Equation 23, which is also the gradient in softmax logits."""
        return self.psi.detach() * super().direction(value)


class Spherical(Coordinates):
    """θ_a = cos²α_a · Π sin²α_k over k < a (equation 8). A state's last angle stays at 0."""

    def __init__(self, pair_state: Ints, probs: Floats) -> None:
        later = np.zeros(len(probs))
        for pair in np.flatnonzero(np.diff(pair_state) == 0)[::-1]:
            later[pair] = later[pair + 1] + probs[pair + 1]
        super().__init__(pair_state, np.arctan2(later**0.5, probs**0.5))

    def forward(self) -> Tensor:
        passed = self._by_state(self.psi.sin() ** 2)
        reached = torch.cat([passed.new_ones(len(passed), 1), passed], 1).cumprod(1)
        return reached[self.pair_state, self.slot] * self.psi.cos() ** 2


@kernel(VOID(BOOL, INTS, FLOATS, FLOATS))
def fill_probs(spherical: bool, first_pair: Ints, psi: Floats, probs: Floats) -> None:
    for state in range(len(first_pair) - 1):
        left = 1.0
        for pair in range(first_pair[state], first_pair[state + 1]):
            probs[pair] = left * math.cos(psi[pair]) ** 2 if spherical else psi[pair]
            left *= math.sin(psi[pair]) ** 2 if spherical else 1.0


@kernel(VOID(INTS, FLOATS, FLOATS_2D))
def to_angles(first_pair: Ints, psi: Floats, gradients: Floats) -> None:
    """Turn each column from a gradient in softmax logits into one in the angles."""
    for state in range(len(first_pair) - 1):
        last = first_pair[state + 1] - 1
        if last < first_pair[state]:
            continue
        for pair in range(last - 1, first_pair[state] - 1, -1):
            gradient = math.tan(psi[pair])
            # The last row, whose own angle is fixed, gathers the sum over the later actions.
            for k in range(gradients.shape[1]):
                own, later = gradients[pair, k], gradients[last, k]
                gradients[pair, k] = 2 * (later / gradient - own * gradient) if gradient else 0.0
                gradients[last, k] += own
        for k in range(gradients.shape[1]):
            gradients[last, k] = 0.0


@kernel(VOID(BOOL, INTS, FLOATS, FLOAT))
def project(spherical: bool, first_pair: Ints, psi: Floats, exploration: float) -> None:
    """Keep about `exploration` of each state's probability spread over its actions.

    With none, angles wrap round as in equation 25.
    """
    for state in range(len(first_pair) - 1):
        first, end = first_pair[state], first_pair[state + 1]
        least = exploration / max(end - first, 1)
        if spherical:
            for pair in range(first, end - 1):
                low, high = math.sqrt(least * (end - 1 - pair)), math.pi / 2 - math.sqrt(least)
                psi[pair] = min(max(psi[pair], low), high) if least else psi[pair] % (2 * math.pi)
            continue
        total = 0.0
        for pair in range(first, end):
            psi[pair] = max(psi[pair], least)
            total += psi[pair]
        for pair in range(first, end):
            psi[pair] /= total
