"""An actor-critic whose three timescales all move at every transition, in a compiled loop.

This is Algorithm 2 of Prashanth and Ghavamzadeh as published.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.algorithms.learner import Learner
from rlrisk.algorithms.method import Update
from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.bundles import Matrix, bundle_type
from rlrisk.compiled.kernel import FLOATS, FLOATS_2D, INT, Kernel, kernel
from rlrisk.compiled.random import start_streams
from rlrisk.estimators.pilot import Pilot, Units
from rlrisk.estimators.td_critic import dot, nudge
from rlrisk.models.critic import LinearCritic
from rlrisk.models.policy import choose
from rlrisk.objectives.objectives import Objective
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.optim.lagrangian import tangent
from rlrisk.optim.multiplier import Multiplier
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.loop_arguments import LOOP, Constants, new_scratch

LONGEST_STRETCH = 1_000_000


class Stretch(NamedTuple):
    """What holds for one stretch of steps."""

    rates: Matrix
    """[critic, actor or multiplier, step]."""
    value: Floats
    violation: Floats
    """This and `value` are tangents: a constant, and the gradients in the mean and the variance."""
    low: float
    high: float
    largest_multiplier: float
    reward_mean: float
    std: float


@kernel()
def _add_score(
    theta: Floats,
    offset: float,
    blocks: Ints,
    values: Floats,
    odds: Floats,
    action: Ints,
    by: float,
) -> None:
    """θ += by·ψ, where ψ = φ(x, a) − E φ(x, ·), times μ / (μ + η) for an offset policy."""
    slots = len(blocks) // len(action)
    for head in range(len(action)):
        first, taken = head * slots, head * slots + action[head]
        total = 0.0
        for row in range(first, first + slots):
            total += odds[row] if blocks[row] >= 0 else 0.0
        amount = by * odds[taken] / (odds[taken] + offset * total)
        for row in range(first, first + slots):
            if blocks[row] >= 0:
                share = (row == taken) - odds[row] / total
                for k in range(values.shape[1]):
                    theta[blocks[row], k] += amount * share * values[row, k]


@kernel(
    FLOATS(*LOOP, FLOATS_2D, FLOATS_2D, FLOATS_2D, FLOATS, FLOATS, INT, bundle_type(Stretch)),
    allocates=True,
)
def _run(
    reset: Kernel,
    step: Kernel,
    action_features: Kernel,
    state_features: Kernel,
    constants: Constants,
    theta: Floats,
    v: Floats,
    u: Floats,
    state: Floats,
    running: Floats,
    seed: int,
    stretch: Stretch,
) -> Floats:
    """Run a stretch of steps, and return its means of R, R², δ² and ε².

    `running` is ρ̂, η̂ and λ. These are equations 46 to 48 of Prashanth and Ghavamzadeh.
    """
    reals, ints, offset = constants[:3]
    rates, value, violation, low, high, largest_multiplier, reward_mean, std = stretch
    world, chooser, _, action, signal, blocks, values, odds = new_scratch(constants, theta.shape[1])
    here, there, sums = np.zeros(v.shape[1]), np.zeros(v.shape[1]), np.zeros(4)
    rho, eta, multiplier = running
    start_streams(world, chooser, seed, 0)
    for n in range(rates.shape[1]):
        critic_rate, actor_rate, multiplier_rate = rates[0, n], rates[1, n], rates[2, n]
        block = state_features(reals, ints, state, here)
        action_features(reals, ints, state, blocks, values)
        choose(theta, 0, offset, blocks, values, chooser, odds, action)
        step(reals, ints, state, action, world, signal)
        following = state_features(reals, ints, state, there)
        reward = (signal[0] - reward_mean) / std

        rho += critic_rate * (reward - rho)
        eta += critic_rate * (reward**2 - eta)
        delta = reward - rho + dot(v, following, there) - dot(v, block, here)
        epsilon = reward**2 - eta + dot(u, following, there) - dot(u, block, here)
        nudge(v, block, here, critic_rate * delta)
        nudge(u, block, here, critic_rate * epsilon)

        ascent = (value[1] - multiplier * violation[1]) * delta
        ascent += (value[2] - multiplier * violation[2]) * (epsilon - 2 * rho * delta)
        _add_score(theta, offset, blocks, values, odds, action, actor_rate * ascent)
        for row in blocks:
            for k in range(theta.shape[1] if row >= 0 else 0):
                theta[row, k] = min(max(theta[row, k], low), high)
        over = violation[0] + violation[1] * rho + violation[2] * (eta - rho**2)
        multiplier = min(max(multiplier + multiplier_rate * over, 0.0), largest_multiplier)
        for place, term in enumerate((reward, reward**2, delta**2, epsilon**2)):
            sums[place] += term
    running[0], running[1], running[2] = rho, eta, multiplier
    return sums / rates.shape[1]


class PerStepLearner(Learner):
    """Learn in stretches of steps, between which autograd renews the objective's tangent.

    The tangent is exact for the paper's objective, which is linear in the moments. ζ₄ = ζ₃.
    """

    sampler: CompiledSampler

    def __init__(
        self,
        sampler: CompiledSampler,
        critic: LinearCritic,
        objective: Objective,
        multipliers: Sequence[Multiplier],
        schedules: Mapping[str, Callable[[Any, float], Any]],
        bounds: tuple[float, float],
        seed: int,
        batch: int | None = None,
    ) -> None:
        """`schedules` are the critic's, the actor's and the multiplier's, and take arrays."""
        super().__init__(sampler, objective, multipliers)
        self.critic, self.schedules, self.bounds = critic, schedules, bounds
        self.units, self.batch = Units(), batch
        self.largest_multiplier = multipliers[0].maximum if multipliers else 0.0
        self.state = sampler.start_states(1, seed)[0]
        self.averages = [0.0, 0.0]
        self.moments = [0.0, 1.0]
        self.steps = 0

    def batch_for(self, wanted: int) -> int:
        return self.batch or min(max(wanted, 100), LONGEST_STRETCH)

    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        self.units = pilot.units

    def update(self, steps: int, seed: int, progress: float = 0.0) -> Update:
        reward_mean, std = self.units
        scales, objective = self.schedules, self.objective
        numbers = self.steps + np.arange(1.0, steps + 1)
        rates = np.stack([schedule(numbers, progress) for schedule in scales.values()])

        def linearised(function: Any) -> Floats:
            return np.array(
                tangent(lambda m, v: function(reward_mean + std * m, std**2 * v), *self.moments)
            )

        running = np.array([*self.averages, sum(self.lagrangian.values)])
        stretch = Stretch(
            *(rates, linearised(objective.value), linearised(objective.violation)),
            *map(float, (*self.bounds, self.largest_multiplier, *self.units)),
        )
        mean, square, delta, epsilon = _run(
            *(*self.sampler.arguments, self.sampler.policy.theta_array),
            *(weights.detach().numpy() for weights in self.critic.parameters()),
            *(self.state, running, seed, stretch),
        ).tolist()
        *self.averages, multiplier = running.tolist()
        self.restart([multiplier])
        self.moments = [mean, max(square - mean**2, 0.0)]
        self.steps += steps
        curves = {
            f"step_size/{name}": rate for name, rate in zip(scales, rates[:, -1], strict=True)
        }
        curves |= self.lagrangian.curves
        curves["td_error/value"] = delta**0.5 * std
        curves["td_error/square"] = epsilon**0.5 * std**2
        return Update(reward_mean + std * mean, std**2 * self.moments[1], steps, curves)

    def parts(self) -> dict[str, Any]:
        return {"critic": self.critic}

    def state_dict(self) -> dict[str, Any]:
        scalars = [self.averages, self.moments, self.steps]
        return super().state_dict() | {"state": torch.from_numpy(self.state), "scalars": scalars}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.state[:] = state["state"].numpy()
        self.averages, self.moments, self.steps = state["scalars"]
