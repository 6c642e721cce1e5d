"""What the finite-horizon methods share: their budget, their state and the two timescales."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch

from rlrisk.algorithms.method import Method, Update, check_finite
from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError, warn
from rlrisk.optim.projections import Projection
from rlrisk.optim.schedules import step_size
from rlrisk.papers.finite_horizon.action_spaces import FiniteActions, Play
from rlrisk.papers.finite_horizon.policies import StagedPolicy
from rlrisk.papers.finite_horizon.samplers import StagedSampler
from rlrisk.papers.finite_horizon.settings import TwoTimescaleSettings
from rlrisk.rollouts.compiled_sampler import derive_seed
from rlrisk.runs.timescales import timescale_of

UPDATES, FEW_UPDATES = 500, 50
LEARNING, WATCHING, CHOOSING, OTHER_SIDE = range(4)
WATCHED_SHARE = 0.02
STOPPING_WINDOW = 50
SCALE_MEMORY, STALE_SHARE = 0.97, 0.01
# Over half a gap, the two sides of a perturbation never round to the same action.
ROUNDED_SIZE, DRAWN_SIZE = 0.55, 0.4


class StagedMethod(Method):
    """A method of Bhatnagar and Abdulla, with its budget and checkpoint.

    `memory` holds the arrays that a checkpoint must keep.
    """

    def __init__(self, name: str, sampler: StagedSampler, steps: int, seed: int) -> None:
        self.name, self.budget, self.seed = name, steps, seed
        self.sampler, self.space = sampler, sampler.layout.actions
        self.stages = sampler.criterion.stages
        self.memory: dict[str, np.ndarray] = {}
        self.used = self.updates = self.update_steps = 0
        self.settled = False

    @property
    def steps(self) -> int:
        return self.used

    @property
    def learning(self) -> bool:
        return not self.settled and self.used + self.update_steps <= self.budget

    def _plan(self, update_steps: int) -> None:
        """Note the most steps that an update can take, which the budget must allow."""
        self.update_steps = update_steps
        cost = f"One update of '{self.name}' takes {update_steps:,} steps here"
        cure = f"Raise steps to about {UPDATES * update_steps:,}."
        if update_steps > self.budget:
            raise RlriskError(f"{cost}, and steps is {self.budget:,}. {cure}")
        if FEW_UPDATES * update_steps > self.budget:
            warn(f"{cost}, so there will be few. {cure}")

    def _seed(self, purpose: int) -> int:
        return derive_seed(self.seed, purpose, self.updates)

    def _publish(self, play: Play) -> None:
        """Set the policy to be saved.

        A continuous actor is itself the saved policy; finite actions are saved as a table.
        """
        if isinstance(self.space, FiniteActions):
            self.sampler.policy.set_table(self.space.table(play))

    def state_dict(self) -> dict[str, Any]:
        memory = {name: torch.from_numpy(array.copy()) for name, array in self.memory.items()}
        return {"counts": [self.used, self.updates], "settled": self.settled, "memory": memory}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        (self.used, self.updates), self.settled = state["counts"], state["settled"]
        for name, array in self.memory.items():
            array[...] = state["memory"][name].numpy()


class TwoTimescales(StagedMethod):
    """A critic that estimates the gradient, and a slower actor that follows it."""

    def __init__(
        self, settings: TwoTimescaleSettings, sampler: StagedSampler, steps: int, seed: int
    ) -> None:
        super().__init__(settings.name, sampler, steps, seed)
        self.settings = settings

    def _start(self, actor: StagedPolicy, projections: list[Projection], sample_steps: int) -> None:
        """Take the actor and plan its updates.

        One sample of everything that an update measures takes `sample_steps`.
        """
        self.actor = actor
        self.timescale = timescale_of(self.settings.actor, actor.parameters(), projections)
        self.samples = self.settings.samples or max(self.budget // (UPDATES * sample_steps), 1)
        learning = self.samples * sample_steps
        self.watched = max(int(WATCHED_SHARE * learning / self.stages), 2)
        self._plan(learning + self.watched * self.stages)
        self.memory["theta"] = actor.theta_array
        if self.settings.tolerance:
            self.memory["past"] = np.zeros((STOPPING_WINDOW, *actor.theta_array.shape))
        self._publish(self._play(actor.decisions))

    def _play(self, decisions: Floats) -> Play:
        return self.space.nearest(decisions)

    @abstractmethod
    def _learn(self, critic_rate: float) -> None:
        """Take one step of the actor, and count the samples in `used`."""

    @abstractmethod
    def _moved(self, earlier: Floats) -> Floats:
        """How far each decision is from where it was under an earlier θ, in the user's units."""

    def update(self) -> Update:
        before, curves = self.used, {}
        self.share_done = self.used / self.budget
        if self.settings.tolerance:
            self.memory["past"][self.updates % STOPPING_WINDOW] = self.actor.theta_array
        self.updates += 1
        critic_rate = float(step_size(self.settings.critic, self.updates, self.share_done))
        self._learn(critic_rate)
        play = self._play(self.actor.decisions)
        self._publish(play)
        returns, steps = self.sampler.returns(play, self.watched, self._seed(WATCHING))
        self.used += steps
        self._check("the return", returns)
        if self.settings.tolerance and self.updates >= STOPPING_WINDOW:
            # errₙ of Section 4.
            moved = max(self._moved(past).sum((0, 2)).max() for past in self.memory["past"])
            curves["policy_change"] = float(moved**0.5)
            self.settled = curves["policy_change"] <= self.settings.tolerance
        curves |= {"step_size/actor": self.timescale.rate, "step_size/critic": critic_rate}
        return Update(returns.mean(), returns.var(ddof=1), self.used - before, curves)

    def _sizes(self, least: float) -> Floats:
        """δ by state and dimension. By default, at `least` this share of the actions' spacing."""
        spacings = 1 / np.maximum(self.space.levels - 1, 1) * np.ones_like(self.space.spans)
        return np.maximum(self.settings.size, least * spacings * (not self.settings.printed))

    def _check(self, name: str, values: Floats) -> None:
        check_finite({name: np.abs(values).max()}, self.used, "algorithm.actor.rate")

    def _ascend(self, direction: Floats) -> None:
        self._check("the gradient", direction)
        self.actor.theta.grad = torch.from_numpy(-direction)
        self.timescale.step(self.share_done)
        self._check("the policy", self.actor.theta_array)

    def _in_scale(self, gradient: Floats, sizes: Floats) -> Floats:
        """Divide by the running mean of `sizes`, so that one rate suits rewards of any scale."""
        scale = self.memory["scale"]
        # A ruinous action that has been left behind must soon stop setting the scale.
        stale = (sizes > 0) & (sizes < STALE_SHARE * scale)
        scale += (sizes - scale) * np.where(stale, 0.5, max(1 - SCALE_MEMORY, 1 / self.updates))
        return np.divide(gradient, scale, out=np.zeros_like(gradient), where=scale > 0)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.timescale.updates = self.updates
        self._publish(self._play(self.actor.decisions))
