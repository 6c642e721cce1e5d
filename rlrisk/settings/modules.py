"""Importing the user's modules: from the run's own folder, and as their files are now.

Python keeps one module of each name, and never reads its file again. So the modules of one
project are set aside while another is in use, and an edited module is run anew.
"""

import builtins
import importlib
import inspect
import struct
import sys
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium

from rlrisk.errors import RlriskError
from rlrisk.settings.sources import (
    MAIN,
    Source,
    home_of,
    is_users,
    parsed,
    seen_imports,
    sources_of,
)

superseded: "weakref.WeakSet[Any]" = weakref.WeakSet()
"""The classes and functions of modules that have been run anew since."""

_lock = threading.RLock()
_folder: str | None = None
# The entries of sys.path that came with the folder in use, and leave with it.
_entries: list[str] = []
# By folder, the entries that its modules added, and the Gymnasium ids that they registered.
_own_entries: defaultdict[str | None, list[str]] = defaultdict(list)
_own_ids: defaultdict[str | None, dict[str, dict[str, Any]]] = defaultdict(dict)
# By home and top-level name, a package and its modules.
_set_aside: dict[tuple[str, str], dict[str, ModuleType]] = {}
# By file: the digest of what was run, the files that it imported, and a module to run anew.
_digests: dict[str, str] = {}
_linked: dict[str, dict[str, str]] = {}
_emptied: dict[str, ModuleType] = {}
# The modules that the user imported, once they have been compared with their files.
_met: "weakref.WeakSet[ModuleType]" = weakref.WeakSet()


class _Loader(SourceFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        """Keep an edited module's identity, as `importlib.reload` does."""
        if module := _emptied.pop(self.path, None):
            for name, value in list(vars(module).items()):
                if isinstance(value, type | FunctionType) and value.__module__ == spec.name:
                    superseded.add(value)
                if not name.startswith("__"):
                    delattr(module, name)
            module.__loader__ = self
        return module

    def exec_module(self, module: ModuleType) -> None:
        if _folder and Path(self.path).resolve().is_relative_to(_folder):
            own_import = partial(_import_in, _folder, module)
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": own_import}
        super().exec_module(module)

    def get_code(self, fullname: str) -> CodeType:
        """Read the source, since cached bytecode misses an edit within the same second."""
        content = self.get_data(self.path)
        _digests[self.path] = parsed(content)[0]
        _linked.pop(self.path, None)
        return self.source_to_code(content, self.path)


def _import_in(folder: str, module: ModuleType, *arguments: Any, **named: Any) -> ModuleType:
    """Import for a module of `folder`, whose functions may run while it is set aside."""
    if folder != _folder and sys.modules.get(module.__name__) is not module:
        enter(folder)
    return builtins.__import__(*arguments, **named)


class _Finder:
    """Puts the folder in use after libraries, but before the user's other folders."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        if path is None and home_of(spec) and (own := _in_folder(name, _folder, spec)):
            if not own.origin:
                # A package without __init__.py may have parts in several folders.
                parts = [str(Path(str(_folder), name)), *spec.submodule_search_locations]  # type: ignore[union-attr,misc]
                own.submodule_search_locations = list(dict.fromkeys(parts))
            spec = own
        if spec and type(spec.loader) is SourceFileLoader and is_users(spec.origin):
            spec.loader = _Loader(name, str(spec.origin))
            _note_importer(name)
        return spec


def _in_folder(name: str, folder: str | None, other: ModuleSpec | None) -> ModuleSpec | None:
    """The folder's module of this name. A mere subfolder does not displace a real module."""
    own = PathFinder.find_spec(name, [folder]) if folder else None
    return own if own and (own.origin or not (other and other.origin)) else None


def _note_importer(name: str) -> None:
    frame = inspect.currentframe()
    machinery = (__name__, "importlib", "_frozen_importlib")
    while frame and str(frame.f_globals.get("__name__")).startswith(machinery):
        frame = frame.f_back
    if frame and is_users(frame.f_code.co_filename):
        seen_imports[frame.f_code.co_filename].add(name)


def enter(folder: str | None) -> None:
    """Make imports find the modules of `folder`, and none of the folder that was in use."""
    global _folder
    with _lock:
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
        if folder is None:
            return
        before, folder = _folder, str(Path(folder).resolve())
        left = _swap_entries(folder)
        _folder = folder
        for top, module in list(sys.modules.items()):
            if "." in top or top in MAIN or not (home := home_of(spec := _spec_of(module))):
                continue
            if home in left or (home != folder and _in_folder(top, folder, spec)):
                names = [name for name in list(sys.modules) if name.partition(".")[0] == top]
                _set_aside[home, top] = {name: sys.modules.pop(name) for name in names}
        for home, top in list(_set_aside):
            if top not in sys.modules and home_of(_Finder.find_spec(top, None)) == home:
                sys.modules.update(_set_aside.pop((home, top)))
        if before != folder:
            for specs in _own_ids[before].values():
                _unregister(specs)
            for specs in _own_ids[folder].values():
                gymnasium.registry.update(specs)


def _spec_of(module: Any) -> ModuleSpec | None:
    # Asking a lazy module for an attribute would load it.
    return inspect.getattr_static(module, "__spec__", None) if module is not None else None


def _swap_entries(folder: str) -> set[str]:
    """Put the folder's entries on sys.path, and return those that have left it."""
    wanted = [*_own_entries[folder], folder, str(Path.cwd())]
    leaving = [each for each in _entries if each not in wanted]
    for entry in leaving:
        _entries.remove(entry)
        with suppress(ValueError):
            sys.path.remove(entry)
    for entry in wanted:
        if entry not in sys.path:
            sys.path.insert(0 if entry in _own_entries[folder] else len(sys.path), entry)
            _entries.append(entry)
    if not leaving:
        return set()
    return {str(Path(e).resolve()) for e in leaving} - {str(Path(e).resolve()) for e in sys.path}


def leaves_with_folder(home: str) -> bool:
    """Whether modules are found in `home` only while the present folder is in use."""
    return home in _entries and home != str(Path.cwd())


def is_set_aside(value: Any) -> bool:
    """Whether a class or a function belongs to a module of a folder that is not in use."""
    homes = (modules.get(value.__module__) for modules in _set_aside.values())
    return any(getattr(home, value.__qualname__, None) is value for home in homes)


def _unregister(specs: dict[str, Any]) -> None:
    for key, spec in specs.items():
        if gymnasium.registry.get(key) is spec:
            del gymnasium.registry[key]


def imported(module: str, key: str, folder: str | None) -> ModuleType:
    """Import a module as it is now. `folder` and the working folder come after libraries."""
    with _lock:
        importlib.invalidate_caches()
        enter(folder)
        if module in _drop_outdated(sources_of([module])):
            _unregister(_own_ids[_folder].pop(module, {}))
        path, ids = list(sys.path), dict(gymnasium.registry)
        try:
            found = importlib.import_module(module)
        except ImportError as error:
            raise RlriskError(
                f"{key}: cannot import '{module}': {error}. Install it, or set `code` to its "
                "folder."
            ) from None
        finally:
            _keep_with_folder(module, path, ids)
        for name, source in (sources := sources_of([module])).items():
            if name in sys.modules:
                _linked.setdefault(source.path, _imports_now(source, sources))
        return found


def _keep_with_folder(module: str, path: list[str], ids: dict[str, Any]) -> None:
    """Note what an import of the user's has added to sys.path and to Gymnasium's ids."""
    for entry in set(sys.path):
        added = sys.path.count(entry) - path.count(entry)
        if added > 0 and is_users(str(Path(entry).resolve())):
            _entries.extend([entry] * added)
            _own_entries[_folder] += [entry] * (entry != _folder)
    # Libraries that it imported register their ids only once, so those stay.
    specs = {
        key: spec
        for key, spec in gymnasium.registry.items()
        if ids.get(key) is not spec and sources_of([_module_of(spec)])
    }
    if specs:
        _own_ids[_folder][module] = specs


def _module_of(spec: Any) -> str:
    entry = spec.entry_point or spec.vector_entry_point
    return entry.partition(":")[0] if isinstance(entry, str) else getattr(entry, "__module__", "")


def _imports_now(source: Source, sources: dict[str, Source]) -> dict[str, str]:
    return {n: sources[n].path + sources[n].digest for n in source.imports & sources.keys()}


def _drop_outdated(sources: dict[str, Source]) -> set[str]:
    """Make the next import run each edited module anew, and each one that imports it."""
    outdated = {name for name, each in sources.items() if _is_outdated(name, each, sources)}
    while more := {
        name
        for name, each in sources.items()
        if name not in outdated and (each.imports | {name.rpartition(".")[0]}) & outdated
    }:
        outdated |= more
    for name in outdated & sys.modules.keys():
        _emptied[sources[name].path] = module = sys.modules.pop(name)
        # Otherwise `from package import name` would still find it.
        package, _, last = name.rpartition(".")
        if getattr(sys.modules.get(package), last, None) is module:
            delattr(sys.modules[package], last)
    return outdated


def _is_outdated(name: str, source: Source, sources: dict[str, Source]) -> bool:
    if (module := sys.modules.get(name)) is None:
        return False
    if type(getattr(module, "__loader__", None)) is SourceFileLoader and module not in _met:
        _met.add(module)
        _digests[source.path] = "" if _edited_since_import(module) else source.digest
        _linked.pop(source.path, None)
    now = _imports_now(source, sources)
    relinked = any(now.get(n, was) != was for n, was in _linked.get(source.path, {}).items())
    return relinked or _digests.get(source.path, source.digest) != source.digest


def _edited_since_import(module: ModuleType) -> bool:
    """Judge a module that the user imported, by its cached bytecode and its functions' code."""
    file = Path(str(module.__file__))
    with suppress(OSError, AttributeError, TypeError, struct.error):
        flags, *stamp = struct.unpack("<3I", Path(module.__cached__).read_bytes()[4:16])
        now = [int(file.stat().st_mtime) & 0xFFFFFFFF, file.stat().st_size & 0xFFFFFFFF]
        if not flags and not sys.dont_write_bytecode and stamp != now:
            return True
    try:
        codes = set(_nested([compile(file.read_bytes(), file, "exec", dont_inherit=True)]))
    except SyntaxError:
        return True
    spaces = [vars(each) for each in vars(module).values() if isinstance(each, type)]
    values = (each for space in (vars(module), *spaces) for each in space.values())
    own = (each.__code__ for each in values if isinstance(each, FunctionType))
    return any(code.co_filename == str(file) and code not in codes for code in own)


def _nested(constants: Iterable[Any]) -> Iterable[CodeType]:
    for each in constants:
        if isinstance(each, CodeType):
            yield each
            yield from _nested(each.co_consts)
