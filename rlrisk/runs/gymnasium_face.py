"""The built-in problems as Gymnasium environments, for other libraries to train on."""

import pkgutil
from typing import Any

import gymnasium
import numpy as np

from rlrisk.config.loading import load_config
from rlrisk.config.shipped import shipped_configs
from rlrisk.problems.simulator_env import SimulatorVectorEnv, as_environment, gymnasium_spaces
from rlrisk.settings.registry import KINDS

ONLY = np.zeros(1, np.int64)


class BuiltInEnv(gymnasium.Env[Any, Any]):
    """A cost is a negative reward. `info` has `action_mask` and the simulator's other signals.

    Most libraries ignore masks, so an illegal choice is taken as the first legal one.
    """

    def __init__(
        self, name: str, render_mode: None = None, horizon: int | None = None, **settings: Any
    ) -> None:
        """With a `horizon` the episode ends after so many steps. Some problems always have one."""
        kind: Any = KINDS["problem"][name]
        hooks = pkgutil.resolve_name(kind.domain)
        if hooks.example_config and "arrays" not in settings:
            settings.setdefault("path", shipped_configs()[hooks.example_config].with_suffix(".csv"))
        self._horizon = horizon or hooks.example_horizon
        criterion = {"name": "finite-horizon", "horizon": self._horizon}
        given = {"name": name, **settings}
        config = load_config(
            {"problem": given, "criterion": criterion if self._horizon else "discounted"}
        )
        problem = hooks(config.problem).build(config, None)
        self.observation_space, self.action_space = gymnasium_spaces(problem)
        self._copies = SimulatorVectorEnv(problem, as_environment(problem, name).spaces, 1)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._time = 0
        self._copies.reset(ONLY, self.np_random.integers(2**64, size=1, dtype=np.uint64))
        return self._shown()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        spaces = self._copies.spaces
        chosen = np.asarray(action, np.int64).reshape(spaces.heads)
        legal = self._copies.masks.reshape(spaces.heads, spaces.slots)
        if not ((chosen >= 0) & (chosen < spaces.slots)).all():
            raise gymnasium.error.InvalidAction(f"{action!r} is not in {self.action_space}.")
        if not legal.any(1).all():
            raise gymnasium.error.ResetNeeded("The episode has ended. Call reset.")
        chosen = np.where(legal[range(spaces.heads), chosen], chosen, legal.argmax(1))
        signals, terminal, _ = self._copies.step(ONLY, chosen[None])
        reward, *others = signals[0].tolist()
        observation, info = self._shown()
        named = dict(zip(self._copies.simulator.signals[1:], others, strict=True))
        self._time += 1
        return (
            observation,
            reward,
            bool(terminal[0]) or self._time == self._horizon,
            False,
            named | info,
        )

    def _shown(self) -> tuple[Any, dict[str, Any]]:
        row = self._copies.observations[0]
        observation = int(row[0]) if self._copies.spaces.levels[0] else row.astype(np.float32)
        return observation, {"action_mask": self._copies.masks[0].astype(np.int8)}
