"""From millions of rows to a table of distinct outcomes with their counts."""

from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints

# Beyond so many distinct outcomes, neighbouring amounts of one move are merged.
MOST_OUTCOMES = 20_000
# Bins are evenly spaced in the log-odds of the rank, which span about this much.
LOG_ODDS_SPAN = 18
COARSEST, FINEST = 1.5, 64.0


class Outcomes(NamedTuple):
    indices: Ints
    """The columns state, action and next state."""
    amounts: Floats
    counts: Floats


def counted(indices: Ints, amounts: Floats, weights: Floats | None = None) -> Outcomes:
    """Count equal rows. If too many differ, merge those of one move that have close rewards.

    Merging keeps each move's mean and variance of every amount, and is finest in the tails.
    `weights` says how often each row occurred, and rows that have them are never merged.
    """
    move = _numbered(indices[:, 0], indices[:, 1], indices[:, 2])
    by_reward = _numbered(move, _ranks(amounts[:, 0]))
    group = _numbered(by_reward, *map(_ranks, amounts.T[1:]))
    if group.max() < MOST_OUTCOMES or weights is not None:
        example = _examples(group)
        return Outcomes(
            indices[example].astype(np.int64), amounts[example], 1.0 * np.bincount(group, weights)
        )
    del group
    return _as_two_points(indices, amounts, _bins(move, by_reward))


def _ranks(values: Floats | Ints) -> Ints:
    return np.unique(values, return_inverse=True)[1].astype(np.int32)


def _numbered(first: Ints, *others: Ints) -> Ints:
    """Number the distinct rows of these columns from 0, in their sorted order."""
    for other in others:
        keys = first.astype(np.int64) * (int(other.max()) + 1) + other
        if keys.max() <= len(keys):
            first = (np.cumsum(np.bincount(keys) > 0, dtype=np.int32) - 1)[keys]
        else:
            first = _ranks(keys)
    return first


def _examples(group: Ints) -> Ints:
    """One row of each group."""
    rows = np.empty(group.max() + 1, np.int64)
    rows[group] = np.arange(len(group), dtype=np.int32)
    return rows


def _bins(move: Ints, by_reward: Ints) -> Ints:
    """Each row's bin. A move with few distinct rewards has a bin for each."""
    owner, counts, totals = move[_examples(by_reward)], np.bincount(by_reward), np.bincount(move)
    fineness = np.clip(MOST_OUTCOMES / (2 * LOG_ODDS_SPAN * len(totals)), COARSEST, FINEST)
    share = (np.cumsum(counts) - counts / 2 - (np.cumsum(totals) - totals)[owner]) / totals[owner]
    level = np.floor(fineness * np.log(share / (1 - share)))
    has_few = np.bincount(owner) <= LOG_ODDS_SPAN * fineness
    opens = (np.diff(owner) != 0) | (np.diff(level) != 0) | has_few[owner[1:]]
    bins: Any = np.cumsum(np.r_[False, opens], dtype=np.int32)
    return bins[by_reward]


def _as_two_points(indices: Ints, amounts: Floats, group: Ints) -> Outcomes:
    """Replace each group by one or two outcomes with its means and its variances."""
    example, counts = _examples(group), np.bincount(group)
    means, stds, above = amounts[example], np.zeros((len(counts), amounts.shape[1])), counts * 0.0
    for column, values in enumerate(amounts.T):
        # Measured from one of its own values, a group of equal values keeps that value exactly.
        means[:, column] += np.bincount(group, values - means[group, column]) / counts
        deviations = values - means[group, column]
        stds[:, column] = np.sqrt(np.bincount(group, deviations**2) / counts)
        above = np.where(above > 0, above, np.bincount(group, deviations > 0) % counts)
    below, split = counts - above, above > 0
    odds = np.sqrt(above / below)[:, None]
    return Outcomes(
        indices[np.r_[example, example[split]]].astype(np.int64),
        np.r_[means - stds * odds, means[split] + stds[split] / odds[split]],
        np.r_[below, above[split]],
    )
