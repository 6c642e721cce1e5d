"""What a log's end flags mean: `terminated` ends the process, and `truncated` only the record."""

from dataclasses import replace

import numpy as np

from rlrisk.arrays import Bools, Ints
from rlrisk.domains.logged.reading import END, Steps
from rlrisk.errors import doubt, warn
from rlrisk.objectives.criteria import Criterion

CUT = "(cut)"


def with_flags_read(steps: Steps, criterion: Criterion) -> Steps:
    """Split the rows, which are in order, at their flags, and mend the flagged next states."""
    flagged = steps.flagged
    if not flagged.any():
        return steps
    if criterion.long_run:
        return _going_on(steps, flagged)
    ended = flagged & (False if steps.ended is None else steps.ended)
    cut = flagged & ~ended
    if steps.counts is not None:
        return _led_to(replace(steps, ended=ended, cut=cut), _goes_on(steps, ended), END)
    last = flagged.copy()
    if steps.episodes is not None:
        last[:-1] |= np.diff(steps.episodes) != 0
    episodes: Ints = np.cumsum(last) - last
    stage, horizon = stages(episodes), criterion.fixed_horizon
    # Under a horizon, a `done` on the last stage of all is the clock's doing, and not the state's.
    at_limit = (stage == stage.max()) & (0 < horizon <= stage.max() + 1)
    unknown = _goes_on(steps, ended & at_limit) | (cut if _shows_resets(steps, cut) else False)
    ended &= ~unknown
    if steps.episodes is not None or _joins_up(steps, last):
        steps = replace(steps, episodes=episodes)
    steps = _led_to(steps, _goes_on(steps, ended), END)
    # What follows the horizon is of no account, so a state there may as well be terminal.
    cut &= (stage + 1 < horizon) | (horizon == 0)
    return replace(_with_borrowed_next_states(steps, unknown), ended=ended, cut=cut)


def stages(episodes: Ints) -> Ints:
    """Each row's place in its episode, whose rows lie together."""
    rows = np.arange(len(episodes))
    return rows - np.maximum.accumulate(rows * np.r_[True, np.diff(episodes) != 0])


def _going_on(steps: Steps, flagged: Bools) -> Steps:
    """The long run passes from each episode into the next."""
    joined = np.r_[steps.indices[:-1, 2] == steps.indices[1:, 0], True]
    ended = flagged & (False if steps.ended is None else steps.ended)
    if (goes_on := _goes_on(steps, ended)).any():
        (warn if joined[goes_on].all() else doubt)(
            f"{steps.place(goes_on.argmax())}: this row is flagged as the last, but under average "
            "the process goes on from its next state. Make that the next episode's start, or use "
            "another criterion."
        )
    return replace(steps, ended=None)


def _goes_on(steps: Steps, rows: Bools) -> Bools:
    """Those of these rows whose next state is left somewhere in the log."""
    left = np.bincount(steps.indices[:, 0], minlength=len(steps.states)) > 0
    return rows & left[steps.indices[:, 2]]


def _joins_up(steps: Steps, last: Bools) -> bool:
    """Whether the rows between flags are episodes, unlike those of a shuffled replay buffer."""
    broken = (steps.indices[:-1, 2] != steps.indices[1:, 0]) & ~last[:-1]
    return bool(broken.sum() <= 0.05 * last.sum())


def _shows_resets(steps: Steps, cut: Bools) -> bool:
    """Whether the cut rows' next states are the next episodes' starts, as after an autoreset."""
    following = steps.indices[cut, 2]
    starts = steps.indices[np.r_[True, steps.flagged[:-1]], 0]
    joined = (steps.indices[:-1, 2] == steps.indices[1:, 0])[cut[:-1]]
    return bool(joined.all() or np.isin(following, starts).all())


def _with_borrowed_next_states(steps: Steps, unknown: Bools) -> Steps:
    """Give each of these rows the next state of a like row: same pair, and the nearest reward."""
    if not unknown.any():
        return steps
    pairs, reward = steps.pairs, steps.amounts[:, 0]
    shuffled = np.random.default_rng(0).permutation(len(pairs))
    # Complex numbers sort by their real parts first.
    rows = shuffled[(pairs + 1j * reward)[shuffled].argsort(kind="stable")]
    needy, lenders = np.flatnonzero(unknown[rows]), np.flatnonzero(~unknown[rows])
    indices, is_alone = steps.indices.copy(), unknown.copy()
    if len(lenders):
        after = np.searchsorted(lenders, needy)
        near, own = rows[lenders[np.clip([after - 1, after], 0, len(lenders) - 1)]], rows[needy]
        distance = np.where(pairs[near] == pairs[own], abs(reward[near] - reward[own]), np.inf)
        indices[own, 2] = indices[near[distance.argmin(axis=0), np.arange(len(own))], 2]
        is_alone[own] = np.isinf(distance.min(axis=0))
    return _led_to(replace(steps, indices=indices), is_alone, CUT)


def _led_to(steps: Steps, rows: Bools, name: str) -> Steps:
    if not rows.any():
        return steps
    states, indices = list(dict.fromkeys([*steps.states, name])), steps.indices.copy()
    indices[rows, 2] = states.index(name)
    return replace(steps, states=states, indices=indices)
