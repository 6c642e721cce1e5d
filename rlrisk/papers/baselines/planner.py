"""The methods that put the simulator into each state in turn, and so follow no trajectory."""

from abc import abstractmethod

import numpy as np
from numba import types

from rlrisk.algorithms.method import Update, check_finite
from rlrisk.compiled.kernel import FLOATS, INTS, KernelPointer
from rlrisk.errors import RlriskError
from rlrisk.papers.baselines.table import TableMethod
from rlrisk.problems.simulator import STEP
from rlrisk.rollouts.compiled_sampler import CompiledSampler

WORK, CURVES, BREEDING = range(3)
CURVE_SHARE = 0.02
STEPPER = (types.FunctionType(STEP), FLOATS, INTS, FLOATS)


class Planner(TableMethod):
    """A method that starts the simulator in each state in turn.

    Its samples do not show how the policy does, so the curves come from a few rollouts.
    """

    sampler: CompiledSampler
    scalars: tuple[str, ...] = ("spent", "watched", "moments")

    def __init__(self, name: str, sampler: CompiledSampler, steps: int, seed: int) -> None:
        super().__init__(sampler, steps, seed)
        simulator, self.name = sampler.simulator, name
        # What its compiled loops take first, with the types STEPPER.
        signals = np.zeros(len(simulator.signals))
        self.arguments = (KernelPointer(simulator.step), simulator.reals, simulator.ints, signals)
        self.state_count = simulator.critic_shape[0]
        self.rollout_length = self.criterion.length()
        if self.criterion.discounts:
            self.rollout_length = min(self.rollout_length, max(self.budget // 200, 1))
        self.watched, self.moments = 0, (0.0, 0.0)

    def require(self, steps: int, purpose: str, cure: str) -> None:
        needed = int((steps + 2 * self.rollout_length) / (1 - CURVE_SHARE)) + 1
        if self.budget < needed:
            raise RlriskError(
                f"algorithm '{self.name}' needs {needed:,} steps {purpose}, and has "
                f"{self.budget:,}. Raise steps, or {cure}."
            )

    @property
    def working_steps(self) -> int:
        """The steps left, less those that the curves will take."""
        return self.budget - self.spent - max(int(CURVE_SHARE * self.budget) - self.watched, 0)

    @abstractmethod
    def work(self, steps: int) -> int:
        """Take about this many steps, renew the policy, and return how many were taken."""

    def update(self) -> Update:
        before = self.spent
        self.spent += self.work(self.stretch())
        trajectories = int(CURVE_SHARE * self.spent - self.watched) // self.rollout_length
        if trajectories >= 2 or not self.watched:
            totals = self.sampler.totals(
                thetas=self.sampler.policy.theta_array,
                seeds=np.array([self.next_seed(CURVES)]),
                trajectories=max(trajectories, 2),
                step_weights=self.criterion.step_weights(self.rollout_length),
            )
            self.spent, self.watched = self.spent + totals.steps, self.watched + totals.steps
            self.moments = totals.outcomes.mean.item(), totals.outcomes.variance.item()
        largest = {"a value": np.abs(self.arrays["values"]).max(), "the variance": self.moments[1]}
        check_finite(largest, self.spent, "criterion.gamma or criterion.horizon")
        return Update(*self.moments, self.spent - before, {})
