"""Tests that the copies inside one `VectorEnv` are independent, and alike.

All copies play one list of actions from each of many seeds. That gives a table, by seed and by
copy, of each thing that can be seen. If its cells are independent draws of one law, the seeds that
are extreme for half of the copies are unrelated to those that are extreme for the other half. The
overlap of the two sets is then hypergeometric, whatever the law. So it is with seeds and copies
exchanged.
"""

import time
from collections.abc import Callable
from math import comb

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.problems.independence import SEED_CURE, Independence
from rlrisk.problems.trials import random_actions, start
from rlrisk.problems.vector_env import VectorEnv

# It plays up to the most seeds within the first time, and the fewest within the second.
FEWEST_SEEDS, MOST_SEEDS, SECONDS = 40, 400, (0.5, 5.0)
LENGTH, MOST_OBSERVED = 100, 16
FALSE_DOUBTS = 1e-5


class BatchIndependence(Independence):
    def _dependence(self, tried: VectorEnv, make: Callable[[], VectorEnv]) -> str | None:
        began, rounds = time.monotonic(), list[Floats]()
        while len(rounds) < MOST_SEEDS:
            rounds.append(_first_episodes(tried, len(rounds)))
            if time.monotonic() - began > SECONDS[len(rounds) < FEWEST_SEEDS]:
                break
        table = np.nan_to_num(np.stack(rounds, 1))
        if _halves_agree(table):
            return (
                f"Copies of {self.source} share random numbers: a seed that is extreme for some "
                "of them is extreme for the others. Draw a number for each copy, with "
                "size=num_envs, and keep no state through reset."
            )
        repeats = len(rounds) > 2 and (table == table[:, :1]).all() and np.ptp(table, 2).any()
        if repeats or _halves_agree(table.swapaxes(1, 2)):
            return (
                f"Copies of {self.source} differ in the same way whatever the seed, so they do not "
                f"sample one problem. Draw what differs anew for each episode. {SEED_CURE}"
            )
        return None

    def _fixed_generator(self, copies: VectorEnv) -> str | None:
        """Find generators in use that ignore the seed, or are in the same state as another."""
        start(copies, [1])
        first = copies.generators(0)
        _first_episodes(copies, 1)
        played = copies.generators(0)
        start(copies, [2])
        again, used = copies.generators(0), dict[str, str]()
        for name, state in first.items():
            if played.get(name, state).digest == state.digest:
                continue
            if name in again and again[name].digest == state.digest:
                return (
                    f"Episodes of {self.source} repeat each other: every reset puts {name} in the "
                    f"same state, whatever the seed. {SEED_CURE}"
                )
            if (twin := used.setdefault(state.digest, name)) != name:
                return (
                    f"Copies of {self.source} repeat each other: {twin} and {name} draw the same "
                    f"numbers. {SEED_CURE}"
                )
        return None


def _first_episodes(copies: VectorEnv, seed: int) -> Floats:
    """[feature, copy]: the sums of each signal, of some observed numbers, and of the steps."""
    spaces, random, count = copies.spaces, np.random.default_rng(0), len(copies.masks)
    width = len(spaces.levels)
    columns = np.linspace(0, width - 1, min(width, MOST_OBSERVED)).astype(int)
    start(copies, [seed], rows := np.arange(count))
    sums: Floats | None = None
    for _ in range(LENGTH):
        seen = copies.observations[rows][:, columns]
        actions = random_actions(spaces, copies.masks[rows], random)
        signals, terminal, truncated = copies.step(rows, actions)
        features = np.hstack([signals, seen, np.ones((len(rows), 1))])
        sums = np.zeros_like(features) if sums is None else sums
        sums[rows] += features
        if not len(rows := rows[~(terminal | truncated)]):
            break
    assert sums is not None
    return sums.T


def _halves_agree(table: Floats) -> bool:
    """Whether two halves of the columns of any [feature, row, column] rank the rows alike."""
    _, rows, columns = table.shape
    sizes = sorted({size for size in (3, 4, 6, 10, rows // 8, rows // 2) if 0 < size <= rows // 2})
    if columns < 2 or not sizes:
        return False
    # A shared scale shows in the distances from the middle, though not in the means.
    table = np.concatenate([table, np.abs(table - table.mean((1, 2), keepdims=True))])
    random, p_values = np.random.default_rng(0), []
    for half in (np.arange(columns) % 2 == 0, np.arange(columns) < columns // 2):
        means = np.stack([table[..., half].mean(2), table[..., ~half].mean(2)])
        # Ties are broken at random, so that what never varies agrees only by chance.
        ranks = np.lexsort([random.random(means.shape), means]).argsort(2)
        for size in sizes:
            for extreme in (ranks < size, ranks >= rows - size):
                p_values.append(_overlap_chance(rows, size, int(extreme.all(0).sum(1).max())))
    return min(p_values) * len(p_values) * len(table) < FALSE_DOUBTS


def _overlap_chance(count: int, size: int, shared: int) -> float:
    """That two random sets of `size` among `count` have at least `shared` members in common."""
    ways = sum(comb(size, n) * comb(count - size, size - n) for n in range(shared, size + 1))
    return ways / comb(count, size)
