"""What learners and evaluation need of a policy on a problem, compiled or stepped."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError, suggestion
from rlrisk.models.trainable import TrainablePolicy
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.batches import Totals, Transitions

BATCH_BYTES = 2**28


def derive_seed(*keys: int) -> int:
    """Derive a seed from keys, such as the run's seed and a purpose, so no state need be saved."""
    return int(np.random.SeedSequence(keys).generate_state(1, np.uint64)[0] >> np.uint64(1))


class Sums(NamedTuple):
    """What a loop fills in for `totals`. The last two axes are the policy and the trajectory."""

    values: Floats
    squared_deviations: Floats
    costs: Floats
    draws: Floats
    signals: Floats
    """Each signal's total over them all, then how many reached a terminal state."""


class Sampler(ABC):
    """Runs a policy on a problem. Every sample comes from one of these."""

    policy: TrainablePolicy
    chains = 4
    """How many a batch runs side by side under `average`."""
    pairs = 0
    """For a table, the number of its states' actions."""
    adapting = False
    """Whether what is seen goes into the policy's normaliser, if it has one."""

    def __init__(self, criterion: Criterion, signals: tuple[str, ...], can_end: bool) -> None:
        self.criterion, self.signals, self.can_end = criterion, signals, can_end
        for name in criterion.costs:
            if name not in signals[1:]:
                cure = f"Add a column constraint_{name} to a model file, or remove the limit."
                cure = suggestion(name, signals[1:]) if signals[1:] else cure
                raise RlriskError(f"constraints.{name}: the problem has no such cost. {cure}")
        self.cost_signals = np.array([signals.index(n, 1) for n in criterion.costs], np.int64)

    @property
    def most_chains(self) -> int | None:
        """How many chains `segments` can run at once, if there is a limit."""
        return None

    @property
    @abstractmethod
    def largest_batch(self) -> int:
        """The transitions that fit in BATCH_BYTES."""

    @abstractmethod
    def start_states(self, count: int, seed: int) -> Floats:
        """Rows that `transitions` and `totals` can go on from, and leave their last states in."""

    @abstractmethod
    def transitions(
        self,
        steps: int,
        length: int,
        seed: int,
        states: Floats | None = None,
        scores_only: bool = False,
    ) -> Transitions:
        """Whole trajectories of at most `length` for about `steps`, or one from each state.

        With `scores_only`, a small linear policy keeps each step's score in place of its choices.
        """

    @abstractmethod
    def totals(
        self,
        thetas: Floats,
        seeds: Ints,
        trajectories: int,
        step_weights: Floats,
        states: Floats | None = None,
        draws: int = 0,
    ) -> Totals:
        """Run trajectories, and keep only their totals.

        There are `trajectories` for each row of `thetas`. Rows with one seed share random numbers.

        `step_weights` has one entry a step. Leading zeros make a warm-up. Under `average`, the last
        `draws` rewards of each trajectory are kept; spaced ones could fall in step with a cycle.
        """

    def segments(
        self, theta: Floats, seeds: list[int], chains: int, step_weights: Floats, draws: int
    ) -> list[Totals]:
        """The `totals` of consecutive pieces of the same chains, one for each seed."""
        states = self.start_states(chains, derive_seed(*seeds))
        return [
            self.totals(theta[None], np.array([seed]), chains, step_weights, states, draws)
            for seed in seeds
        ]

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        pass

    def _empty_sums(self, policies: int, trajectories: int, draws: int) -> Sums:
        shape = (policies, trajectories)
        draws *= self.criterion.long_run
        return Sums(
            values=np.zeros(shape),
            squared_deviations=np.zeros(shape),
            costs=np.zeros((len(self.cost_signals), *shape)),
            draws=np.zeros((draws, *shape)),
            signals=np.zeros(len(self.signals) + 1),
        )

    def _totals(self, sums: Sums, steps: int, step_weights: Floats) -> Totals:
        criterion = self.criterion
        within = (
            np.zeros_like(sums.squared_deviations)
            if criterion.of_return
            else sums.squared_deviations
        )
        draws = sums.draws if criterion.long_run else sums.values[None]
        named = dict(zip((*self.signals, "ended"), sums.signals.tolist(), strict=True))
        named["steps"] = steps - int(np.argmax(step_weights > 0)) * within.size
        outcomes = Outcomes(sums.values, within, criterion.between_weight, sums.costs, draws)
        return Totals(outcomes, steps, named)
