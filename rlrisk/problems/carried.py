"""What a script has changed since its imports, which a fresh process would otherwise lack.

A script may register an id, or set `simulator.PRICE = 5`. A worker that only imported the same
modules would then step another problem.
"""

import io
import random
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium
import numpy as np
from gymnasium.envs.registration import load_env_creator

from rlrisk.settings.sources import MAIN, is_users

Values = dict[tuple[str, ...], bytes]
"""Pickles, by the file of their module, the name of any class, and their own name."""

_GLOBAL_GENERATORS = {
    name: getattr(draw, "__self__", None)
    for name, draw in {"numpy": np.random.rand, "random": random.random}.items()
}


def pickled(value: Any) -> bytes:
    """Pickle anything for a worker, with the script's own classes and functions in full."""
    # A process that has imported the script, such as a sweep's worker, knows it by another name.
    if (script := sys.modules["__main__"]).__name__ == "__mp_main__":
        cloudpickle.register_pickle_by_value(script)
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # After `from random import gauss`, copies of the global generator would all draw alike.
        for name, generator in _GLOBAL_GENERATORS.items():
            if value is generator:
                return _global_generator, (name,)
        return super().reducer_override(value)


def _global_generator(name: str) -> Any:
    return _GLOBAL_GENERATORS[name]


def registered_ids() -> dict[str, bytes]:
    found = {}
    for name, spec in list(gymnasium.registry.items()):
        # One that cannot be pickled may be of no concern to this run.
        with suppress(Exception):
            if str(spec.entry_point).partition(":")[0] in MAIN:
                creator: Any = load_env_creator(str(spec.entry_point))
                spec = replace(spec, entry_point=creator)
            found[name] = pickled(spec)
    return found


def register(specs: dict[str, bytes]) -> None:
    for name, content in specs.items():
        with suppress(Exception):
            gymnasium.registry[name] = cloudpickle.loads(content)


def module_values() -> Values:
    """The variables of the user's modules and of their classes, where they can be pickled."""
    return {key: content for key, _, value in _variables() if (content := _if_picklable(value))}


def set_module_values(values: Values) -> None:
    """Replace only the values that differ, since others may rely on being the same object."""
    for key, owner, value in list(_variables()):
        if key in values and values[key] != _if_picklable(value):
            with suppress(AttributeError, TypeError):
                setattr(owner, key[-1], cloudpickle.loads(values[key]))


def _if_picklable(value: Any) -> bytes | None:
    # Each process has its own open files and modules.
    if not isinstance(value, io.IOBase | ModuleType):
        with suppress(Exception):
            return pickled(value)
    return None


def _variables() -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    """Each variable's key, the module or class that has it, and its value."""
    for title, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if title in MAIN or not isinstance(file, str) or not is_users(file):
            continue
        for name, value in _public(module):
            yield (file, name), module, value
            if isinstance(value, type) and value.__module__ == module.__name__:
                yield from (((file, name, key), value, each) for key, each in _public(value))


def _public(owner: Any) -> list[tuple[str, Any]]:
    return [(name, value) for name, value in vars(owner).items() if not name.startswith("__")]
