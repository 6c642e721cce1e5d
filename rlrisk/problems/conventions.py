"""The several ways in which Gymnasium environments give masks, costs and numbers."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from rlrisk.errors import RlriskError
from rlrisk.problems.spaces import MASK_KEYS

Env = gymnasium.Env[Any, Any]
Batched = gymnasium.vector.VectorEnv[Any, Any, Any]
WRAPPERS = (gymnasium.Wrapper, gymnasium.vector.VectorWrapper)


def layers(environment: Any) -> Iterator[Any]:
    """Yield each wrapper, from the outermost, and then the environment itself."""
    yield environment
    if isinstance(environment, WRAPPERS):
        yield from layers(environment.env)


@contextmanager
def inner_copy(environment: Any) -> Iterator[Env | None]:
    """One of the plain environments that Gymnasium's Sync- or AsyncVectorEnv is made of."""
    base = environment.unwrapped
    if isinstance(base, gymnasium.vector.AsyncVectorEnv):
        with closing(base.env_fns[0]()) as made:
            yield made
    else:
        yield base.envs[0] if isinstance(base, gymnasium.vector.SyncVectorEnv) else None


def reset(environment: Env | Batched, source: str, **arguments: Any) -> tuple[Any, Any]:
    """Call `reset`, and explain the ways in which it is often written wrongly."""
    try:
        shown = environment.reset(**arguments)
    except TypeError as error:
        if not re.search(r"reset\(\) .*argument.*'(seed|options)'", str(error)):
            raise
        raise RlriskError(
            f"{source}: {error}. Write `def reset(self, *, seed=None, options=None)`, "
            "and call `super().reset(seed=seed)` first in it."
        ) from None
    if not (isinstance(shown, tuple) and len(shown) == 2):
        raise RlriskError(f"{source}: reset must return (observation, info).")
    return shown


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
    result = step(action)
    return result if type(result) is tuple and len(result) == 5 else five_values(result)


def allow_six_values(environment: Env) -> None:
    """Let a step that returns a cost as a sixth value pass through wrappers.

    Gymnasium's own wrappers, such as TimeLimit, unpack five values from the layer below.
    """
    passing_on = (gymnasium.Wrapper.step, gymnasium.wrappers.OrderEnforcing.step)
    for layer in layers(environment):
        step = type(layer).step
        unpacks = step.__module__.startswith("gymnasium.") and step not in passing_on
        if unpacks and isinstance(layer, gymnasium.Wrapper) and "step" not in vars(layer.env):
            layer.env.step = partial(_step_with_five, layer.env.step)  # type: ignore[method-assign]


def mask_method(environment: Env | Batched) -> tuple[str, Callable[[], Any]] | None:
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
