"""A linear policy on a simulator, sampled inside compiled loops."""

from functools import cached_property, partial

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import Kernel, KernelPointer
from rlrisk.compiled.threads import shares, together
from rlrisk.models.features import Features
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.simulator import Simulator
from rlrisk.rollouts.batches import Totals, Transitions
from rlrisk.rollouts.kernels import Records, loop_for, record_transitions, total_trajectories
from rlrisk.rollouts.loop_arguments import Constants
from rlrisk.rollouts.sampler import BATCH_BYTES, Sampler, derive_seed

# Signals are summed in this many lots whatever the number of threads, and so round alike.
LOTS = 240
# With more parameters than this, a dense score a step saves nothing.
MOST_SCORES = 32


class CompiledSampler(Sampler):
    policy: LinearPolicy

    def __init__(self, simulator: Simulator, criterion: Criterion, policy: LinearPolicy) -> None:
        super().__init__(criterion, simulator.signals, simulator.can_end)
        self.simulator, self.policy = simulator, policy
        if simulator.state_of_parameter is not None:
            self.pairs = simulator.policy_shape[0]
        self._staged = criterion.staged
        self._resets = np.empty((0, simulator.state_size))
        self._buffers: dict[str, np.ndarray] = {}
        functions = (
            simulator.reset,
            simulator.step,
            simulator.action_features,
            simulator.state_features,
        )
        self.constants = Constants(
            reals=simulator.reals,
            ints=simulator.ints,
            offset=float(policy.offset),
            stage_blocks=int(policy.stage_blocks * self._staged),
            heads=int(simulator.heads),
            slots=int(simulator.slots),
            state_size=int(simulator.state_size),
            signals=len(simulator.signals),
        )
        self.arguments = (*map(KernelPointer, functions), self.constants)
        """What a recursion that serves every simulator takes first, with the types LOOP."""

    @cached_property
    def _record(self) -> Kernel:
        return loop_for(record_transitions, self.simulator)

    @cached_property
    def _total(self) -> Kernel:
        return loop_for(total_trajectories, self.simulator)

    @property
    def largest_batch(self) -> int:
        simulator = self.simulator
        choices = simulator.heads * simulator.slots * (simulator.policy_shape[1] + 4)
        return max(BATCH_BYTES // (8 * (choices + simulator.critic_shape[1] + 16)), 1)

    def start_states(self, count: int, seed: int) -> Floats:
        simulator = self.simulator
        states = np.zeros((count, simulator.state_size))
        for number, state in enumerate(states):
            stream = np.array([derive_seed(seed, number)], dtype=np.uint64)
            simulator.reset(simulator.reals, simulator.ints, state, stream)
        return states

    def transitions(
        self,
        steps: int,
        length: int,
        seed: int,
        states: Floats | None = None,
        scores_only: bool = False,
    ) -> Transitions:
        """Record a batch of transitions. The next call writes over it."""
        simulator = self.simulator
        steps = steps if states is None else len(states) * length
        rows = steps + length - 1
        count = steps if simulator.can_end else -(-steps // length)
        size = self.policy.theta.numel()
        condensed = scores_only and simulator.state_of_parameter is None and size <= MOST_SCORES
        scores = self._buffer("scores", np.float64, rows * condensed, size)
        per_row = 0 if condensed else simulator.heads * simulator.slots
        policy_width, critic_width = simulator.policy_shape[1], simulator.critic_shape[1]
        choices = self._features("choices", rows * per_row, policy_width)
        visited = self._features("visited", rows, critic_width)
        last = self._features("last", count, critic_width)
        probs = self._buffer("probs", np.float64, rows * per_row)
        actions = self._buffer("actions", np.int64, rows, simulator.heads)
        signals = self._buffer("signals", np.float64, rows, len(simulator.signals))
        ends, terminal = np.empty(count, np.int64), np.empty(count, np.bool_)
        record = partial(
            self._record,
            self.constants,
            self.policy.theta_array,
            simulator.critic_shape[0] * self._staged,
            seed,
            self._resets if states is None else states,
            length,
            Records(*choices, probs, scores, actions, signals, *visited, *last, ends, terminal),
        )
        if simulator.can_end:
            # An episode's place in the batch is known only when those before it have ended.
            count = record(0, steps)
        else:
            together([partial(record, first, end * length) for first, end in shares(count, steps)])
        rows = ends[count - 1]
        return Transitions(
            choices=_leading(choices, rows * per_row),
            actions=actions[:rows],
            rewards=signals[:rows, 0].copy(),
            costs=signals[:rows, self.cost_signals].T,
            states=_leading(visited, rows),
            last_states=_leading(last, count),
            ends=ends[:count],
            terminal=terminal[:count],
            probs=probs[: rows * per_row],
            scores=scores[:rows] if condensed else None,
        )

    def _features(self, name: str, rows: int, width: int) -> Features:
        blocks = self._buffer(f"{name} blocks", np.int64, rows)
        return Features(blocks, self._buffer(f"{name} values", np.float64, rows, width))

    def _buffer(self, name: str, kind: type, rows: int, *widths: int) -> np.ndarray:
        """Reuse an array. Fresh memory would cost as much in page faults as the simulation."""
        if name not in self._buffers or len(self._buffers[name]) < rows:
            self._buffers[name] = np.empty((rows, *widths), kind)
        return self._buffers[name][:rows]

    def totals(
        self,
        thetas: Floats,
        seeds: Ints,
        trajectories: int,
        step_weights: Floats,
        states: Floats | None = None,
        draws: int = 0,
    ) -> Totals:
        thetas = np.ascontiguousarray(thetas).reshape(len(seeds), *self.policy.theta.shape)
        sums = self._empty_sums(len(seeds), trajectories, draws)
        total = partial(
            self._total,
            self.constants,
            thetas,
            seeds,
            self._resets if states is None else states,
            step_weights,
            self.cost_signals,
            *sums[:-1],
        )
        count = sums.values.size
        signals = np.zeros((min(LOTS, count), len(sums.signals)))
        bounds = np.arange(len(signals) + 1) * count // len(signals)
        ranges = shares(len(signals), count * len(step_weights))
        steps = sum(together([partial(total, bounds[a:], signals[a:b]) for a, b in ranges]))
        sums.signals[:] = signals.sum(0)
        return self._totals(sums, steps, step_weights)


def _leading(features: Features, rows: int) -> Features:
    return Features(features.blocks[:rows], features.values[:rows])
