"""A finite model, held sparse: states own runs of (state, action) pairs, which own outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
from scipy import sparse

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.problems.state_names import StateNames


@dataclass(frozen=True, eq=False)
class TabularModel:
    source: str
    states: tuple[str, ...]
    actions: tuple[str, ...]
    sign: int
    start: Floats
    first_pair: Ints
    """State s owns pairs first_pair[s] up to first_pair[s + 1]; a terminal state owns none."""
    pair_action: Ints
    first_outcome: Ints
    next_state: Ints
    probability: Floats
    reward: Floats
    costs: Mapping[str, Floats] = field(default_factory=dict)
    """Named costs that `constraints` can limit, one entry an outcome."""
    pair_features: tuple[Ints, Floats] | None = None
    """The policy's block and feature value for each pair, unless each has a weight of its own."""
    earlier: tuple[tuple[int, "TabularModel"], ...] = ()
    """For a model that changes in training: each earlier form, and the step at which it ends."""
    dead_ends: frozenset[int] = frozenset()
    """States whose actions are all forbidden. They own no pairs, and no pair leads to them."""

    @classmethod
    def from_rows(
        cls,
        source: str,
        states: Sequence[str],
        actions: Sequence[str],
        indices: Ints,
        probability: Floats,
        payoff: Floats,
        sign: int = 1,
        costs: Mapping[str, Floats] | None = None,
    ) -> Self:
        """Build a model from one row an outcome.

        `indices` has the columns state, action, next state. The first row's state starts.
        """
        start = np.zeros(len(states))
        start[indices[0, 0]] = 1.0
        order = _in_order(indices, payoff, probability > 0, len(states), len(actions))
        state, action, next_state = indices[order].T
        opens_pair = np.r_[True, (np.diff(state) != 0) | (np.diff(action) != 0)]
        first_outcome = np.flatnonzero(opens_pair)
        totals = np.add.reduceat(probability[order], first_outcome)
        return cls(
            source=source,
            states=tuple(states),
            actions=tuple(actions),
            sign=sign,
            start=start,
            first_pair=np.searchsorted(state[first_outcome], np.arange(len(states) + 1)),
            pair_action=action[first_outcome],
            first_outcome=np.r_[first_outcome, len(order)],
            next_state=np.ascontiguousarray(next_state),
            probability=probability[order] / totals[np.cumsum(opens_pair) - 1],
            reward=sign * payoff[order],
            costs={name: cost[order] for name, cost in (costs or {}).items()},
        )

    def starting_from(self, probs: Mapping[str, float]) -> Self:
        start = np.zeros(len(self.states))
        for name, prob in probs.items():
            start[self.acting_state(name)] = prob
        return replace(self, start=start / start.sum())

    def restricted_to(self, kept: Bools) -> Self:
        """The model on a set of states that cannot be left. Pairs keep their order."""
        if kept.all():
            return self
        pairs, outcomes = kept[self.pair_state], kept[self.outcome_state]
        return type(self)(
            source=self.source,
            states=tuple(compress(self.states, kept)),
            actions=self.actions,
            sign=self.sign,
            start=self.start[kept],
            first_pair=np.r_[0, np.cumsum(self.action_counts[kept])],
            pair_action=self.pair_action[pairs],
            first_outcome=np.r_[0, np.cumsum(np.diff(self.first_outcome)[pairs])],
            next_state=(np.cumsum(kept) - 1)[self.next_state[outcomes]],
            probability=self.probability[outcomes],
            reward=self.reward[outcomes],
            costs={name: cost[outcomes] for name, cost in self.costs.items()},
        )

    def acting_state(self, name: str) -> int:
        """The number of a state in which there is a choice to make."""
        return self._state_names.acting(name)

    @cached_property
    def _state_names(self) -> StateNames:
        return StateNames(self.source, self.states, self.terminal, self.dead_ends)

    @property
    def pairs(self) -> int:
        return len(self.pair_action)

    @cached_property
    def action_counts(self) -> Ints:
        return np.diff(self.first_pair)

    @cached_property
    def terminal(self) -> Bools:
        return self.action_counts == 0

    @cached_property
    def pair_state(self) -> Ints:
        return np.repeat(np.arange(len(self.states)), self.action_counts)

    @cached_property
    def outcome_pair(self) -> Ints:
        return np.repeat(np.arange(self.pairs), np.diff(self.first_outcome))

    @cached_property
    def outcome_state(self) -> Ints:
        return self.pair_state[self.outcome_pair]

    @cached_property
    def transitions(self) -> sparse.csr_array:
        """P(next state | pair)."""
        # Narrow indices make products faster. Adding up repeats works in place, hence the copy.
        rows = (self.next_state.astype(np.int32), self.first_outcome.astype(np.int32))
        matrix = sparse.csr_array((self.probability.copy(), *rows), (self.pairs, len(self.states)))
        matrix.sum_duplicates()
        return matrix

    def expected(self, per_outcome: Floats) -> Floats:
        """The expectation of a quantity under each pair."""
        return np.add.reduceat(self.probability * per_outcome, self.first_outcome[:-1])

    def normalised(self, weights: Floats) -> Floats:
        """The policy proportional to `weights` in each state; uniform where they are all 0."""
        totals = np.bincount(self.pair_state, weights)[self.pair_state]
        uniform = 1.0 / self.action_counts[self.pair_state]
        return np.divide(weights, totals, out=uniform, where=totals > 0)


def _in_order(indices: Ints, payoff: Floats, kept: Bools, states: int, actions: int) -> Ints:
    """The `kept` rows by state, action, next state and payoff. `lexsort` is ten times slower."""
    pair = indices[:, 0] * actions + indices[:, 1]
    order = np.flatnonzero(kept)[pair[kept].argsort(kind="stable")]
    pair_number = np.cumsum(np.diff(pair[order], prepend=-1) != 0)
    # Complex numbers sort by their real parts first.
    keys = (pair_number * states + indices[order, 2]).astype(np.complex128)
    keys.imag = payoff[order]
    return order[keys.argsort(kind="stable")]
