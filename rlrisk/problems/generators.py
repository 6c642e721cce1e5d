"""The random generators that a user's environment may draw from: its own, and the global ones."""

import hashlib
import os
import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from rlrisk.problems.vector_env import GeneratorState

MOST_OBJECTS, MOST_MEMBERS = 3000, 200


class _Global(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]
    seed: Callable[[int], Any]


def _globals() -> dict[str, _Global]:
    found = {
        "np.random": _Global(np.random.get_state, np.random.set_state, np.random.seed),
        "random": _Global(random.getstate, random.setstate, random.seed),
    }
    # A spawned worker has torch only if the environment imports it, and then it is unseeded.
    if torch := sys.modules.get("torch"):
        default = torch.default_generator
        found["torch"] = _Global(default.get_state, default.set_state, default.manual_seed)
    return found


def _digest(state: Any) -> str:
    content = state.numpy().tobytes() if hasattr(state, "numpy") else pickle.dumps(state)
    return hashlib.sha256(content).hexdigest()


def _seed_of(*keys: Any) -> int:
    return int(_digest(repr(keys))[:8], 16)


def global_digests() -> dict[str, str]:
    return {name: _digest(generator.get_state()) for name, generator in _globals().items()}


def seed_globals(*keys: int) -> None:
    for name, generator in _globals().items():
        generator.seed(_seed_of(name, *keys))


@contextmanager
def globals_kept() -> Iterator[None]:
    """Leave the global generators as they were found."""
    states = [(generator, generator.get_state()) for generator in _globals().values()]
    try:
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)


@contextmanager
def globals_not_rewound(key: int) -> Iterator[None]:
    """Move on any global generator that is touched inside, as by `np.random.seed(0)` in __init__.

    Otherwise every copy, in every worker, would go on to draw the same numbers.
    """
    before = global_digests()
    yield
    for name, generator in _globals().items():
        if _digest(generator.get_state()) != before.get(name):
            generator.seed(_seed_of(before.get(name), key))


def generator_states(environment: Any) -> dict[str, GeneratorState]:
    """Search an environment's attributes, classes and modules, nearest first."""
    process = os.getpid()
    found = {
        name: GeneratorState((process, 0), _digest(generator.get_state()))
        for name, generator in _globals().items()
    }
    waiting, seen = deque([("self", environment)]), {id(environment)}
    while waiting:
        name, item = waiting.popleft()
        if (state := _state(item)) is not None:
            found[name] = GeneratorState((process, id(item)), _digest(state))
            continue
        for path, member in _members(name, item):
            simple = member is None or type(member) in (int, float, str, bool, np.ndarray)
            if not simple and id(member) not in seen and len(seen) < MOST_OBJECTS:
                seen.add(id(member))
                waiting.append((path, member))
    return found


def _state(item: Any) -> Any:
    kind = type(item)
    if issubclass(kind, np.random.Generator):
        return repr(item.bit_generator.state)
    if issubclass(kind, np.random.RandomState):
        return item.get_state(legacy=False)
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return item.getstate()
    is_torch = kind.__name__ == "Generator" and kind.__module__.startswith("torch")
    return item.get_state() if is_torch else None


def _members(name: str, item: Any) -> Iterator[tuple[str, Any]]:
    kind = type(item)
    if issubclass(kind, dict):
        yield from ((f"{name}[{key!r}]", v) for key, v in islice(item.items(), MOST_MEMBERS))
    elif issubclass(kind, list | tuple):
        yield from ((f"{name}[{n}]", v) for n, v in enumerate(item[:MOST_MEMBERS]))
    elif kind is MethodType:
        yield name, item.__self__
    elif kind is FunctionType:
        code = item.__code__
        for variable, cell in zip(code.co_freevars, item.__closure__ or (), strict=True):
            yield variable, cell.cell_contents
        for variable in code.co_names:
            if _state(shared := item.__globals__.get(variable)) is not None:
                yield variable, shared
    elif not issubclass(kind, ModuleType):
        yield from ((f"{name}.{key}", v) for key, v in list(getattr(item, "__dict__", {}).items()))
        if hasattr(kind, "step"):
            yield from ((base.__name__, base) for base in kind.__mro__[:-1])
