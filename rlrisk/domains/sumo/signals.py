"""The traffic signals of a SUMO network: their movements, green phases and times to change."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from rlrisk.domains.sumo.xml_files import ADDITIONAL, NETWORK, elements, faults_named, seconds
from rlrisk.errors import RlriskError, warn

GREEN = "Gg"
USUAL_YELLOW = 3
# Where two phases run together, a link shows the later of their letters here.
_PRECEDENCE = "rsgG"
_RINGS = ("ring1", "ring2")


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


def read_signals(
    network: Path, additional: Sequence[Path] = (), pair_nema: bool = True
) -> list[Signal]:
    """Read the signals that have a choice of green phases, in the network's order.

    Like SUMO, this takes the last of a signal's programmes. Without `pair_nema`, each NEMA phase is
    shown alone.
    """
    programmes: dict[str, tuple[Path, Element]] = {}
    movements: dict[str, list[Movement]] = defaultdict(list)
    priorities: dict[str, float] = {}
    for path, kind in [(network, NETWORK), *((each, ADDITIONAL) for each in additional)]:
        for element in elements(path, kind):
            tag, given = element.tag, element.attrib
            with faults_named(path, element):
                if tag == "edge" and given.get("function", "normal") == "normal":
                    priorities[given["id"]] = float(given.get("priority", -1))
                elif tag == "tlLogic" and given.get("programID") == "off":
                    programmes.pop(given["id"], None)
                # One without phases only shifts an earlier programme's offset.
                elif tag == "tlLogic" and element.find("phase") is not None:
                    programmes[given["id"]] = path, element
                elif tag == "connection" and "tl" in given and given["from"] in priorities:
                    road, link = given["from"], int(given["linkIndex"])
                    lane = f"{road}_{given['fromLane']}"
                    movements[given["tl"]].append(Movement(road, lane, link, priorities[road]))
    signals = []
    for name, (path, programme) in programmes.items():
        with faults_named(path, programme):
            signals.append(_signal(programme, movements[name], pair_nema))
    if not (signals := [each for each in signals if len(each.phases) > 1 and each.movements]):
        raise RlriskError(
            f"{network} has no traffic signal with two or more green phases, so there is nothing "
            "to decide. Add signals in netedit, or with netconvert --tls.guess."
        )
    return signals


def _signal(programme: Element, movements: list[Movement], pair_nema: bool) -> Signal:
    name, phases = programme.attrib["id"], [phase.attrib for phase in programme.iter("phase")]
    lengths = {len(phase["state"]) for phase in phases}
    if len(lengths) != 1 or any(each.link >= min(lengths) for each in movements):
        raise ValueError("each phase's state needs one letter a link")
    is_nema = programme.get("type") == "NEMA"
    if is_nema and not pair_nema:
        warn(
            f"this run was begun with each NEMA phase of signal '{name}' shown alone, and keeps "
            "to that. A new run shows them in pairs, as the controller does."
        )
    states, yellows, all_reds = _dual_ring(programme) if is_nema and pair_nema else _cycle(phases)
    ever = set().union(*(_green_links(phase["state"]) for phase in phases))
    return Signal(
        name,
        list(dict.fromkeys(states)),
        math.ceil(max(yellows, default=USUAL_YELLOW)),
        math.ceil(max(all_reds, default=0)),
        [movement for movement in movements if movement.link in ever],
    )


def _green_links(state: str) -> set[int]:
    return {link for link, letter in enumerate(state) if letter in GREEN}


def _cycle(phases: list[dict[str, str]]) -> tuple[list[str], list[float], list[float]]:
    """The green states, yellow times and all-red times of phases that run one at a time."""
    always = set.intersection(*(_green_links(phase["state"]) for phase in phases))
    states, yellows, all_reds = [], [], []
    for phase in phases:
        state, duration = phase["state"], seconds(phase["duration"])
        if "y" in state.lower():
            yellows.append(duration)
        elif _green_links(state) == always:
            all_reds.append(duration)
        elif "u" not in state:
            states.append(state)
    return states, yellows, all_reds


def _dual_ring(programme: Element) -> tuple[list[str], list[float], list[float]]:
    """The same of a NEMA controller, which runs a phase of each ring on one side of a barrier."""
    phases = [phase.attrib for phase in programme.iter("phase")]
    by_number = {int(phase["name"]): phase["state"] for phase in phases}
    params = {each.attrib["key"]: each.attrib["value"] for each in programme.iter("param")}

    def numbers(key: str) -> list[int]:
        found = [number for number in map(int, params[key].split(",")) if number]
        if unknown := set(found) - by_number.keys():
            raise ValueError(f"{key} has phase {min(unknown)}, but no <phase> has that name")
        return found

    second = "coordinatePhases" if params.get("coordinatePhases") else "barrier2Phases"
    barriers = zip(numbers(second), numbers("barrierPhases"), strict=True)
    rings = [_sides(numbers(key), *ends) for key, ends in zip(_RINGS, barriers, strict=True)]
    states = [
        "".join(max(pair, key=_PRECEDENCE.find) for pair in zip(*both, strict=True))
        for side in zip(*rings, strict=True)
        for both in product(*([by_number[number] for number in ring] for ring in side))
    ]
    yellows = [seconds(phase["yellow"]) for phase in phases if "yellow" in phase]
    return states, yellows, [seconds(phase["red"]) for phase in phases if "red" in phase]


def _sides(ring: list[int], first_end: int, second_end: int) -> tuple[list[int], list[int]]:
    """A ring's phases on each side of the barriers, from the phases that end the sides."""
    if first_end not in ring or second_end not in ring or first_end == second_end:
        raise ValueError("each ring needs a phase of its own at each of the two barriers")
    start = ring.index(second_end) + 1
    ring = ring[start:] + ring[:start]
    cut = ring.index(first_end) + 1
    return ring[:cut], ring[cut:]
