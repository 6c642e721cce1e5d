"""The actor-critic on a table: natural-gradient steps from a least-squares critic."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.method import Update
from rlrisk.arrays import Floats, Ints
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.multiplier import Lagrangian, Multiplier
from rlrisk.optim.timescale import Timescale

# The critic judges the policy with this added to each probability, so that every state has weight.
LEAST_PROB = 1e-9


class PooledCritic(Protocol):
    """It can judge any [stage, pair] probabilities."""

    def differentiable(self, probs: Tensor) -> list[Tensor]: ...

    def occupancy(self, probs: Floats) -> Floats: ...


def table_of(policy: LinearPolicy, pair_state: Ints) -> Floats:
    """The [stage, pair] probabilities of a policy with one logit for each."""
    logits = policy.theta_array.reshape(-1, len(pair_state))
    odds = np.exp(logits - _by_state(np.maximum, logits, pair_state))
    return odds / _by_state(np.add, odds, pair_state)


def _by_state(operation: np.ufunc, values: Floats, pair_state: Ints) -> Floats:
    """Reduce each state's columns, and give every one of them the result."""
    opens = np.diff(pair_state, prepend=-1) != 0
    return operation.reduceat(values, np.flatnonzero(opens), axis=1)[:, np.cumsum(opens) - 1]


class NaturalActorCritic:
    """Descend L = −value + Σ price · violation on three timescales.

    The critic is the fastest: it is solved anew for each step. With a softmax's compatible
    features, the natural gradient of L in a logit is that action's advantage (Kakade, "A Natural
    Policy Gradient", 2001), so a rare state or a rare action learns as fast as any other. The
    multipliers are the slowest.
    """

    def __init__(
        self,
        policy: LinearPolicy,
        pair_state: Ints,
        objective: Objective,
        actor: Timescale,
        multipliers: Sequence[Multiplier],
        smoothing: float,
    ) -> None:
        self.policy, self.pair_state = policy, pair_state
        self.objective, self.actor = objective, actor
        self.lagrangian = Lagrangian(objective.constraints, multipliers, smoothing)

    def step(self, critic: PooledCritic, steps: int, progress: float) -> Update:
        """Take one step of each timescale, after `steps` more samples."""
        table = table_of(self.policy, self.pair_state) + LEAST_PROB
        probs = torch.from_numpy(table).requires_grad_()
        statistics = critic.differentiable(probs)
        values = [each.item() for each in statistics]
        loss = self.lagrangian.loss(self.objective, values)(*statistics)
        # In a probability, the gradient is the state's occupancy times the action's advantage.
        gradient = torch.autograd.grad(loss, probs)[0].numpy()
        weights = _by_state(np.add, critic.occupancy(table), self.pair_state)
        natural = np.divide(gradient, weights, out=np.zeros_like(table), where=weights > LEAST_PROB)
        self.policy.theta.grad = torch.from_numpy(natural).reshape(self.policy.theta.shape)
        self.actor.step(progress)
        self.lagrangian.step(self.objective, values, progress)
        curves = {"step_size/actor": self.actor.rate} | self.lagrangian.curves
        return Update.of(values, steps, curves)

    def state_dict(self) -> dict[str, Any]:
        return {"actor": self.actor.state_dict()} | self.lagrangian.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.actor.load_state_dict(state["actor"])
        self.lagrangian.load_state_dict(state)
