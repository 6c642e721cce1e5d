"""The decorator that compiles a function on first use, and keeps the result between starts."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cached_property, update_wrapper
from numbers import Number
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba import types

Kernel = Callable[..., Any]

FLOAT, INT, BOOL, VOID = types.float64, types.int64, types.boolean, types.void
FLOATS, FLOATS_2D, FLOATS_3D = FLOAT[::1], FLOAT[:, ::1], FLOAT[:, :, ::1]
INTS, INTS_2D = INT[::1], INT[:, ::1]
BOOLS, BOOLS_2D = BOOL[::1], BOOL[:, ::1]
STREAM = types.uint64[::1]
# Options that change a kernel's results belong here, since these are part of its digest.
_OPTIONS = {"error_model": "numpy"}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def short_hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def can_cache(function: Any) -> bool:
    """Whether Numba finds a folder to write in. A read-only installation may have none."""
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        return False
    return True


def copy_of(function: Any, suffix: str, names: dict[str, Any]) -> Any:
    """Copy a function under a longer name, with these globals."""
    copy = FunctionType(
        function.__code__, names, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = f"{function.__qualname__}_{suffix}"
    return copy


class LazyKernel:
    """A function that is compiled, or read from the cache, when Python or a kernel first calls it.

    Numba notices an edit only in a function's own file. The cache entry is named after the
    function, so a digest of all that it depends on goes into that name.
    """

    def __init__(self, function: Any, signature: Any, allocates: bool) -> None:
        update_wrapper(self, function)
        self.py_func, self.signature, self._allocates = function, signature, allocates
        # Read now, since the file may be edited before the first call.
        self._source = hashlib.sha256(Path(inspect.getfile(function)).read_bytes()).hexdigest()
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if self._dispatcher is None:
            # Processes that save different types under one name at once can mix them up.
            given = () if self.signature else (*arguments, *named.values())
            self._dispatcher = self._jitted(*map(numba.typeof, given))
        return self._dispatcher(*arguments, **named)

    def __repr__(self) -> str:
        return f"<kernel {self.py_func.__qualname__} {self._digest()}>"

    def __reduce__(self) -> str:
        """Pickle it by name, as a function is."""
        return self.py_func.__qualname__

    @property
    def dispatcher(self) -> Any:
        """Numba's own object. Two threads may both make one, which does no harm."""
        if self._dispatcher is None:
            self._dispatcher = self._jitted()
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """What a calling kernel sees."""
        return types.Dispatcher(self._inlined if self.signature is None else self.dispatcher)

    @cached_property
    def _inlined(self) -> Any:
        # A small function's wrappers for Python take longer to compile than it does.
        return self._jitted(cache=False, **_NO_WRAPPERS)

    def _jitted(self, *first_types: Any, cache: bool = True, **options: bool) -> Any:
        suffix = short_hash(self._digest(), first_types) if first_types else self._digest()
        function = copy_of(self.py_func, suffix, self.py_func.__globals__)
        options["forceinline"] = self.signature is None or not self._allocates
        options |= {"cache": cache and can_cache(function), "nogil": self.signature is not None}
        return numba.njit(self.signature, _nrt=self._allocates, **_OPTIONS, **options)(function)

    def _digest(self) -> str:
        """Hash the file, and what it imports and Numba would freeze: kernels and numbers."""
        module = self.py_func.__module__
        frozen = sorted(
            f"{name}={value!r}"
            for name, value in list(self.py_func.__globals__.items())
            if isinstance(value, Number)
            or (isinstance(value, LazyKernel) and value.py_func.__module__ != module)
        )
        return short_hash(self._source, _OPTIONS, frozen)


def kernel(signature: Any = None, allocates: bool = False) -> Callable[[Kernel], LazyKernel]:
    """Compile on first use, and cache on disk if possible. With no signature, callers inline it.

    A kernel that creates no arrays skips reference counting, which costs as much as a step.
    """
    return lambda function: LazyKernel(function, signature, allocates)


def specialised(template: Any, signature: Any, **names: Any) -> Kernel:
    """A kernel from a copy of `template` in which these global names have these values.

    The compiler can inline kernels that are given so, which it cannot through a pointer.
    """
    function = copy_of(template, short_hash(names), template.__globals__ | names)
    return LazyKernel(function, signature, allocates=True)


class KernelPointer(types.WrapperAddressProtocol):
    """A kernel as an argument to another. Numba would look its address up anew at every call."""

    def __init__(self, compiled: Any) -> None:
        self._kernel, self._address = compiled, 0
        self._numba_type_ = types.FunctionType(compiled.signature)

    def __wrapper_address__(self) -> int:
        if not self._address:
            result = self._kernel.dispatcher.get_compile_result(self.signature())
            self._address = types.CompileResultWAP(result).__wrapper_address__()
        return self._address

    def signature(self) -> Any:
        return self._kernel.signature
