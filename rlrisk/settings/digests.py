"""A digest of any Python object's content, the same in every process that builds it alike."""

import dis
import hashlib
import random
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
# Their state decides the draws, not the problem.
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# Objects that make new parts whenever they are asked would never be walked to their end.
MOST_PARTS = 5_000_000


def importable_name(value: Any) -> str | None:
    """`module:name`, if importing that gives this very class or function."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return None
    return f"{module}:{name}" if getattr(sys.modules.get(module), name, None) is value else None


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of a function and of the functions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+(, file .*?, line \d+)?", "", text)


def content_digest(value: Any) -> str:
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
            parts = _parts(item)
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
    if isinstance(item, type | FunctionType) and (name := importable_name(item)):
        return [name]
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
