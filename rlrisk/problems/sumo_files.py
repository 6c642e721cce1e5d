"""What rlrisk needs to know of SUMO's files: the signals, and when vehicles set out.

SUMO is not asked, so that a saved policy loads beside the user's own simulation, or without one.
"""

import gzip
import io
import math
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from rlrisk.errors import RlriskError
from rlrisk.text import read_bytes

GREEN = "Gg"
USUAL_YELLOW = 3
DAY = 86_400
SECONDS_IN = (1, 60, 3600, DAY)
_RATES = ("perHour", "vehsPerHour")


class Movement(NamedTuple):
    """One way through a junction."""

    road: str
    lane: str
    link: int
    """Its place in the signal's states."""
    priority: float


class Signal(NamedTuple):
    name: str
    phases: list[str]
    """The green ones, as SUMO's states: a letter a link."""
    yellow: int
    all_red: int
    """Each in seconds."""
    movements: list[Movement]


def _elements(path: Path, kind: str, roots: tuple[str, ...]) -> Iterator[ElementTree.Element]:
    """The root's children, each forgotten after use, since a city's files are large."""
    data = read_bytes(path, kind)
    plain = io.BytesIO(data)
    stream = gzip.GzipFile(fileobj=plain) if data.startswith(b"\x1f\x8b") else plain
    parents: list[ElementTree.Element] = []
    try:
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            if event == "end":
                parents.pop()
                if len(parents) == 1:
                    yield element
                    parents[0].clear()
            elif not parents and element.tag not in roots:
                raise RlriskError(
                    f"{path} holds <{element.tag}>, where a {kind} holds <{roots[0]}>. Give the "
                    ".net.xml as problem.network and the .rou.xml as problem.routes."
                )
            elif element.tag == "include":
                raise RlriskError(
                    f"{path} includes another file, which a run cannot keep. Merge them into one."
                )
            else:
                parents.append(element)
    except (ElementTree.ParseError, ValueError, LookupError, OSError, EOFError, zlib.error) as why:
        raise RlriskError(
            f"{path} cannot be read as XML: {why}. Mend the {kind}, and save it as UTF-8."
        ) from None


def _seconds(text: str) -> float:
    """SUMO's times are seconds, or [days:]hours:minutes:seconds."""
    parts = text.split(":")[::-1]
    seconds = sum(float(part) * unit for part, unit in zip(parts, SECONDS_IN, strict=False))
    if len(parts) not in (1, 3, 4) or not math.isfinite(seconds):
        raise ValueError(f"'{text}' is not a time")
    return seconds


def _faulty(path: Path, element: ElementTree.Element, error: Exception) -> RlriskError:
    fault = f"{error} is missing" if isinstance(error, KeyError) else error
    name = element.get("id") or element.get("from") or ""
    return RlriskError(f"{path}, {element.tag} '{name}': {fault}. Mend it.")


def read_signals(path: Path) -> list[Signal]:
    """Those with a choice of green phases, in the file's order. Like SUMO, this takes the last
    of a signal's programmes.
    """
    programmes: dict[str, list[tuple[str, float]]] = {}
    movements: dict[str, list[Movement]] = defaultdict(list)
    priorities: dict[str, float] = {}
    for element in _elements(path, "network file", ("net",)):
        given = element.attrib
        try:
            if element.tag == "edge" and given.get("function", "normal") == "normal":
                priorities[given["id"]] = float(given.get("priority", -1))
            elif element.tag == "tlLogic":
                phases = (phase.attrib for phase in element.iter("phase"))
                programmes[given["id"]] = [(p["state"], _seconds(p["duration"])) for p in phases]
            elif element.tag == "connection" and "tl" in given and given["from"] in priorities:
                road, link = given["from"], int(given["linkIndex"])
                lane = f"{road}_{given['fromLane']}"
                movements[given["tl"]].append(Movement(road, lane, link, priorities[road]))
        except (KeyError, ValueError) as error:
            raise _faulty(path, element, error) from None
    signals = [_signal(path, name, each, movements[name]) for name, each in programmes.items()]
    if not (signals := [each for each in signals if len(each.phases) > 1 and each.movements]):
        raise RlriskError(
            f"{path} has no traffic signal with two or more green phases, so there is nothing to "
            "decide. Add signals in netedit, or with netconvert --tls.guess."
        )
    return signals


def _signal(
    path: Path, name: str, programme: list[tuple[str, float]], movements: list[Movement]
) -> Signal:
    lengths = {len(state) for state, _ in programme}
    if len(lengths) != 1 or any(each.link >= min(lengths) for each in movements):
        raise RlriskError(
            f"{path}, tlLogic '{name}': each phase's state needs one letter a link. Mend them."
        )
    greens = [{n for n, letter in enumerate(state) if letter in GREEN} for state, _ in programme]
    always, ever = set.intersection(*greens), set.union(*greens)
    phases, yellows, all_reds = [], [], [0.0]
    for (state, duration), green in zip(programme, greens, strict=True):
        if "y" in state.lower():
            yellows.append(duration)
        elif green == always:
            all_reds.append(duration)
        elif "u" not in state and state not in phases:
            phases.append(state)
    yellow, all_red = math.ceil(max(yellows, default=USUAL_YELLOW)), math.ceil(max(all_reds))
    return Signal(name, phases, yellow, all_red, [m for m in movements if m.link in ever])


def read_period(path: Path) -> tuple[int, int]:
    """The seconds at which the first and the last vehicle set out."""
    first, last = math.inf, -math.inf
    for parent in _elements(path, "route file", ("routes", "additional", "flows", "trips")):
        # An <interval> gives its times to the flows inside it.
        for element in parent if parent.tag == "interval" else [parent]:
            try:
                if span := _departures(element.tag, parent.attrib | element.attrib):
                    first, last = min(first, span[0]), max(last, span[1])
            except (KeyError, ValueError, ZeroDivisionError) as error:
                raise _faulty(path, element, error) from None
    if first > last:
        raise RlriskError(f"{path} has no <vehicle>, <trip> or <flow> with a time. Add some.")
    return math.floor(first), math.ceil(last)


def _departures(tag: str, given: dict[str, str]) -> tuple[float, float] | None:
    if tag not in ("vehicle", "trip", "flow"):
        return None
    start = given.get("begin", "0") if tag == "flow" else given["depart"]
    if start in ("triggered", "containerTriggered", "split", "now", "begin"):
        return None
    begin = _seconds(start)
    if tag != "flow":
        return begin, begin
    if "end" in given:
        return begin, _seconds(given["end"])
    gap = _mean_gap(given) if "number" in given else None
    return begin, begin + (gap * float(given["number"]) if gap else DAY)


def _mean_gap(flow: dict[str, str]) -> float | None:
    period = flow.get("period", "")
    if period.startswith("exp("):
        return 1 / float(period[4:-1])
    if period:
        return _seconds(period)
    if "probability" in flow:
        return 1 / float(flow["probability"])
    return next((3600 / float(flow[key]) for key in _RATES if key in flow), None)
