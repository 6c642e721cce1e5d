"""The global optimum and the mean-variance frontier under `average`.

The mean ρ and the second moment η are both linear in the occupancy measure, so the achievable
(ρ, η) form a convex polygon, and the variance is η − ρ². Every objective is best on its
boundary. A linear program finds the vertex that lies furthest in any direction. The boundary
between two known vertices lies inside the triangle under their tangents, so a side is refined
only while that triangle could hold something better.
"""

import heapq
from collections.abc import Callable
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective
from rlrisk.tabular.exact.certified import Rewards
from rlrisk.tabular.exact.limited import Target
from rlrisk.tabular.exact.linear_programs import INSIDE, Mixture, OccupancyProgram

# A side is straight if no vertex lies beyond it by this share of their coordinates.
FLAT = 1e-11
DRAWING_TOLERANCE = 1e-4
Rank = tuple[float, float]


class Vertex(NamedTuple):
    point: Floats
    direction: Floats
    mixture: Mixture


class Polygon:
    """Points are (ρ, η) of the rewards less `reference` and over `std`, within limits on costs."""

    def __init__(self, program: OccupancyProgram, reference: float, std: float) -> None:
        self.program, self.reference, self.std = program, reference, std
        scaled = (program.model.reward - reference) / std
        powers = [Rewards.of(program.model, each) for each in (scaled, scaled**2)]
        self.features, self.sizes = np.swapaxes(powers, 0, 1)
        # From the best mean, along the side of least η, to the worst mean and back over the top.
        axes = [self._vertex(np.array(axis)) for axis in ((1.0, 0), (0, -1.0), (-1.0, 0), (0, 1.0))]
        self.sides = list(pairwise([*axes, axes[0]]))

    def _vertex(self, direction: Floats) -> Vertex:
        rewards = Rewards(direction @ self.features, np.abs(direction) @ self.sizes)
        mixture = self.program.best(rewards)
        return Vertex(self.features @ mixture.occupancy, direction, mixture)

    def _beyond(self, first: Vertex, second: Vertex, tolerance: float) -> Vertex | None:
        along = second.point - first.point
        ends = first.mixture.occupancy + second.mixture.occupancy
        if (np.abs(along) <= tolerance * (self.sizes @ ends)).all():
            return None
        outward = np.array([-along[1], along[0]]) / np.hypot(*along)
        vertex = self._vertex(outward)
        # The end of smaller coordinates has less rounding.
        near = min(first, second, key=lambda end: end.point[1])
        sizes = self.sizes @ (vertex.mixture.occupancy + near.mixture.occupancy)
        if any(np.array_equal(vertex.point, end.point) for end in (first, second)):
            return None
        beyond = outward @ (vertex.point - near.point) > tolerance * (np.abs(outward) @ sizes)
        return vertex if beyond else None

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        rho, eta = points.T
        return self.reference + self.std * rho, self.std**2 * np.maximum(eta - rho**2, 0.0)

    def target(self, objective: Objective, margin: float) -> Target:
        """The optimum at a `margin` inside the limit, or else the point that comes nearest."""
        mixture = self._best_mixture(objective.moved(-margin))
        mean, variance = map(float, self.moments(self.features @ mixture.occupancy))
        size, square = self.sizes @ mixture.occupancy * [self.std, self.std**2]
        # How far the value moves with each moment, in that moment's own size.
        value = objective.value(mean, variance)
        moved = ((mean + max(size, self.std), variance), (mean, variance + square))
        scale = sum(abs(objective.value(*each) - value) for each in moved)
        costs = self.program.costs @ mixture.occupancy
        return Target(self.program, mixture, (mean, variance, *costs), scale)

    def _best_mixture(self, objective: Objective) -> Mixture:
        order = count()
        best: tuple[Rank, Mixture] = ((np.inf, np.inf), self.sides[0][0].mixture)
        queue: list[tuple[Rank, int, Vertex, Vertex]] = []

        def consider(first: Vertex, second: Vertex) -> None:
            nonlocal best
            # A share near 0 has more digits than one near 1.
            near, far = sorted((first, second), key=lambda end: end.point[1])
            rank, share = self._best_between(objective, near.point, far.point)
            if rank < best[0]:
                best = rank, near.mixture.towards(far.mixture, share)
            apex = _apex(first, second)
            hope = min(self._best_between(objective, end.point, apex)[0] for end in (first, second))
            heapq.heappush(queue, (min(hope, rank), next(order), first, second))

        for side in self.sides:
            consider(*side)
        while queue and queue[0][0] <= best[0]:
            _, _, first, second = heapq.heappop(queue)
            if vertex := self._beyond(first, second, FLAT):
                consider(first, vertex)
                consider(vertex, second)
        return best[1]

    def _best_between(self, objective: Objective, start: Floats, end: Floats) -> tuple[Rank, float]:
        def moments_at(shares: Floats) -> tuple[Floats, Floats]:
            return self.moments(start + np.multiply.outer(shares, end - start))

        # Along a side the violation is a quadratic, and the value peaks inside only for a negative
        # Sharpe ratio, which the grid catches.
        grid = np.linspace(0, 1, 257)
        roots = _roots(lambda at: objective.violation(*moments_at(at)) + INSIDE)
        shares = np.r_[grid, roots]
        moments = moments_at(shares)
        violation = np.maximum(objective.violation(*moments), 0.0)
        values = objective.value(*moments)
        first = np.lexsort((-values, violation))[0]
        return (violation[first], -values[first]), shares[first]

    def frontier(self) -> Floats:
        """Rows of (mean, the least variance at that mean), from the best mean to the worst."""
        points: list[Floats] = []
        pending = self.sides[1::-1]
        while pending:
            first, second = pending.pop()
            if vertex := self._beyond(first, second, DRAWING_TOLERANCE):
                pending += [(vertex, second), (first, vertex)]
            else:
                pieces = 2 + int(100 * min(abs(first.point[0] - second.point[0]), 10))
                points.append(np.linspace(first.point, second.point, pieces))
        return np.stack(self.moments(np.concatenate(points)), axis=1)


def _apex(first: Vertex, second: Vertex) -> Floats:
    directions = np.stack([first.direction, second.direction])
    (a, b), (c, d) = directions
    if abs(a * d - b * c) <= FLAT * (abs(a * d) + abs(b * c)):
        return first.point
    heights = [first.direction @ first.point, second.direction @ second.point]
    return np.linalg.solve(directions, heights)


def _roots(quadratic: Callable[[Floats], Floats]) -> Floats:
    """Those in [0, 1]."""
    low, middle, high = quadratic(np.array([0.0, 0.5, 1.0]))
    a, b = 2 * (low + high) - 4 * middle, 4 * middle - 3 * low - high
    if (discriminant := b**2 - 4 * a * low) < 0:
        return np.empty(0)
    q = -(b + np.copysign(discriminant**0.5, b)) / 2
    roots = np.array([top / bottom for top, bottom in ((q, a), (low, q)) if bottom != 0])
    return roots[(roots >= 0) & (roots <= 1)]
