"""The decorator that compiles a function and keeps the result between starts."""

import hashlib
import inspect
from collections.abc import Callable
from numbers import Number
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.core.dispatcher import Dispatcher

Kernel = Callable[..., Any]

FLOAT, INT, BOOL, VOID = types.float64, types.int64, types.boolean, types.void
FLOATS, FLOATS_2D, FLOATS_3D = FLOAT[::1], FLOAT[:, ::1], FLOAT[:, :, ::1]
INTS, INTS_2D = INT[::1], INT[:, ::1]
BOOLS, BOOLS_2D = BOOL[::1], BOOL[:, ::1]
SINGLES, SINGLES_2D = types.float32[::1], types.float32[:, ::1]
STREAM = types.uint64[::1]
# The options below are part of every kernel.
_OWN_SOURCE = Path(__file__).read_bytes()


def _digest(function: Any) -> str:
    """Of its file, and of what that imports and Numba would freeze: kernels and numbers."""
    frozen = sorted(
        f"{name}={getattr(value, 'source_digest', value)}"
        for name, value in function.__globals__.items()
        if isinstance(value, Number)
        or (
            isinstance(value, Dispatcher)
            and value.__module__ != function.__module__
            and hasattr(value, "source_digest")
        )
    )
    source = Path(inspect.getfile(function)).read_bytes()
    return hashlib.sha256(source + _OWN_SOURCE + repr(frozen).encode()).hexdigest()[:12]


def _can_cache(function: Any) -> bool:
    """Whether Numba finds a folder to write in. A read-only installation may have none."""
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        return False
    return True


def kernel(signature: Any = None, allocates: bool = False) -> Callable[[Kernel], Kernel]:
    """Compile now, and cache on disk if possible; with no signature, inline into the caller.

    Numba notices an edit only in a function's own file. The cache entry is named after the
    function, so a digest of all that it depends on goes into that name.
    A kernel that creates no arrays skips reference counting, which costs as much as a step.
    """

    def compile_function(function: Any) -> Kernel:
        digest = _digest(function)
        function.__qualname__ += f"_{digest}"
        options = {"forceinline": signature is None or not allocates}
        if signature is not None:
            options |= {"cache": _can_cache(function), "nogil": True}
        compiled = numba.njit(signature, error_model="numpy", _nrt=allocates, **options)(function)
        compiled.source_digest = digest
        return compiled

    return compile_function


def specialised(template: Any, signature: Any, **names: Any) -> Kernel:
    """A kernel from a copy of `template` in which these global names have these values.

    The compiler can inline kernels that are given so, which it cannot through a pointer.
    """
    function = FunctionType(template.__code__, template.__globals__ | names)
    values = [getattr(value, "__qualname__", value) for value in names.values()]
    function.__qualname__ += f"_{hashlib.sha256(repr(values).encode()).hexdigest()[:12]}"
    return kernel(signature, allocates=True)(function)


class KernelPointer(types.WrapperAddressProtocol):
    """A kernel as an argument to another. Numba would look its address up anew at every call."""

    def __init__(self, compiled: Any) -> None:
        self._signature = compiled.nopython_signatures[0]
        self._numba_type_ = types.FunctionType(self._signature)
        result = compiled.get_compile_result(self._signature)
        self._address = types.CompileResultWAP(result).__wrapper_address__()

    def __wrapper_address__(self) -> int:
        return self._address

    def signature(self) -> Any:
        return self._signature
