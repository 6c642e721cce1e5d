"""Copies of users' functions that can see only what has been hashed, so no cache goes stale.

Numba freezes a function's globals, closure and helpers into its machine code, and its own cache
notices none of them. A snapshot holds a private copy of each, and a digest of them all. Anything
that is not understood here is refused, and the function is then compiled afresh in every process.
"""

import dis
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import builtin_registry

from rlrisk.compiled.kernel import LazyKernel, can_cache, copy_of, short_hash

# What their functions do is fixed by the versions of Python, NumPy and Numba.
LIBRARIES = {"builtins", "cmath", "math", "numba", "numpy", "operator", "_operator"}
PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...))
# Numba refers to a larger array by its address, which no cache can keep.
LARGEST_ARRAY = 10**6
# Each edit of a simulator leaves two files a loop, so only so many of the newest are kept.
MOST_FILES = 100


class NoSnapshotError(Exception):
    """The function uses something whose content cannot be hashed."""


class Snapshot(NamedTuple):
    value: Any
    digest: str


def cached_caller(template: Any, variant: object, **functions: Any) -> Any:
    """Jit `template` with a cache on disk, where these global names are users' jitted functions.

    `variant` stands for the types of its arguments. Raises NoSnapshotError.
    """
    if _libraries_are_extended():
        raise NoSnapshotError
    taken = {name: _of(function, set(), ()) for name, function in functions.items()}
    switches = sorted(
        (name, value)
        for name, value in vars(numba.config).items()
        if name.isupper() and isinstance(value, int) and "CACHE" not in name
        if "THREAD" not in name and "NUM_" not in name
    )
    digest = short_hash(_digests(taken), variant, np.__version__, switches)
    caller = copy_of(template, digest, template.__globals__ | _values(taken))
    if not can_cache(caller):
        raise NoSnapshotError
    jitted = numba.njit(cache=True)(caller)
    _drop_oldest(Path(jitted.stats.cache_path), template.__name__)
    return jitted


def _drop_oldest(folder: Path, name: str) -> None:
    with suppress(OSError):
        for file in sorted(folder.glob(f"*.{name}_*.nb?"), key=os.path.getmtime)[:-MOST_FILES]:
            file.unlink()


def _libraries_are_extended() -> bool:
    """Whether code from elsewhere tells Numba how to compile a library's function or a method."""
    functions = [each for each in builtin_registry.functions if _is_foreign(each)]
    methods = filter(_is_foreign, builtin_registry.attributes)
    return any(_is_library(each.key) for each in functions) or any(methods)


def _is_foreign(template: Any) -> bool:
    # Those that Numba generates from text have no module.
    module = getattr(getattr(template, "_overload_func", None), "__module__", None)
    return module is not None and not _in_library(module)


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in LIBRARIES


def _is_library(value: Any) -> bool:
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    home = sys.modules.get(module or "") if _in_library(module) else None
    return getattr(home, getattr(value, "__name__", ""), None) is value


def _values(taken: dict[str, Snapshot]) -> dict[str, Any]:
    return {name: each.value for name, each in taken.items()}


def _digests(taken: dict[str, Snapshot]) -> list[tuple[str, str]]:
    return sorted((name, each.digest) for name, each in taken.items())


def _of(value: Any, attributes: set[str], within: tuple[int, ...]) -> Snapshot:
    """Copy and hash a value. Of a module, only the `attributes` that its reader names count."""
    kind, inside = type(value), (*within, id(value))
    if id(value) in within:
        raise NoSnapshotError
    if kind in PLAIN or isinstance(value, LazyKernel | np.dtype | numba.types.Number):
        return Snapshot(value, short_hash(kind.__name__, value))
    if kind is np.ndarray or isinstance(value, np.generic):
        if value.dtype.hasobject or value.nbytes > LARGEST_ARRAY:
            raise NoSnapshotError
        content = hashlib.sha256((copy := value.copy("K")).tobytes()).hexdigest()
        return Snapshot(copy, short_hash(kind, copy.dtype, copy.shape, copy.strides, content))
    if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_fields")):
        members = [_of(member, attributes, inside) for member in value]
        copy = tuple.__new__(kind, (member.value for member in members))
        fields = getattr(kind, "_fields", None)
        return Snapshot(copy, short_hash(fields, [member.digest for member in members]))
    if kind is CPUDispatcher:
        return _of_jitted(value, inside)
    if isinstance(value, ModuleType):
        return _of_module(value, attributes, inside)
    if _is_library(value):
        return Snapshot(value, short_hash(getattr(value, "__module__", None), value.__name__))
    raise NoSnapshotError


def _of_module(module: ModuleType, attributes: set[str], within: tuple[int, ...]) -> Snapshot:
    if _in_library(module.__name__):
        return Snapshot(module, short_hash(module.__name__))
    named = filter(lambda name: hasattr(module, name), attributes)
    taken = {name: _of(getattr(module, name), attributes, within) for name in named}
    copy = ModuleType(module.__name__)
    vars(copy).update(_values(taken))
    return Snapshot(copy, short_hash(_digests(taken)))


def _of_jitted(jitted: Any, within: tuple[int, ...]) -> Snapshot:
    """Jit a copy, since the original may hold code compiled from values that have since changed."""
    function, options = jitted.py_func, jitted.targetoptions
    if function.__kwdefaults__ or jitted._compiler.pipeline_class is not Compiler:
        raise NoSnapshotError
    codes = list(_nested(function.__code__))
    attributes = {name for code in codes for name in code.co_names}
    steps = (step for code in codes for step in dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    scope = function.__builtins__ | function.__globals__
    names = {name: _of(scope[name], attributes, within) for name in read & scope.keys()}
    try:
        enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    except ValueError:
        raise NoSnapshotError from None
    closure, defaults = (
        _of(each, attributes, within) for each in (enclosed, function.__defaults__)
    )
    signatures = None if jitted._can_compile else jitted.nopython_signatures
    digest = short_hash(
        [*map(_meaning, codes)],
        _digests(names),
        closure.digest,
        defaults.digest,
        {key: _constant(each) for key, each in options.items()},
        jitted.locals,
        signatures,
    )
    copy = FunctionType(
        code=function.__code__,
        globals=_values(names) | {"__name__": __name__},
        name=function.__name__,
        argdefs=defaults.value,
        closure=tuple(map(CellType, closure.value)),
    )
    # Machine code is linked by name, so two versions of a helper must not share one.
    copy.__qualname__ = f"{function.__name__}_{digest}"
    return Snapshot(numba.jit(signatures, locals=jitted.locals, **options)(copy), digest)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _meaning(code: CodeType) -> tuple[Any, ...]:
    """All of a code object but its name and its place in a file."""
    return (
        code.co_code,
        code.co_exceptiontable,
        code.co_flags,
        [*map(_constant, code.co_consts)],
        code.co_argcount,
        code.co_posonlyargcount,
        code.co_kwonlyargcount,
        code.co_names,
        code.co_varnames,
        code.co_freevars,
        code.co_cellvars,
    )


def _constant(value: Any) -> Any:
    """A form whose text is the same in every process."""
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return CodeType if isinstance(value, CodeType) else value
