"""Rollouts of a fixed length, whose episodes go on from one batch to the next."""

import sys
from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import BOOLS, FLOAT, FLOATS, FLOATS_2D, INT, INTS, VOID, kernel
from rlrisk.errors import warn
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.network_sampler import NetworkSampler


class Rollout(NamedTuple):
    """Arrays over [tick, copy]."""

    seen: Floats
    """The encoder's raw rows, with one more tick for where the copies were left."""
    masks: Bools
    actions: Any
    signals: Floats
    """The last axis has the reward, then each limited cost."""
    weights: Floats
    """γⁿ, for the step's number n in its episode."""
    over: Bools
    """Whether the next tick belongs to another episode."""
    cut: Bools
    """Whether the episode is over although its last state has a value."""
    last_seen: Floats
    """A row for each cut, in their order."""
    last_masks: Bools
    """A row for each copy where it was left, then one for each cut."""
    random_copies: int
    """So many of the first copies acted at random. They have no part in the outcomes."""
    outcomes: Outcomes
    """Of the episodes that ended or, under `average`, of each copy's ticks."""
    costs_so_far: Floats | None = None
    """The criterion's `risky_totals`, if any: a row for each of `seen`, then of `last_seen`."""


@kernel(VOID(FLOAT[:, :], FLOATS, BOOLS, INT, FLOATS_2D, INTS, BOOLS))
def _add_up(
    signals: Floats,
    weights: Floats,
    waiting: Bools,
    length: int,
    totals: Floats,
    time: Ints,
    over: Bools,
) -> None:
    """Move each copy's totals and time on, and mark it as `over` at the `length`."""
    for row, weight in enumerate(weights):
        for column in range(signals.shape[1]):
            totals[row, column] += weight * signals[row, column]
        totals[row, -1] += weight * signals[row, 0] ** 2
        time[row] += not waiting[row]
        over[row] |= time[row] >= length


class ContinuingRollouts:
    """Step `count` of a sampler's copies. If something else has used them, new episodes begin.

    An environment's state need not be one that can be saved. A checkpoint then keeps each open
    episode's seed and actions, and resuming plays them again.
    """

    def __init__(self, sampler: NetworkSampler, count: int) -> None:
        self.sampler, self.criterion, self.stepper = sampler, sampler.criterion, sampler.stepper
        self.copies, self.rows = self.stepper.copies, np.arange(count)
        self.columns: Ints = np.r_[0, sampler.cost_signals]
        self.endless = self.criterion.name == "average"
        self.has_states = bool(sampler.environment.state_size)
        self.begun = False
        self.time, self.worlds = np.zeros(count, np.int64), np.zeros(count, np.uint64)
        self.totals = np.zeros((count, len(self.columns) + 1))
        """Each open episode's discounted reward, costs and squared reward."""
        self.lengths: set[int] = set()
        """The shortest and the longest episode so far."""
        self.history: list[Any] = []
        """The latest rollouts' actions, back to the start of the oldest open episode."""

    @property
    def begun(self) -> bool:
        return self._begun_at == self.stepper.runs

    @begun.setter
    def begun(self, has_begun: bool) -> None:
        self._begun_at = self.stepper.runs if has_begun else None

    def collect(self, ticks: int, seed: int, random_copies: int = 0) -> Rollout:
        stepper, rows, policy = self.stepper, self.rows, self.sampler.policy
        outputs = policy.acting(policy.theta_array[None])
        length = sys.maxsize if self.endless else self.criterion.length()
        self._reseed(seed)
        started, taken, last_seen, last_masks, ended = len(rows), [], [], [], []
        never, risky = np.zeros(len(rows), bool), [1 + n for n in self.criterion.risky_totals]
        so_far, last_so_far = [self.totals[:, risky]], []
        for waiting in self._ticks(ticks):
            seen, masks = self._seen(rows), self.copies.masks.take(rows, 0)
            preferences = outputs(seen, rows)
            preferences[:random_copies] = 0.0
            actions = stepper.draw(preferences, seen, masks, rows)
            signals, terminal, truncated = self.copies.step(rows, actions)
            stepper.check(signals)
            signals = signals[:, self.columns]
            weights: Any = np.power(self.criterion.gamma, self.time)
            over, cut = terminal | truncated, never
            waiting = never if waiting is None else waiting
            _add_up(signals, weights, waiting, length, self.totals, self.time, over)
            if len(done := over.nonzero()[0]):
                if self.criterion.name == "discounted" and (cut := over & ~terminal).any():
                    last_seen.append(self._seen(rows[cut]))
                    last_masks.append(self.copies.masks[rows[cut]])
                    last_so_far.append(self.totals[cut][:, risky])
                if not self.endless:
                    ended.append(self._close(done, cut[done])[done >= random_copies])
                self._begin(done, seed, started)
                started += len(done)
            taken.append((seen, masks, actions, signals, weights, over, cut))
            if risky:
                so_far.append(self.totals[:, risky])
        stacked: list[Any] = [np.stack(each) for each in zip(*taken, strict=True)]
        seen, masks, actions, signals, weights, over, cut = stacked
        seen = np.concatenate([seen, self._seen(rows)[None]])
        self._remember(actions)
        return Rollout(
            *(seen, masks, actions, signals, weights, over & (not self.endless), cut),
            last_seen=np.concatenate([seen[0, :0], *last_seen]),
            last_masks=np.concatenate([self.copies.masks[rows], *last_masks]),
            random_copies=random_copies,
            outcomes=self._of_ticks(signals) if self.endless else self._of_episodes(ended),
            costs_so_far=np.concatenate(so_far + last_so_far) if risky else None,
        )

    def _ticks(self, count: int) -> Iterator[Bools | None]:
        """Before each tick, give the copies whose step will not count, if there can be any."""
        return repeat(None, count)

    def _seen(self, rows: Ints) -> Floats:
        return self.stepper.seen(rows, self.time[rows], self.totals[rows, 0])

    def _begin(self, rows: Ints, seed: int, first: int) -> None:
        self.worlds[rows] = worlds = self.stepper.streams(rows, seed, first)
        self.copies.reset(rows, worlds)

    def _reseed(self, seed: int) -> None:
        """Key the draws by this rollout's seed, so that no generator need be saved."""
        if not self.begun:
            self.copies.restart()
            self._begin(self.rows, seed, 0)
        else:
            worlds = self.stepper.streams(self.rows, seed, 0)
            if self.has_states:
                self.copies.reset(self.rows, worlds, self.copies.states[self.rows])
        if self.endless or not self.begun:
            self.time[:], self.totals[:] = 0, 0.0
        self.begun = True

    def _close(self, rows: Ints, cut: Bools) -> Floats:
        """Give the episodes' totals. What a cut one earned stands in for the rest of it."""
        totals, lengths = self.totals[rows], [*self.lengths, *self.time[rows].tolist()]
        self.lengths = {min(lengths), max(lengths)}
        totals[cut] /= 1 - self.criterion.gamma ** self.time[rows[cut], None]
        self.time[rows], self.totals[rows] = 0, 0.0
        return totals

    def _of_episodes(self, ended: list[Floats]) -> Outcomes:
        totals, between = np.concatenate([self.totals[:0], *ended]).T, self.criterion.between_weight
        values = totals[0]
        within = np.maximum(totals[-1] - between * values**2, 0.0) * (not self.criterion.of_return)
        return Outcomes(values, within, between, totals[1:-1], values[None])

    def _of_ticks(self, signals: Floats) -> Outcomes:
        rewards, costs = signals[..., 0], signals.mean(0).T[1:]
        step_costs = np.moveaxis(signals, 2, 0)[1:] if self.criterion.needs_step_costs else None
        return Outcomes(rewards.mean(0), rewards.var(0), 1.0, costs, rewards, step_costs)

    def _remember(self, actions: Any) -> None:
        if not (self.has_states or self.endless):
            self.history.append(actions)
            del self.history[: -(self.time.max() // len(actions) + 1)]

    def _saved_history(self) -> Any:
        return np.array(self.history)

    def state_dict(self) -> dict[str, Any]:
        if not self.begun:
            return {}
        arrays = {
            "time": self.time,
            "lengths": np.array(sorted(self.lengths), np.int64),
            "totals": self.totals,
            "worlds": self.worlds.view(np.int64),
            "states": self.copies.states[self.rows],
            "observations": self.copies.observations[self.rows],
            "history": self._saved_history(),
        }
        return {name: torch.tensor(each) for name, each in arrays.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not state:
            return
        saved = {name: each.numpy() for name, each in state.items()}
        self.lengths = set(saved["lengths"].tolist())
        self.time[:], self.totals[:] = saved["time"], saved["totals"]
        self.worlds[:], self.history = saved["worlds"].view(np.uint64), list(saved["history"])
        self.copies.restart()
        self.copies.reset(self.rows, self.worlds, saved["states"] if self.has_states else None)
        self.begun = self.has_states or self._replay(saved["observations"])
        if not self.begun:
            warn(
                f"the state of {self.stepper.source} cannot be saved, so it resumes at an "
                "episode boundary, and the result will differ a little from an unbroken run's."
            )

    def _replay(self, observations: Floats) -> bool:
        """Play the open episodes again, and say whether they came to the same observations."""
        if self.endless:
            return False
        actions = np.concatenate(self.history)
        for ago in range(self.time.max(), 0, -1):
            rows = self.rows[self.time >= ago]
            chosen = actions[-ago, rows]
            if not self._are_legal(rows, chosen):
                return False
            _, terminal, truncated = self.copies.step(rows, chosen)
            if (terminal | truncated).any():
                return False
        return np.array_equal(self.copies.observations[self.rows], observations)

    def _are_legal(self, rows: Ints, actions: Any) -> bool:
        if (spaces := self.copies.spaces).continuous:
            return True
        masks = self.copies.masks[rows].reshape(*actions.shape, spaces.slots)
        return bool(np.take_along_axis(masks, actions[..., None], 2).all())
