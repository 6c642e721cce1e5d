"""Rollouts of a fixed length, whose episodes go on from one batch to the next."""

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import warn
from rlrisk.models.seen import Seen, concatenated, indexed, stacked
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.network_sampler import NetworkSampler


class Rollout(NamedTuple):
    """Arrays over [tick, copy]."""

    seen: Seen
    """It has one more tick, for where the copies were left."""
    actions: Any
    signals: Floats
    """The last axis has the reward, then each limited cost."""
    weights: Floats
    """γⁿ, for the step's number n in its episode."""
    over: Bools
    """Whether the next tick belongs to another episode."""
    cut: Bools
    """Whether the episode is over although its last state has a value."""
    at_cuts: Seen
    """The last state of each cut episode, in their order."""
    random_copies: int
    """So many of the first copies acted at random. They have no part in the outcomes."""
    outcomes: Outcomes
    """Of the episodes that ended or, under `average`, of each copy's steps."""


class ContinuingRollouts:
    """Step `count` of a sampler's copies. If something else has used them, new episodes begin.

    An environment's state need not be one that can be saved. A checkpoint then keeps each open
    episode's seed and actions, and resuming plays them again.
    """

    def __init__(self, sampler: NetworkSampler, count: int) -> None:
        self.sampler, self.criterion, self.stepper = sampler, sampler.criterion, sampler.stepper
        self.copies, self.rows = self.stepper.copies, np.arange(count)
        self.endless = self.criterion.long_run
        self.has_states = bool(sampler.environment.state_size)
        self.begun = False
        self.worlds = np.zeros(count, np.uint64)
        # These are views of the stepper's own arrays.
        self.time, self.totals = self.stepper.time[:count], self.stepper.totals[:count]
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

    def collect(self, rollout_length: int, seed: int, random_copies: int = 0) -> Rollout:
        stepper, rows, policy = self.stepper, self.rows, self.sampler.policy
        act = policy.acting(policy.theta_array[None])
        length = sys.maxsize if self.endless else self.criterion.length()
        self._reseed(seed)
        started, ticks, at_cuts, ended = len(rows), [], [], []
        for _ in self._ticks(rollout_length):
            ticks.append(tick := stepper.tick(rows, act, rows, length, random_copies))
            if not len(done := tick.done):
                continue
            if not self.endless:
                is_cut = ~tick.terminal[done] & self.criterion.cut_has_future
                if is_cut.any():
                    at_cuts.append(stepper.observe(done[is_cut]))
                ended.append(self._close(done, is_cut)[done >= random_copies])
            self._begin(done, seed, started)
            started += len(done)

        seen = stacked([*(tick.seen for tick in ticks), stepper.observe(rows)])
        actions = np.array([tick.actions for tick in ticks])
        signals = np.stack([tick.signals[:, stepper.columns] for tick in ticks])
        over = np.zeros((len(ticks), len(rows)), bool)
        for number, tick in enumerate(() if self.endless else ticks):
            over[number, tick.done] = True
        terminal = np.array([tick.terminal for tick in ticks])
        self._keep_history(actions)
        return Rollout(
            seen=seen,
            actions=actions,
            signals=signals,
            weights=np.array([tick.weights for tick in ticks]),
            over=over,
            cut=over & ~terminal & self.criterion.cut_has_future,
            at_cuts=concatenated([indexed(ticks[0].seen, slice(0)), *at_cuts]),
            random_copies=random_copies,
            outcomes=self._of_steps(signals) if self.endless else self._of_episodes(ended),
        )

    def _ticks(self, rollout_length: int) -> Iterable[Any]:
        """Give one item before each tick that is to be taken."""
        return range(rollout_length)

    def _begin(self, rows: Ints, seed: int, first: int) -> None:
        self.worlds[rows] = worlds = self.stepper.streams(rows, seed, first)
        self.stepper.reset(rows, worlds)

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
            self.stepper.clear_totals(self.rows)
        self.begun = True

    def _close(self, rows: Ints, cut: Bools) -> Floats:
        """Give the episodes' totals. What a cut one earned stands in for the rest of it."""
        totals, lengths = self.totals[rows], [*self.lengths, *self.time[rows].tolist()]
        self.lengths = {min(lengths), max(lengths)}
        totals[cut] /= 1 - self.criterion.gamma ** self.time[rows[cut], None]
        self.stepper.clear_totals(rows)
        return totals

    def _of_episodes(self, ended: list[Floats]) -> Outcomes:
        totals, between = np.concatenate([self.totals[:0], *ended]).T, self.criterion.between_weight
        values = totals[0]
        within = np.maximum(totals[-1] - between * values**2, 0.0) * (not self.criterion.of_return)
        return Outcomes(values, within, between, totals[1:-1], values[None])

    def _of_steps(self, signals: Floats) -> Outcomes:
        rewards, costs = signals[..., 0], signals.mean(0).T[1:]
        step_costs = np.moveaxis(signals, 2, 0)[1:] if self.criterion.needs_step_costs else None
        return Outcomes(rewards.mean(0), rewards.var(0), 1.0, costs, rewards, step_costs)

    def _keep_history(self, actions: Any) -> None:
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
            "memory": self.stepper.memory[self.rows],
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
        self.stepper.memory[self.rows] = saved["memory"]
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
