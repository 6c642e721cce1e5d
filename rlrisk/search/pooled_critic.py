"""A least-squares TD critic of any policy on a small table, from all of a survey's transitions.

What a (state, action) pair pays, and where it leads, is the same under every policy. So each
sample can serve them all, where a rollout's return serves only the policy that made it.
"""

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.estimators.estimate import Units
from rlrisk.objectives.criteria import Criterion
from rlrisk.rollouts.batches import Transitions

# Trajectories are dealt into this many folds, whose differences give standard errors.
FOLDS = 16


class PooledCritic:
    """With tabular features, V and U solve their Bellman equations on sample means."""

    def __init__(self, states: Ints, criterion: Criterion, units: Units, offset: float) -> None:
        """`states` has each parameter's state, from 0. Each stage has states of its own."""
        self.states, self.criterion, self.units, self.offset = states, criterion, units, offset
        self.members = np.eye(states[-1] + 1)[states]
        # The count, the reward, its square and each cost, by fold, pair and next state or the end.
        self.sums = np.zeros((3 + len(criterion.costs), FOLDS, len(states), states[-1] + 2))
        self.starts = np.zeros((FOLDS, states[-1] + 1))
        # Below 1, so that a policy that never ends has a value.
        self.gamma = min(criterion.gamma, 1 - 1e-9)

    def absorb(self, batch: Transitions, length: int) -> None:
        pairs = batch.pairs
        here, lengths = self.states[pairs], np.diff(batch.ends, prepend=0)
        folds = (int(self.starts.sum()) + np.arange(len(lengths))) % FOLDS
        np.add.at(self.starts, (folds, here[batch.ends - lengths]), 1)
        following, counted = np.roll(here, -1), np.ones(len(here))
        following[batch.ends - 1] = self.states[-1] + 1
        if self.criterion.name != "finite-horizon":
            # Where a trajectory is cut short, the next state is not on record.
            counted[batch.ends[lengths == length] - 1] = 0.0
        cells = np.ravel_multi_index((folds.repeat(lengths), pairs, following), self.sums.shape[1:])
        rewards = (batch.rewards - self.units.mean) / self.units.std
        amounts = [np.ones(len(rewards)), rewards, rewards**2, *batch.costs]
        for sums, amount in zip(self.sums, amounts, strict=True):
            sums += np.bincount(cells, counted * amount, sums.size).reshape(sums.shape)

    def statistics(self, probs: Floats) -> Floats:
        """[statistic, policy], from a row of `probs` for each policy, before any offset."""
        return self._solved(probs, self.sums.sum(1), self.starts.sum(0))

    def without_each_fold(self, probs: Floats) -> Floats:
        """[statistic, fold, policy], for the jackknife."""
        sums, starts = self.sums.sum(1), self.starts.sum(0)
        return np.stack(
            [
                self._solved(probs, sums - self.sums[:, n], starts - self.starts[n])
                for n in range(FOLDS)
            ],
            1,
        )

    def _solved(self, probs: Floats, sums: Floats, starts: Floats) -> Floats:
        gamma, (reward_mean, std) = self.gamma, self.units
        probs = (probs + self.offset) / (1 + self.offset * self.members.sum(0)[self.states])
        moves, rewards, squares, *costs = sums / np.maximum(sums[0].sum(-1, keepdims=True), 1)
        start, identity = starts / max(starts.sum(), 1), np.eye(len(starts))
        onward = (self.members.T * probs[:, None]) @ moves[:, :-1]

        def discounted(factor: float, *amounts: Floats) -> Floats:
            """[amount, policy, state], from what each pair pays."""
            paid = np.stack([(probs * each) @ self.members for each in amounts], -1)
            return np.linalg.solve(identity - factor * onward, paid).transpose(2, 0, 1)

        values, *spent = discounted(gamma, *(each.sum(-1) for each in (rewards, *costs)))
        square = squares.sum(-1) + gamma * values @ (2 * rewards[:, :-1]).T
        square += (gamma * values) ** 2 @ moves[:, :-1].T - values[:, self.states] ** 2
        (variances,), mean = discounted(gamma**2, square), values @ start
        variance = np.maximum((variances + (values - mean[:, None]) ** 2) @ start, 0.0)
        mean = mean * std + reward_mean * self.criterion.total_weight
        return np.stack([mean, variance * std**2, *(each @ start for each in spent)])
