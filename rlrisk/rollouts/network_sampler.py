"""A neural policy on copies of an environment."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import warn
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.seen import concatenated, indexed
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.vector_env import Environment, VectorEnv
from rlrisk.rollouts.batches import Totals, Transitions
from rlrisk.rollouts.sampler import BATCH_BYTES, Sampler, Sums, derive_seed
from rlrisk.rollouts.stepping import Ends, Stepper, Steps

MOST_CHAINS = 64
BYTES_A_LOT = 2**24
# A time limit that leaves more than this share of a discounted return's weight is reported.
NOTABLE_CUT = 0.05


class NetworkSampler(Sampler):
    """Sample a network policy on a vector environment.

    Only under `discounted` does a time limit leave a future to stand in for. Under `episodic`
    and `finite-horizon` the return is whatever was earned until then.
    """

    policy: NetworkPolicy

    def __init__(
        self,
        environment: Environment,
        criterion: Criterion,
        policy: NetworkPolicy,
    ) -> None:
        signals = environment.signals or ("reward", *criterion.costs)
        super().__init__(criterion, signals, environment.can_end and not criterion.long_run)
        self.environment, self.policy = environment, policy
        self.chains = min(environment.count, MOST_CHAINS)
        self.typical_length = 0.0
        # Whether the copies are still where the last batch of chains left them.
        self._chained = self._warned = False

    @cached_property
    def stepper(self) -> Stepper:
        source = self.environment.source
        return Stepper(self._copies(), self.policy, self.criterion, source, self.signals)

    def _copies(self) -> VectorEnv:
        return self.environment.copies(self.environment.count, self.signals)

    @property
    def most_chains(self) -> int:
        return len(self.stepper.copies.masks)

    @property
    def in_lockstep(self) -> bool:
        return self.stepper.copies.waiting is not None

    @property
    def largest_batch(self) -> int:
        spaces = self.policy.spaces
        width = self.policy.encoder.width + 2 * len(spaces.levels) + spaces.heads * spaces.slots
        return max(BATCH_BYTES // (8 * (width + 100)), 1)

    def start_states(self, count: int, seed: int) -> Floats:
        states = np.zeros((count, self.environment.state_size))
        for number, state in enumerate(states if states.size else ()):
            stream = np.array([derive_seed(seed, number)], dtype=np.uint64)
            self.stepper.copies.reset(np.zeros(1, np.int64), stream)
            state[:] = self.stepper.copies.states[0]
        return states

    def transitions(
        self,
        steps: int,
        length: int,
        seed: int,
        states: Floats | None = None,
        scores_only: bool = False,
    ) -> Transitions:
        theta, seeds = self.policy.theta_array[None], np.array([seed])
        if states is not None:
            go_on = not states.size and self._chained
            ticks = self._run(theta, seeds, len(states), length, states, go_on)
        elif self.typical_length:
            count = max(round(steps / min(self.typical_length, length)), 2)
            ticks = self._run(theta, seeds, count, length, None)
        else:
            ticks = self._first_batch(theta, seed, steps, length)
        ((taken, ends),) = self._lots(ticks, np.inf)
        self._chained = states is not None
        stops = np.cumsum(np.bincount(taken.trajectory))
        order = np.empty_like(taken.time)
        order[np.r_[0, stops][taken.trajectory] + taken.time] = np.arange(len(order))
        signals, seen = taken.signals.take(order, 0), taken.seen.take(order)
        last = indexed(ends, np.argsort(ends.trajectory))
        if states is not None:
            states[:] = last.states
        self.typical_length = len(order) / len(stops)
        if self.adapting:
            self.policy.encoder.absorb(seen)
        return Transitions(
            choices=seen,
            actions=taken.actions.take(order, 0),
            rewards=signals[:, 0],
            costs=signals[:, self.cost_signals].T,
            states=seen,
            last_states=last.seen,
            ends=stops,
            terminal=last.terminal | (not self.criterion.cut_has_future),
        )

    def _first_batch(
        self, theta: Floats, seed: int, steps: int, length: int
    ) -> Iterator[tuple[Steps, Ends | None]]:
        """Run about `steps` while the episodes' length is unknown, in lots that at most double."""
        count, episodes, used = max(round(steps / length), 2), 0, 0
        while count > 0:
            seeds = np.array([derive_seed(seed, episodes) if episodes else seed])
            for taken, ends in self._run(theta, seeds, count, length, None):
                used += len(taken.time)
                yield (
                    taken._replace(trajectory=taken.trajectory + episodes),
                    ends and ends._replace(trajectory=ends.trajectory + episodes),
                )
            episodes += count
            count = min(episodes, int((steps - used) * episodes / used))

    def _run(
        self,
        thetas: Floats,
        seeds: Ints,
        each: int,
        length: int,
        states: Floats | None,
        go_on: bool = False,
    ) -> Iterator[tuple[Steps, Ends | None]]:
        states = states if states is not None and states.size else None
        return self.stepper.run(thetas, seeds, each, length, states, go_on)

    def totals(
        self,
        thetas: Floats,
        seeds: Ints,
        trajectories: int,
        step_weights: Floats,
        states: Floats | None = None,
        draws: int = 0,
        go_on: bool = False,
    ) -> Totals:
        thetas = np.reshape(thetas, (len(seeds), -1))
        ticks = self._run(thetas, seeds, trajectories, len(step_weights), states, go_on)
        sums = self._empty_sums(len(seeds), trajectories, draws)
        return self._summed(ticks, sums, step_weights, states)

    def _summed(
        self,
        ticks: Iterable[tuple[Steps, Ends | None]],
        sums: Sums,
        step_weights: Floats,
        states: Floats | None = None,
    ) -> Totals:
        self._chained = False
        count, total_weight = sums.values.size, step_weights.sum()
        used, cut = np.zeros(count), np.zeros(count, bool)
        steps, origin = 0, None
        step_costs = None
        if self.criterion.needs_step_costs:
            step_costs = np.zeros((len(sums.costs), *sums.draws.shape))
        for taken, ends in self._lots(ticks, BYTES_A_LOT):
            # Sums are about the first reward, so that a large constant cannot swamp the variance.
            origin = taken.signals[0, 0] if origin is None else origin
            self._add(sums, step_costs, taken, step_weights, origin)
            used += np.bincount(taken.trajectory, step_weights[taken.time], count)
            steps += len(taken.time)
            if ends:
                cut[ends.trajectory] = ends.truncated & ~ends.terminal
                sums.signals[-1] += (ends.terminal | ends.truncated).sum()
                if states is not None:
                    states[ends.trajectory] = ends.states
        if self.adapting:
            self.policy.encoder.absorb(taken.seen)
        self.typical_length = steps / count

        # What a cut trajectory earned stands in for the rest of it. After an end, rewards are 0.
        cut &= self.criterion.discounts
        shares_left = 1 - used[cut] / total_weight
        self._report_cut(shares_left)
        stretch = np.where(cut, total_weight / used, 1.0).reshape(sums.values.shape)
        unused = np.where(cut, 0.0, total_weight - used).reshape(sums.values.shape) * self.can_end
        first = sums.values * stretch - unused * origin
        second = sums.squared_deviations * stretch + unused * origin * origin
        sums.values[:] = first + origin * total_weight
        sums.squared_deviations[:] = np.maximum(second - first**2 / total_weight, 0.0)
        sums.costs[:] *= stretch
        totals = self._totals(sums, steps, step_weights)
        totals.signals["weight cut"] = float(shares_left.sum())
        totals.signals["notably cut"] = float((shares_left > NOTABLE_CUT).sum())
        return totals._replace(outcomes=totals.outcomes._replace(step_costs=step_costs))

    def segments(
        self, theta: Floats, seeds: list[int], chains: int, step_weights: Floats, draws: int
    ) -> list[Totals]:
        if self.in_lockstep:
            return self._unbroken_segments(theta, seeds, chains, step_weights, draws)
        return [
            self.totals(
                theta[None], np.array([seed]), chains, step_weights, None, draws, number > 0
            )
            for number, seed in enumerate(seeds)
        ]

    def _unbroken_segments(
        self, theta: Floats, seeds: list[int], chains: int, step_weights: Floats, draws: int
    ) -> list[Totals]:
        """Run each chain in one piece, since in lockstep none can pause for the others."""
        length, count = len(step_weights), len(seeds)

        def by_segment(taken: Steps) -> Steps:
            segment, time = np.divmod(taken.time, length)
            return taken._replace(trajectory=segment * chains + taken.trajectory, time=time)

        ticks = self._run(theta.reshape(1, -1), np.array(seeds[:1]), chains, count * length, None)
        pieces = ((by_segment(taken), None) for taken, _ in ticks)
        whole = self._summed(pieces, self._empty_sums(count, chains, draws), step_weights)
        signals = {name: total / count for name, total in whole.signals.items()}
        return [
            Totals(
                whole.outcomes.mapped(partial(np.take, indices=[n], axis=-2)),
                chains * length,
                signals,
            )
            for n in range(count)
        ]

    def _add(
        self,
        sums: Sums,
        step_costs: Floats | None,
        taken: Steps,
        step_weights: Floats,
        origin: float,
    ) -> None:
        trajectory, time, signals = taken[:3]
        weight, deviation = step_weights[time], signals[:, 0] - origin
        amounts = (deviation, deviation**2, *signals[:, self.cost_signals].T)
        for total, amount in zip(
            (sums.values, sums.squared_deviations, *sums.costs), amounts, strict=True
        ):
            total += np.bincount(trajectory, weight * amount, total.size).reshape(total.shape)
        sums.signals[:-1] += signals[weight > 0].sum(0)
        if draws := len(sums.draws):
            number = len(step_weights) - 1 - time
            kept = number < draws
            sums.draws.reshape(draws, -1)[number[kept], trajectory[kept]] = signals[kept, 0]
            if step_costs is not None:
                by_draw = step_costs.reshape(len(step_costs), draws, -1)
                by_draw[:, number[kept], trajectory[kept]] = signals[kept][:, self.cost_signals].T

    def _lots(self, ticks: Iterable[tuple[Steps, Ends | None]], most_bytes: float) -> Iterator[Any]:
        """Ticks joined into long arrays, which NumPy handles at less cost."""
        steps: list[Steps] = []
        ends: list[Ends] = []
        spaces, size = self.policy.spaces, 0
        # The encoder takes a lot in as doubles, whatever the type of its observations.
        step_bytes = 8 * (len(spaces.levels) + 2) + len(spaces.existing)
        for taken, ended in ticks:
            if size > most_bytes:
                yield concatenated(steps), concatenated(ends) if ends else None
                steps, ends, size = [], [], 0
            steps.append(taken)
            ends += [ended] if ended else []
            size += step_bytes * len(taken.time) + 1000
        yield concatenated(steps), concatenated(ends) if ends else None

    def _report_cut(self, shares_left: Floats) -> None:
        if not self._warned and (share := shares_left.max(initial=0.0)) > NOTABLE_CUT:
            self._warned = True
            warn(
                f"{self.environment.source} stops at a time limit with {share:.0%} of the "
                "discounted weight left, for which the rewards so far stand in. Raise "
                "problem.kwargs.max_episode_steps, or use criterion episodic."
            )

    def state_dict(self) -> dict[str, Any]:
        return {"typical_length": self.typical_length, "chained": self._chained}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.typical_length, self._chained = state["typical_length"], False
        if state["chained"] and not self.environment.state_size:
            warn(
                f"the state of {self.environment.source} cannot be saved, so it resumes at an "
                "episode boundary, and the result will differ a little from an unbroken run's."
            )
