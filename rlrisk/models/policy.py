"""The Boltzmann policy, as a torch module and as the compiled sampler that rollouts call."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import (
    kernel,
)
from rlrisk.compiled.random import Stream, uniform
from rlrisk.models.distributions import Categorical
from rlrisk.models.features import Features, linear
from rlrisk.models.task import Task
from rlrisk.models.trainable import TrainablePolicy
from rlrisk.problems.simulator import FIXED

ONE = np.uint64(1)
# exp of this is exactly 0.
NEVER = -1000.0


class LinearPolicy(TrainablePolicy):
    """The Boltzmann policy μ(a|x) ∝ exp(θᵀφ(x, a)) on a built-in problem's features.

    On a table it has one logit for each state and action, and under `finite-horizon` each stage
    has its own. `theta` is [block of features, feature]. From equation 74 of Prashanth and
    Ghavamzadeh.

    Args:
        task: From `make_task`.
        initial: Every parameter's first value.
        offset: η, which makes the policy (μ + η) / Σ(μ + η), as in their Remark 14.
    """

    def __init__(self, task: Task, initial: float = 0.0, offset: float = 0.0) -> None:
        super().__init__()
        simulator = task.simulator
        self.stage_blocks, width = simulator.policy_shape
        self.heads, self.slots, self.offset = simulator.heads, simulator.slots, offset
        shape = (task.criterion.stages * self.stage_blocks, width)
        self.theta = nn.Parameter(torch.full(shape, initial, dtype=torch.float64))

    def forward(self, features: Features) -> Tensor:
        """Log-probabilities as [choice, decision], from a batch's `choices`."""
        # Torch's softmax is several times faster across long rows than along short ones.
        logits = self._logits(features)
        log_probs = logits.log_softmax(0)
        if not self.offset:
            return log_probs
        legal = logits.isfinite()
        lifted = (log_probs.exp() + self.offset) / (1 + self.offset * legal.sum(0).double())
        return lifted.log().masked_fill(~legal, -math.inf)

    def _logits(self, features: Features) -> Tensor:
        if features.blocks.max(initial=0) < FIXED:
            return linear(self.theta, features, self.slots)
        one = self.theta.new_zeros(1, self.theta.shape[1])
        one[0, 0] = 1.0
        blocks = np.minimum(features.blocks, len(self.theta))
        return linear(torch.cat([self.theta, one]), features._replace(blocks=blocks), self.slots)

    def distribution(self, choices: Features) -> Categorical:
        logits = self(choices) if self.offset else self._logits(choices)
        return Categorical(logits.view(self.slots, -1, self.heads).permute(1, 2, 0))

    @property
    def theta_array(self) -> Floats:
        """A view of θ, for compiled code."""
        return self.theta.detach().numpy()

    def set_table(self, probs: Floats) -> None:
        """Make a policy with one logit a (stage, state, action) take these probabilities."""
        probs = probs.reshape(-1, 1)
        self.theta_array[:] = np.log(probs, out=np.full_like(probs, NEVER), where=probs > 0)


@kernel()
def offset_scale(prob: float, offset: float) -> float:
    """An offset η scales ψ = φ(x, a) − Σ μ(b|x)·φ(x, b) by μ / (μ + η)."""
    return prob / (prob + offset) if offset else 1.0


@kernel()
def weigh(
    theta: Floats,
    first_block: int,
    blocks: Ints,
    values: Floats,
    slots: int,
    probs: Floats,
    line: int,
) -> None:
    """Fill a line of `probs` with each head's μ, before any offset."""
    # Unsigned indices spare Numba its check for negative ones, a third of the time here.
    first = np.uint64(0)
    while first < np.uint64(len(blocks)):
        end, highest = first, -np.inf
        for row in range(first, first + np.uint64(slots)):
            logit = 0.0
            if blocks[row] >= FIXED:
                logit = values[row, 0]
            elif blocks[row] >= 0:
                block = np.uint64(first_block + blocks[row])
                for k in range(values.shape[1]):
                    logit += theta[block, k] * values[row, k]
            probs[line, row] = logit
            if blocks[row] >= 0:
                highest = max(highest, logit)
                end += ONE
        # Odds against the first choice save one exponential, unless they would overflow.
        reference = max(probs[line, first], highest - 500.0)
        total = 1.0 if reference == probs[line, first] else math.exp(probs[line, first] - reference)
        probs[line, first] = total
        for row in range(first + ONE, end):
            probs[line, row] = math.exp(probs[line, row] - reference)
            total += probs[line, row]
        share = 1.0 / total
        for row in range(first, end):
            probs[line, row] *= share
        first += np.uint64(slots)


@kernel()
def draw(
    probs: Floats,
    line: int,
    offset: float,
    blocks: Ints,
    slots: int,
    stream: Stream,
    action: Ints,
) -> None:
    """Fill `action`, one number a head."""
    for head in range(len(action)):
        first, legal = np.uint64(head * slots), 0
        for row in range(first, first + np.uint64(slots)):
            legal += blocks[row] >= 0
        left, slot = uniform(stream) * (1.0 + legal * offset), 0
        for row in range(first, first + np.uint64(slots - 1)):
            left -= probs[line, row] + offset
            slot += left >= 0.0
        action[head] = min(slot, legal - 1)


@kernel()
def choose(
    theta: Floats,
    first_block: int,
    offset: float,
    blocks: Ints,
    values: Floats,
    stream: Stream,
    odds: Floats,
    action: Ints,
) -> None:
    """Draw `action`, and leave each head's μ in `odds`."""
    slots = len(blocks) // len(action)
    weigh(theta, first_block, blocks, values, slots, odds[None, :], 0)
    draw(odds[None, :], 0, offset, blocks, slots, stream, action)
