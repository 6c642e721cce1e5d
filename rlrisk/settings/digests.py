"""A digest of any Python object's content, the same in every process that builds it alike."""

import dis
import hashlib
import inspect
import random
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from io import IOBase
from logging import Logger
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from rlrisk.settings.modules import is_set_aside, superseded
from rlrisk.settings.sources import MAIN

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
# Their state decides the draws, not the problem.
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# Objects that make new parts whenever they are asked would never be walked to their end.
MOST_PARTS = 5_000_000


def importable_name(value: Any) -> str | None:
    """`module:name`, if importing that gives this very class or function, or its edited form."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return None
    found = getattr(sys.modules.get(module), name, None)
    return (
        f"{module}:{name}"
        if found is value or (callable(found) and _is_superseded(value))
        else None
    )


def _is_superseded(value: Any) -> bool:
    return isinstance(value, type | FunctionType) and value in superseded


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of a function and of the functions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def rebinds_variables(function: FunctionType) -> bool:
    """Whether it, or a function or method that it refers to, assigns to an outer variable."""
    waiting, seen = [function], set()
    while waiting:
        if (each := waiting.pop()) in seen:
            continue
        seen.add(each)
        code = each.__code__
        if any(
            step.opname == "STORE_GLOBAL"
            or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
            for step in instructions(code)
        ):
            return True
        for value in _captured(each):
            kind = value if isinstance(value, type) else type(value)
            parts = [part for part in (value, *vars(kind).values()) if type(part) is FunctionType]
            waiting += [part for part in parts if part.__module__ == function.__module__]
    return False


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+(, file .*?, line \d+)?", "", text)


class Definitions(NamedTuple):
    """The code behind some objects."""

    modules: set[str]
    script: str
    """A digest of what they use of the script or notebook, or empty if they use nothing."""
    code: list[Any]
    """The classes and functions that were met."""


def definitions_of(objects: list[Any]) -> Definitions:
    """Follow objects to their code. A script counts only by what they use, not by its file."""
    modules: set[str] = set()
    code, in_script = [], []

    def parts(item: Any) -> list[Any]:
        if isinstance(item, ModuleType):
            modules.add(item.__name__)
        if isinstance(item, property):
            return [item.fget, item.fset]
        if isinstance(item, staticmethod | classmethod):
            return [item.__func__]
        if isinstance(item, cached_property):
            return [item.func]
        if isinstance(item, Logger | IOBase):
            return []
        if not isinstance(item, type | FunctionType):
            # Numba's and functools' wrappers hold the function, and caches that do not matter.
            wrapped = callable(item) and inspect.getattr_static(item, "__wrapped__", None)
            return [wrapped] if wrapped else _parts(item)
        modules.add(item.__module__ or "builtins")
        code.append(item)
        if isinstance(item, FunctionType):
            steps = instructions(item.__code__)
            modules.update(each.argval for each in steps if each.opname == "IMPORT_NAME")
        if item.__module__ not in MAIN:
            return _parts(item)
        in_script.append(item)
        return _definition(item)

    content_digest(objects, parts)
    return Definitions(modules, content_digest(in_script, parts) if in_script else "", code)


def _definition(item: type | FunctionType) -> list[Any]:
    """What a class or a function does, without its docstring or its place in a file."""
    if isinstance(item, FunctionType):
        steps = [
            (each.opname, None if isinstance(each.argval, CodeType) else each.argval)
            for each in instructions(item.__code__)
        ]
        return [content_digest(steps), item.__defaults__, item.__kwdefaults__, *_captured(item)]
    # Python and its libraries note things of their own in a class, under such names.
    own = {
        name: part
        for name, part in vars(item).items()
        if isinstance(part, FunctionType) or not name.startswith(("__", "_abc"))
    }
    return [item.__qualname__, *item.__bases__, own]


def content_digest(value: Any, parts_of: Callable[[Any], list[Any]] | None = None) -> str:
    """Hash all that `value` holds. Pickle's bytes would not do: they vary between processes."""
    digest, waiting = hashlib.sha256(), [value]
    # The objects are kept, so that no id is used twice.
    seen: dict[int, tuple[int, Any]] = {}
    while waiting and len(seen) < MOST_PARTS:
        item = waiting.pop()
        if type(item) in _SCALARS:
            digest.update(item if type(item) is bytes else ascii(item).encode())
        elif id(item) in seen:
            digest.update(b"@%d" % seen[id(item)][0])
        else:
            seen[id(item)] = len(seen), item
            parts = (parts_of or _parts)(item)
            digest.update(f"{type(item).__qualname__}/{len(parts)}".encode())
            waiting += parts
        digest.update(b"\0")
    return digest.hexdigest()[:12]


def _parts(item: Any) -> list[Any]:
    if type(item) in (list, tuple):
        return list(item)
    if type(item) is dict:
        return [part for pair in item.items() for part in pair]
    if isinstance(item, set | frozenset):
        return sorted(map(content_digest, item))
    if isinstance(item, GENERATORS):
        return []
    if isinstance(item, ModuleType):
        return [item.__name__]
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, type | FunctionType) and (importable_name(item) or is_set_aside(item)):
        return [f"{item.__module__}:{item.__qualname__}"]
    if isinstance(item, FunctionType):
        return [item.__code__, item.__defaults__, item.__kwdefaults__, *_captured(item)]
    if isinstance(item, type):
        own = {name: part for name, part in vars(item).items() if not name.startswith("_abc")}
        return [item.__qualname__, item.__bases__, own]
    if type(item) is np.ndarray:
        return [
            str(item.dtype),
            *item.shape,
            item.tolist() if item.dtype.hasobject else item.tobytes(),
        ]
    # The rest runs the object's own code, which may raise anything.
    with suppress(Exception):
        if type(item).__module__.startswith("torch") and hasattr(item, "detach"):
            return [item.detach().cpu().numpy()]
        reduced = item.__reduce_ex__(4)
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]
    return [getattr(item, "__dict__", None) or without_addresses(repr(item))]


def _captured(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # Not yet bound.
            yield cell.cell_contents
    for instruction in instructions(function.__code__):
        if instruction.opname == "LOAD_GLOBAL":
            yield function.__globals__.get(instruction.argval)
