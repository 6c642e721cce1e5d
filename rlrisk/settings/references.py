"""Users' Python functions and objects in a config, as text.

What an import can find is `module:name`. Anything else stays in this process, and is named
`module:name#fingerprint-digest`. Formats 1 and 2 may lack the digest.
"""

import functools
import hashlib
import re
import sys
import weakref
from collections import Counter
from collections.abc import Callable, Iterable
from importlib.machinery import PathFinder
from pathlib import Path
from types import CellType, FunctionType
from typing import Annotated, Any

from pydantic import BeforeValidator

from rlrisk.errors import RlriskError, warn
from rlrisk.settings.digests import (
    content_digest,
    importable_name,
    rebinds_variables,
    without_addresses,
)
from rlrisk.settings.modules import imported, leaves_with_folder
from rlrisk.settings.sources import MAIN, home_of, top_spec

# What was given to this process that no import can find, such as lambdas.
_given: dict[str, Any] = {}
# Running an environment may change the objects behind it. They keep their first reference.
_in_use: Counter[str] = Counter()
_first_reference: dict[str, str] = {}


def as_reference(value: Any) -> Any:
    """Turn a function or a class into its reference, and check the form of a given one."""
    if isinstance(value, str) and not re.fullmatch(r"[\w.]+:.+", value):
        raise ValueError("write it as module:name")
    if not callable(value):
        return value
    if hasattr(value, "state_dict") and not isinstance(value, type):
        raise ValueError("give its class, or a function that makes it")
    return importable_name(value) or hold(value)


def _factory_as_text(value: Any) -> Any:
    is_instance = not callable(value) and hasattr(value, "reset") and hasattr(value, "step")
    return hold(value) if is_instance else as_reference(value)


Reference = Annotated[str, BeforeValidator(as_reference)]
Factory = Annotated[str, BeforeValidator(_factory_as_text)]
"""A reference that may also be to the environment or simulator itself."""


def hold(value: Any) -> str:
    """Keep an object for the life of this process, and return its reference."""
    for reference in list(+_in_use):
        _accept_changes(reference)
    reference = _reference_now(value)
    _given[reference] = _given[_without_digest(reference)] = _bound_now(value)
    return reference


def held(reference: str, key: str) -> Any:
    if reference not in _given:
        raise RlriskError(
            f"{key} was a Python object ({reference.partition('#')[0]}) that config.yaml cannot "
            "store, and this process has not been given it. Call rlrisk.train with the same "
            "config and resume=True first, or build the object inside a top-level factory."
        )
    return _given[reference]


def same_object(stored: str, given: str) -> bool:
    """Whether a run's reference, perhaps from before there were digests, means the given one."""
    both_held = stored in _given and given in _given
    return stored == _without_digest(given) or (both_held and _given[stored] is _given[given])


def lend(references: Iterable[str], borrower: object) -> None:
    """While `borrower` lives, changes to these objects are rlrisk's doing and not the user's."""
    for reference in references:
        if reference not in _given or reference == _without_digest(reference):
            continue
        if _in_use[reference] or _reference_now(_given[reference]) == reference:
            _in_use[reference] += 1
            weakref.finalize(borrower, _give_back, reference).atexit = False
        else:
            warn(
                f"{reference.partition('#')[0]}, or an object that it holds, has changed since "
                "the run began, and is used as it is now. Give each run objects of its own."
            )


def _give_back(reference: str) -> None:
    _in_use[reference] -= 1
    if not _in_use[reference]:
        _accept_changes(reference)


def _accept_changes(reference: str) -> None:
    if (now := _describe(_given[reference])) != reference:
        _first_reference[now] = reference


def _reference_now(value: Any) -> str:
    text = _describe(value)
    return _first_reference.get(text, text)


def _describe(value: Any) -> str:
    named = value.func if isinstance(value, functools.partial) else value
    module = getattr(named, "__module__", None) or type(named).__module__
    name = getattr(named, "__qualname__", type(named).__name__)
    fingerprint = _fingerprint(value) if callable(value) else "object"
    return f"{module}:{name}#{fingerprint}-{content_digest(value)}"


def _without_digest(reference: str) -> str:
    return re.sub(r"(#\w+)-\w+$", r"\1", reference)


def _fingerprint(function: Any) -> str:
    """Hash the code and how its captured values print. Stored runs rely on this exact recipe."""
    code = getattr(function, "__code__", None)
    parts = [function, code and (code.co_code, code.co_consts, code.co_names)]
    parts += [getattr(function, "__defaults__", None)]
    parts += [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    return hashlib.sha256(without_addresses(repr(parts)).encode()).hexdigest()[:8]


def _bound_now(function: Any) -> Any:
    """Copy a function with its variables' present values, which a loop would go on to change."""
    if not isinstance(function, FunctionType) or rebinds_variables(function):
        return function
    code = function.__code__
    cells = tuple(CellType(cell.cell_contents) for cell in function.__closure__ or ())
    copy = FunctionType(code, dict(function.__globals__), None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return functools.update_wrapper(copy, function)


def given_object(reference: Any) -> Any:
    """The object behind a reference that no file stands for: a held one, or the script's."""
    if not isinstance(reference, str):
        return reference
    module, _, name = reference.partition(":")
    script = sys.modules.get(module) if module in MAIN else None
    return _given.get(reference, getattr(script, name, None))


def folder_for(named: Iterable[Any], default: str) -> str:
    """The folder of the first of the user's modules among some references and callables."""
    for each in named:
        module = each.partition(":")[0] if isinstance(each, str) else _module_of(each)
        if isinstance(each, str) and PathFinder.find_spec(module.partition(".")[0], [default]):
            return default
        if home := home_of(top_spec(module)):
            return home
    return default


def pinned(value: Any, folder: str | None) -> Any:
    """Hold a callable if its name would lead elsewhere, or nowhere, for a run of `folder`."""
    if not (folder and importable_name(value)):
        return value
    home = home_of(top_spec(module := _module_of(value)))
    if home in (None, str(Path(folder).resolve())):
        return value
    shadowed = PathFinder.find_spec(module.partition(".")[0], [folder])
    return hold(value) if shadowed or leaves_with_folder(str(home)) else value


def _module_of(value: Any) -> str:
    return getattr(value, "__module__", None) or ""


def resolve(reference: str, key: str, folder: str | None) -> Callable[..., Any]:
    if reference in _given:
        given = _given[reference]
        return given if callable(given) else lambda: given
    module, _, name = reference.partition(":")
    found = None if "#" in name else getattr(imported(module, key, folder), name, None)
    if not callable(found):
        raise RlriskError(
            f"{key}: cannot find '{reference}' in this process. Put the function at the top level "
            "of a module, and name that in the config as module:name."
        )
    return found
