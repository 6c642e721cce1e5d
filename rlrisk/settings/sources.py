"""The user's source files: which they are, what they import, and a digest of each."""

import ast
import hashlib
import importlib.util
import re
import sysconfig
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import NamedTuple

_LIBRARIES = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1])
MAIN = ("__main__", "__mp_main__")

seen_imports: defaultdict[str, set[str]] = defaultdict(set)
"""By file, the modules that it was seen to import, whose names it may have computed."""


class Source(NamedTuple):
    path: str
    digest: str
    imports: frozenset[str]


@cache
def is_users(path: str | None) -> bool:
    """Whether a file or folder is no part of Python, of an installed package or of rlrisk."""
    if not path or not Path(path).is_absolute():
        return False
    place = Path(path).resolve()
    installed = {"site-packages", "dist-packages"} & set(place.parts)
    return not installed and not any(map(place.is_relative_to, _LIBRARIES))


def home_of(spec: ModuleSpec | None) -> str | None:
    """The folder in which a top-level module or package of the user's was found."""
    places = [*(spec.submodule_search_locations or [spec.origin or ""])] if spec else []
    return str(Path(places[0]).parent.resolve()) if places and is_users(places[0]) else None


def top_spec(name: str) -> ModuleSpec | None:
    """Find the top-level package of a module, as an import would now, without running it."""
    with suppress(ValueError, ImportError):
        if (top := name.partition(".")[0]) not in MAIN:
            return importlib.util.find_spec(top)
    return None


def sources_of(names: Iterable[str]) -> dict[str, Source]:
    """The user's modules among these, and all of theirs that they import, even in functions."""
    found: dict[str, Source] = {}
    waiting, tried = list(names), set()
    while waiting:
        if (name := waiting.pop()) in tried:
            continue
        tried.add(name)
        if "." in name:
            waiting.append(name.rpartition(".")[0])
        if path := _file_of(name):
            package = name if Path(path).stem == "__init__" else name.rpartition(".")[0]
            with suppress(OSError):
                digest, imports = parsed(Path(path).read_bytes())
                whole = frozenset(_absolute(imports, package)) | seen_imports[path]
                found[name] = Source(path, digest, whole)
                waiting += whole
    return found


def _file_of(name: str) -> str | None:
    if not home_of(spec := top_spec(name)):
        return None
    for part in name.split(".")[1:]:
        spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
    return spec.origin if spec and (spec.origin or "").endswith(".py") else None


def _absolute(names: Iterable[str], package: str) -> Iterator[str]:
    for name in names:
        with suppress(ImportError):
            yield importlib.util.resolve_name(name, package)


@lru_cache(maxsize=4096)
def parsed(content: bytes) -> tuple[str, frozenset[str]]:
    """A file's digest and its imports. Comments, layout and a script's main block do not count."""
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):
        return hashlib.sha256(content).hexdigest()[:16], frozenset()
    tree.body = [each for each in tree.body if not _is_main_block(each)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    imports = frozenset(name for node in ast.walk(tree) for name in _imported_by(node))
    return hashlib.sha256(ast.unparse(tree).encode()).hexdigest()[:16], imports


def _is_main_block(node: ast.stmt) -> bool:
    is_plain_if = isinstance(node, ast.If) and not node.orelse
    return is_plain_if and ast.unparse(node).startswith("if __name__ == '__main__':")


def _imported_by(node: ast.AST) -> list[str]:
    """The names that may be modules, also in `import_module("name")` and in entry points."""
    match node:
        case ast.Import(names=names):
            return [each.name for each in names]
        case ast.ImportFrom(module=module, names=names, level=level):
            base = "." * level + (module or "")
            return [base, *(f"{base}{'.' * bool(module)}{each.name}" for each in names)]
        case ast.Call(func=function, args=[ast.Constant(value=str(name)), *_]):
            return [name] * ast.unparse(function).endswith(("import_module", "__import__"))
        case ast.Constant(value=str(text)) if re.fullmatch(r"[\w.]+:\w+", text):
            return [text.partition(":")[0]]
    return []
