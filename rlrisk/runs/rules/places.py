"""Every place in which a Python callable could keep something from one call to the next."""

import gc
import logging
import operator
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from io import IOBase
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    GeneratorType,
    MemberDescriptorType,
    ModuleType,
)
from typing import Any, NamedTuple, cast

import gymnasium
import numpy as np
import torch

from rlrisk.settings.digests import GENERATORS, content_digest, instructions
from rlrisk.settings.sources import MAIN, is_users, sources_of

# Episodes must go on sharing these: copies of a random generator would all draw alike.
_SHARED = (
    *GENERATORS,
    np.random.BitGenerator,
    torch.Generator,
    gymnasium.Env,
    gymnasium.Space,
    gymnasium.vector.VectorEnv,
    IOBase,
    logging.Logger,
    threading.Thread,
)
_ATOMS = (type(None), bool, int, float, complex, str, bytes, np.generic)
_STORES = {"STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "STORE_GLOBAL", "DELETE_SUBSCR"}
_MUTATORS = {"add", "append", "appendleft", "extend", "insert", "pop", "popleft", "update"}
_ABSENT = object()


class Place(NamedTuple):
    """One container, whose own entries can be saved and put back."""

    read: Callable[[], Any]
    write: Callable[[Any], None] | None
    """None for an iterator, which cannot be wound back."""
    is_users: bool
    """False inside an object of a library's class, which may be only its working space."""
    size: int
    """The work of reading it, in units of about a microsecond."""


def same(one: Any, other: Any) -> bool:
    """Whether two readings of a place hold the very same entries."""
    if not isinstance(one, tuple):
        return bool(one == other)
    return len(one) == len(other) and all(map(operator.is_, one, other))


class Places:
    """Follows a callable through its attributes, closure, defaults, globals and classes."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self.found: list[Place] = []
        self.writes = False
        """Whether the user's code looks as if it stored anything."""
        # The names that the user's code mentions, and the modules and classes that may have them.
        self._names: set[str] = set()
        self._owners: list[Any] = []
        self._seen: dict[int, Any] = {}
        self._waiting: list[tuple[Any, bool]] = [(call, True)]
        self._cells: dict[int, CellType] = {}
        self._globals: dict[tuple[int, str], dict[str, Any]] = {}
        followed: set[tuple[int, str]] = set()
        while self._waiting:
            while self._waiting:
                self._visit(*self._waiting.pop())
            for owner in self._owners:
                for name in self._names & vars(owner).keys():
                    if (id(owner), name) not in followed:
                        followed.add((id(owner), name))
                        self._waiting.append((vars(owner)[name], True))
        for cell in self._cells.values():
            self._add_attributes(cell, ["cell_contents"], True)
        for (_, name), scope in self._globals.items():
            self._add(partial(_read_key, scope, name), partial(_write_key, scope, name), True)

    def _add(self, read: Callable[[], Any], write: Any, users: bool, size: int = 1) -> None:
        self.found.append(Place(read, write, users, size))

    def _visit(self, item: Any, users: bool) -> None:
        if isinstance(item, _ATOMS) or id(item) in self._seen or isinstance(item, _SHARED):
            return
        self._seen[id(item)] = item
        if isinstance(item, FunctionType):
            self._function(item)
        elif isinstance(item, ModuleType | type):
            if _is_users_code(item):
                self._owner(item)
        elif isinstance(item, BuiltinFunctionType):
            self._waiting.append((item.__self__, users))
        elif hasattr(type(item), "cache_info"):
            # What `functools.cache` keeps serves every episode.
            self._waiting.append((item.__wrapped__, users))
        elif isinstance(item, np.ndarray | torch.Tensor):
            self._array(item, users)
        elif type(item).__module__.partition(".")[0] != "numba":
            self._object(item, users)

    def _function(self, function: FunctionType) -> None:
        code, cells = function.__code__, function.__closure__ or ()
        held = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        for cell in cells:
            with suppress(ValueError):  # Not yet bound.
                held.append(cell.cell_contents)
        users = _is_users_code(function)
        self._waiting += [(each, users) for each in (*held, *vars(function).values())]
        if not users:
            return
        steps = list(instructions(code))
        for step in steps:
            if step.opname == "STORE_DEREF" and step.argval in code.co_freevars:
                cell = cells[code.co_freevars.index(step.argval)]
                self._cells[id(cell)], self.writes = cell, True
            elif step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
                self._globals[id(function.__globals__), step.argval] = function.__globals__
            elif step.opname == "LOAD_GLOBAL":
                self._waiting.append((function.__globals__.get(step.argval), True))
            elif step.opname == "IMPORT_NAME":
                self._import(function, step.argval)
        names = {step.argval for step in steps if isinstance(step.argval, str)}
        self._names |= names
        stores = _STORES & {step.opname for step in steps} or _MUTATORS & names
        self.writes |= bool(stores) and code.co_name != "__init__"
        sets_attributes = "STORE_ATTR" in {step.opname for step in steps}
        if vars(function) or sets_attributes or {"setattr", "__dict__"} & names:
            self._mapping(vars(function), True)

    def _import(self, function: FunctionType, name: str) -> None:
        """Follow a module of the user's that is imported inside a function."""
        package = function.__globals__.get("__package__")
        for whole in filter(None, (name, package, package and f"{package}.{name}")):
            for each in sources_of([whole]):
                with suppress(ImportError):
                    load = cast(Any, function).__builtins__["__import__"]
                    self._waiting.append((load(each, fromlist=["__name__"]), True))

    def _owner(self, owner: Any) -> None:
        """A module or a class, of which only the names that code mentions are followed."""
        self._owners.append(owner)
        if isinstance(owner, type):
            self._waiting += [(each, True) for each in owner.__mro__[1:]]
            special = (each for name, each in vars(owner).items() if name.startswith("__"))
            self._waiting += [(each, True) for each in special if isinstance(each, FunctionType)]
            # A library calls these methods, such as `forward`, without the user's naming them.
            if any(not _is_users_code(each) for each in owner.__mro__[:-1]):
                self._names |= {name for name in vars(owner) if not name.startswith("_")}
        size = 1 + len(vars(owner)) // 10
        self._add(partial(_read_owner, owner), partial(_write_owner, owner), True, size)

    def _array(self, array: Any, users: bool) -> None:
        if isinstance(array, torch.Tensor):
            try:
                array = array.detach().numpy()
            except (TypeError, RuntimeError):
                return
        if array.dtype.hasobject:
            self._waiting += [(each, users) for each in array.flat]
        if array.flags.writeable and array.size:
            read = partial(_entries, array.ravel) if array.dtype.hasobject else array.tobytes
            self._add(read, partial(_write_array, array), users, 1 + array.nbytes // 5000)

    def _object(self, item: Any, users: bool) -> None:
        kind = type(item)
        own = _is_users_code(kind)
        if isinstance(item, dict):
            self._mapping(item, users)
        elif isinstance(item, list | deque | set | bytearray):
            size = 1 + len(item) // 20
            self._add(partial(tuple, item), partial(_write_entries, item), users, size)
        elif isinstance(item, Iterator) and not own:
            if users:
                self._add(partial(_position, item), None, True, 20)
                self.writes = True
            return
        plain = kind.__module__ in ("builtins", "collections", "functools", "types")
        users = own or (users and plain)
        attributes = getattr(item, "__dict__", None) if kind.__dictoffset__ else None
        if type(attributes) is dict and id(attributes) not in self._seen:
            self._seen[id(attributes)] = attributes
            self._instance(item, attributes, users)
        slots = [
            name
            for each in kind.__mro__
            if "__slots__" in vars(each)
            for name, member in vars(each).items()
            if isinstance(member, MemberDescriptorType)
        ]
        if slots:
            self._add_attributes(item, slots, users)
        self._waiting += [(each, users) for each in (kind, *gc.get_referents(item))]

    def _instance(self, item: Any, attributes: dict[str, Any], users: bool) -> None:
        """A `cached_property` is worked out once for all episodes, and is no memory."""
        members = (pair for each in type(item).__mro__ for pair in vars(each).items())
        cached = {name for name, member in members if isinstance(member, cached_property)}
        for name in cached if _is_users_code(type(item)) else ():
            with suppress(Exception):  # The rule itself reports it, if it is ever needed.
                getattr(item, name)
        if isinstance(item, torch.nn.Module):
            self._network(attributes, users)
        else:
            self._mapping(attributes, users)

    def _network(self, attributes: dict[str, Any], users: bool) -> None:
        """Neither a module's hooks nor its mode, which many a `predict` sets, are memory."""
        self._seen |= {id(each): each for name, each in attributes.items() if "_hooks" in name}
        self._waiting += [(each, users) for each in attributes.values()]

        def read() -> tuple[Any, ...]:
            return _read_mapping(attributes | {"training": False})

        def write(saved: tuple[Any, ...]) -> None:
            mode = attributes.get("training")
            _write_mapping(attributes, saved)
            attributes["training"] = mode

        self._add(read, write, users, 3)

    def _mapping(self, mapping: dict[Any, Any], users: bool) -> None:
        self._waiting += [(each, users) for each in dict.values(mapping)]
        size = 1 + len(mapping) // 10
        self._add(partial(_read_mapping, mapping), partial(_write_mapping, mapping), users, size)

    def _add_attributes(self, owner: Any, names: list[str], users: bool) -> None:
        def read() -> tuple[Any, ...]:
            return tuple(_attribute(owner, name) for name in names)

        def write(values: tuple[Any, ...]) -> None:
            for name, old, new in zip(names, read(), values, strict=True):
                if old is not new:
                    delattr(owner, name) if new is _ABSENT else object.__setattr__(owner, name, new)

        self._add(read, write, users)


def _is_users_code(item: Any) -> bool:
    if isinstance(item, FunctionType):
        scope = item.__globals__
    elif isinstance(item, ModuleType):
        scope = vars(item)
    else:
        methods = (each for each in vars(item).values() if isinstance(each, FunctionType))
        if any(
            each.__globals__.get("__name__") == item.__module__ and _is_users_code(each)
            for each in methods
        ):
            return True
        return item.__module__ in MAIN or is_users(_file_of(item.__module__))
    places = scope.get("__file__") or next(iter(scope.get("__path__", ())), None)
    # Code with no file is a notebook's, or was given as text.
    return scope.get("__name__") in MAIN or is_users(places) or not scope.get("__spec__")


def _file_of(module: str) -> str | None:
    return getattr(sys.modules.get(module), "__file__", None)


def _attribute(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except (AttributeError, ValueError):
        return _ABSENT


def _read_key(scope: dict[str, Any], name: str) -> tuple[Any]:
    return (scope.get(name, _ABSENT),)


def _write_key(scope: dict[str, Any], name: str, saved: tuple[Any]) -> None:
    if saved[0] is _ABSENT:
        scope.pop(name, None)
    else:
        scope[name] = saved[0]


def _read_mapping(mapping: Any) -> tuple[Any, ...]:
    return (*mapping, *mapping.values())


def _as_dict(saved: tuple[Any, ...]) -> dict[Any, Any]:
    return dict(zip(saved[: len(saved) // 2], saved[len(saved) // 2 :], strict=True))


def _write_mapping(mapping: dict[Any, Any], saved: tuple[Any, ...]) -> None:
    mapping.clear()
    mapping.update(_as_dict(saved))


def _read_owner(owner: Any) -> tuple[Any, ...]:
    """Python itself adds modules to a package, and names such as `__warningregistry__`."""
    pairs = [
        (name, value)
        for name, value in vars(owner).items()
        if name[:2] != "__" and type(value) is not ModuleType
    ]
    return (*(name for name, _ in pairs), *(value for _, value in pairs))


def _write_owner(owner: Any, saved: tuple[Any, ...]) -> None:
    old, new = _as_dict(_read_owner(owner)), _as_dict(saved)
    for name in old.keys() - new.keys():
        delattr(owner, name)
    for name, value in new.items():
        if old.get(name, _ABSENT) is not value:
            setattr(owner, name, value)


def _entries(source: Callable[[], Any]) -> tuple[Any, ...]:
    return tuple(source())


def _write_entries(container: Any, saved: tuple[Any, ...]) -> None:
    container.clear()
    (container.update if isinstance(container, set) else container.extend)(saved)


def _write_array(array: np.ndarray, saved: Any) -> None:
    make: Any = np.fromiter if array.dtype.hasobject else np.frombuffer
    array[...] = make(saved, array.dtype).reshape(array.shape)


def _position(iterator: Any) -> str:
    if isinstance(iterator, GeneratorType):
        frame = iterator.gi_frame
        return repr(frame and (frame.f_lasti, frame.f_locals))
    return content_digest(iterator)
