"""SUMO's XML files: reading them, plain or gzipped, and merging several into one."""

import gzip
import io
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from rlrisk.errors import RlriskError
from rlrisk.text import read_bytes

DAY = 86_400
SECONDS_IN = (1, 60, 3600, DAY)
_UNREADABLE = (ElementTree.ParseError, ValueError, LookupError, OSError, EOFError, zlib.error)


class FileKind(NamedTuple):
    name: str
    root: str
    wrong_roots: tuple[str, ...]
    """SUMO accepts any root, so only those that show a mix-up of files are refused."""


_CONFIGS = ("configuration", "sumoConfiguration")
NETWORK = FileKind("network file", "net", ("routes", "additional", "edges", "osm", *_CONFIGS))
ROUTES = FileKind("route file", "routes", ("net", *_CONFIGS))
ADDITIONAL = FileKind("additional file", "additional", ("net", *_CONFIGS))
SUMOCFG = FileKind("SUMO configuration", "configuration", ("net", "routes", "additional"))


def _children(path: Path, kind: FileKind) -> Iterator[Element]:
    """The root's children, each forgotten after use, since a city's files are large."""
    data = read_bytes(path, kind.name)
    plain = io.BytesIO(data)
    stream = gzip.GzipFile(fileobj=plain) if data.startswith(b"\x1f\x8b") else plain
    parents: list[Element] = []
    try:
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            if event == "end":
                parents.pop()
                if len(parents) == 1:
                    yield element
                    parents[0].clear()
                continue
            # SUMO reads past a default namespace.
            element.tag = element.tag.rpartition("}")[2]
            if not parents and element.tag in kind.wrong_roots:
                raise RlriskError(
                    f"{path} holds <{element.tag}>, where a {kind.name} holds <{kind.root}>. Give "
                    "a .net.xml as problem.network, a .rou.xml as problem.routes, and a .sumocfg "
                    "as problem.sumocfg."
                )
            if not parents and element.tag == "interval":
                # A file that a rerouter includes can be one bare interval.
                parents.append(Element(kind.root))
            parents.append(element)
    except _UNREADABLE as why:
        raise RlriskError(
            f"{path} cannot be read as XML: {why}. Mend the {kind.name}, and save it as UTF-8."
        ) from None


def elements(path: Path, kind: FileKind, including: tuple[Path, ...] = ()) -> Iterator[Element]:
    """The root's children, with each <include> replaced by what its file holds."""
    if path.resolve() in including:
        raise RlriskError(f"{path} includes itself. Remove that <include>.")

    def expanded(element: Element) -> Iterator[Element]:
        if element.tag == "include":
            with faults_named(path, element):
                included = path.parent / element.attrib["href"]
            yield from elements(included, kind, (*including, path.resolve()))
            return
        if element.find(".//include") is not None:
            element[:] = [each for child in element for each in expanded(child)]
        yield element

    for child in _children(path, kind):
        yield from expanded(child)


def merged(paths: Sequence[Path], kind: FileKind) -> bytes:
    """One file that holds all of these and names no other. One that is so already is unchanged."""
    if len(paths) == 1 and not _has_includes(paths[0], kind):
        return read_bytes(paths[0], kind.name)
    return document(kind, (line(each) for path in paths for each in elements(path, kind)))


def _has_includes(path: Path, kind: FileKind) -> bool:
    data = read_bytes(path, kind.name)
    # Parsing is slow, and most files can be cleared without it. UTF-16 has NULs between letters.
    if not data.startswith(b"\x1f\x8b") and b"<include" not in data.replace(b"\0", b""):
        return False
    return any(True for child in _children(path, kind) for _ in child.iter("include"))


def line(element: Element) -> str:
    element.tail = None
    return ElementTree.tostring(element, encoding="unicode")


def document(kind: FileKind, lines: Iterable[str]) -> bytes:
    return "\n".join([f"<{kind.root}>", *lines, f"</{kind.root}>\n"]).encode()


def seconds(text: str) -> float:
    """SUMO's times are seconds, or [days:]hours:minutes:seconds."""
    parts = text.split(":")[::-1]
    total = sum(float(part) * unit for part, unit in zip(parts, SECONDS_IN, strict=False))
    if len(parts) not in (1, 3, 4) or not math.isfinite(total):
        raise ValueError(f"'{text}' is not a time")
    return total


@contextmanager
def faults_named(path: Path, element: Element) -> Iterator[None]:
    """Turn a missing or malformed attribute into an error that names its element."""
    try:
        yield
    except (KeyError, ValueError, ZeroDivisionError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        name = element.get("id") or element.get("from")
        place = f"{element.tag} '{name}'" if name else f"<{element.tag}>"
        raise RlriskError(f"{path}, {place}: {fault}. Mend it.") from None
