"""The several ways in which Gymnasium environments give masks, costs and numbers."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from rlrisk.problems.spaces import MASK_KEYS

Env = gymnasium.Env[Any, Any]


def layers(environment: Any) -> Iterator[Any]:
    """From the outermost wrapper to the environment itself."""
    yield environment
    if isinstance(environment, gymnasium.Wrapper):
        yield from layers(environment.env)


def number(value: Any) -> float:
    """Read a number, or an array or tensor that holds one."""
    if isinstance(value, float | int):
        return value
    return float(value.item() if hasattr(value, "item") else np.asarray(value).item())


def five_values(result: Any) -> Any:
    """Move the cost that Safety-Gymnasium returns third into info['cost']."""
    if not isinstance(result, tuple | list) or len(result) != 6:
        return result
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, {**info, "cost": cost}


def _step_with_five(step: Callable[[Any], Any], action: Any) -> Any:
    return five_values(step(action))


def allow_six_values(environment: Env) -> None:
    """Gymnasium's own wrappers, such as TimeLimit, unpack five values from the layer below."""
    passing_on = (gymnasium.Wrapper.step, gymnasium.wrappers.OrderEnforcing.step)
    for layer in layers(environment):
        step = type(layer).step
        unpacks = step.__module__.startswith("gymnasium.") and step not in passing_on
        if unpacks and isinstance(layer, gymnasium.Wrapper) and "step" not in vars(layer.env):
            layer.env.step = partial(_step_with_five, layer.env.step)  # type: ignore[method-assign]


def mask_method(environment: Env) -> tuple[str, Callable[[], Any]] | None:
    """The name and the getter of a mask such as sb3-contrib's `action_masks()`, on any layer."""
    for layer in layers(environment):
        for name in MASK_KEYS:
            if (found := getattr(layer, name, None)) is None:
                continue
            if not callable(found):
                return name, partial(getattr, layer, name)
            # Taxi's, for one, takes a state.
            with suppress(TypeError):
                inspect.signature(found).bind()
                return f"{name}()", found
    return None


def normalisers(environment: Env, kind: str) -> list[str]:
    """The wrappers that keep running statistics of the `reward` or the `observation`."""
    marks = {"reward": ("return_rms", "ret_rms", "reward_rms"), "observation": ("obs_rms",)}[kind]
    wrappers = [layer for layer in layers(environment) if isinstance(layer, gymnasium.Wrapper)]
    return [type(each).__name__ for each in wrappers if any(mark in vars(each) for mark in marks)]
