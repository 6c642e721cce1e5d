"""What a run directory needs of any training method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from rlrisk.errors import RlriskError

# Anything larger is about to overflow when it is squared.
DIVERGED = 1e140


class Update(NamedTuple):
    """The sampled moments, as rewards, and any further curves by their TensorBoard tags."""

    mean: float
    variance: float
    steps: int
    curves: Mapping[str, float] = {}
    extras: tuple[float, ...] = ()
    """The statistics after those two: those of the limited costs, then any of the tail."""
    step_errors: tuple[float, ...] = ()
    """If known, the standard errors that all the statistics would have from a single step."""

    @classmethod
    def of(
        cls,
        statistics: Sequence[float],
        steps: int,
        curves: dict[str, float],
        step_errors: tuple[float, ...] = (),
    ) -> Self:
        return cls(statistics[0], statistics[1], steps, curves, tuple(statistics[2:]), step_errors)

    @property
    def statistics(self) -> tuple[float, ...]:
        return self.mean, self.variance, *self.extras


class Method(ABC):
    """A way to train a policy in place, an update at a time so that it can stop anywhere.

    Subclass it and name the class in a config, as `algorithm: {name: "module:Class"}`. It is made
    as `Class(task, sampler, objective, steps, seed, **keys)`, with the section's other keys.
    Checkpoints, curves, evaluation and sweeps then work.

    `budget` is the steps that it may take, and `steps` those that it has. After every update
    `sampler.policy` is the policy to save, and `state_dict` holds all the rest, as tensors and
    plain values.
    """

    budget: int
    progress = False
    """Whether a method that takes no steps should show a progress bar of its own."""

    @property
    @abstractmethod
    def steps(self) -> int: ...

    @property
    def learning(self) -> bool:
        return self.steps < self.budget

    @property
    def phase_name(self) -> str:
        return "learn"

    @abstractmethod
    def update(self) -> Update:
        """Learn a little. Give a learner's result, or the tuple (mean reward, variance, steps)."""

    def inherit(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Keep what still holds from the state of the run that this one starts from.

        That run had the same problem, criterion and algorithm, and perhaps another goal.
        """

    def finish(self) -> None:  # noqa: B027
        """Set the policy to be saved, if that is not the last one."""

    def findings(self) -> dict[str, Any]:
        """What it has found out beside the policy, for the last checkpoint."""
        return {}

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class StepFreeMethod(Method):
    """A method that takes no steps, and so has no curves and nothing to resume."""

    budget = steps = 0

    def update(self) -> Update:
        raise TypeError(f"{type(self).__name__} makes no updates")

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def check_finite(quantities: dict[str, float], step: int, rates: str) -> None:
    """`rates` names the settings that most likely caused a divergence."""
    for name, value in quantities.items():
        if not abs(float(value)) < DIVERGED:
            raise RlriskError(
                f"Training stopped at step {step:,}: {name} is not finite. Lower {rates}, or "
                "rescale huge rewards. The last checkpoint is kept."
            )
