"""Which rows form an episode, and in what order. In the right order, steps join up."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.domains.logged.further_columns import Column, by_first_use
from rlrisk.domains.logged.reading import Steps
from rlrisk.errors import warn

# Another order is tried on about so many rows, and taken if at most this share fail to join up.
ROWS_TRIED, MOST_BREAKS = 20_000, 0.01
FEWEST_JOINS, MOST_CANDIDATES = 20, 6


class Order(NamedTuple):
    """Rows go by episode, and then by `times`."""

    label: Column | None
    """The further column that names the episodes."""
    episodes: Ints | None
    time: Column | None
    times: Floats | Ints
    is_reversed: bool = False


def in_order(steps: Steps) -> Steps:
    """Put each episode's rows together and in order of time, as far as the log shows them."""
    best = as_given = Order(None, steps.episodes, None, np.arange(len(steps.lines)))
    stops = stopping_rows(steps)
    least = given_breaks = _break_share(steps, stops, as_given)
    for order in _candidates(steps, as_given, search=given_breaks > 0):
        share = _break_share(steps, stops, order)
        # A column's time outranks the file's order even where both join up.
        is_told = order.time and not best.time and order.label is best.label and share <= least
        if is_told or share < min(least / 2, given_breaks / 10, _allowed(order)):
            best, least = order, share
    rows = _sorted(best, np.arange(len(steps.lines)))
    if best.label:
        steps = replace(steps.without(best.label), episodes=best.episodes)
    if best.label or (rows != _sorted(as_given, np.arange(len(rows)))).any():
        _note(steps, best)
    return steps if (np.diff(rows) > 0).all() else steps.of_rows(rows)


def stopping_rows(steps: Steps) -> Bools:
    """The rows that no step is expected to follow."""
    left = np.bincount(steps.indices[:, 0], minlength=len(steps.states)) > 0
    return steps.flagged | ~left[steps.indices[:, 2]]


def _allowed(order: Order) -> float:
    """Without episodes, every restart is a break, so only a label is held to a small share."""
    return MOST_BREAKS if order.label else 1.0


def _candidates(steps: Steps, given: Order, search: bool) -> Iterator[Order]:
    """Yield other orders. Without `search`, only those of times that run against the file."""
    whole = [each for each in steps.further if not np.isnan(each.values).any()]
    times = [each for each in whole if each.is_time or (search and each.kind == "number")]
    times = sorted(times, key=lambda each: not each.is_time)[:MOST_CANDIDATES]
    groupings = [given]
    if search and steps.episodes is None:
        labels = [each for each in whole if each.is_whole and each.kind != "date"]
        for label in sorted(labels, key=lambda each: each.is_time)[:MOST_CANDIDATES]:
            episodes = by_first_use(label.values)
            if 1 <= episodes.max() < len(episodes) - FEWEST_JOINS:
                groupings.append(given._replace(label=label, episodes=episodes))
    for grouping in groupings:
        if grouping.label:
            yield grouping
        for time in times:
            falls = _falls(time, grouping.episodes)
            if falls and time is not grouping.label and (search or time.role or falls > 0.9):
                yield grouping._replace(time=time, times=time.values)
        if search:
            yield grouping._replace(times=-given.times, is_reversed=True)


def _falls(time: Column, episodes: Ints | None) -> float:
    """The share of a time's changes within an episode that are backwards."""
    changes = np.diff(time.values)
    if episodes is not None:
        rows = episodes.argsort(kind="stable")
        changes = np.diff(time.values[rows])[np.diff(episodes[rows]) == 0]
    return float((changes < 0).sum() / max(np.count_nonzero(changes), 1))


def _sorted(order: Order, rows: Ints) -> Ints:
    keys = [order.times] if order.episodes is None else [order.times, order.episodes]
    return rows[np.lexsort([each[rows] for each in keys])]


def _break_share(steps: Steps, stops: Bools, order: Order) -> float:
    """The share of an episode's steps whose next state is not the state of the row after."""
    rows = np.arange(len(stops))
    if order.episodes is not None and (order.label or order.time or order.is_reversed):
        rows = rows[order.episodes % (len(rows) // ROWS_TRIED + 1) == 0]
    rows = _sorted(order, rows)
    state, following = steps.indices[rows[1:], 0], steps.indices[rows[:-1], 2]
    if order.episodes is None:
        broken = (state != following)[~stops[rows[:-1]]]
    else:
        within = np.diff(order.episodes[rows]) == 0
        broken = ((state != following) | stops[rows[:-1]])[within]
        # A label that only follows the state joins up rows that stay put, and names no episode.
        if order.label and (state == steps.indices[rows[:-1], 0])[within].all():
            return 1.0
    return float(broken.mean()) if len(broken) else float(bool(order.label))


def _note(steps: Steps, order: Order) -> None:
    how = [f"in episodes by '{order.label.header}'"] if order.label else []
    if order.time:
        how.append(f"in order of '{order.time.header}'")
    if order.is_reversed:
        how.append("from the last to the first")
    warn(f"{steps.origin.name}: the rows were read {', '.join(how)}, since its steps then join up.")
