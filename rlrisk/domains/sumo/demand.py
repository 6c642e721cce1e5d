"""The traffic of SUMO's route files, rewritten so that a simulation can begin at any time.

SUMO drops a vehicle that follows a later one in its file. It also takes the times that a flow
leaves out from the simulation's own, which differ here from one trajectory to the next.
"""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from rlrisk.domains.sumo.xml_files import DAY, ROUTES, document, faults_named, line, seconds

VEHICLES = ("vehicle", "trip", "flow")
FLOWS = ("flow", "personFlow", "containerFlow")
DEPARTING = (*VEHICLES, *FLOWS, "person", "container")
_UNTIMED = ("triggered", "containerTriggered", "split", "now")
_HOURLY = ("perHour", "vehsPerHour", "personsPerHour", "containersPerHour")


class Departures(NamedTuple):
    first: float
    last: float
    number: float
    """For a random flow, the mean."""


class Demand(NamedTuple):
    routes: bytes
    """One route file: definitions, then whatever departs, in order of time."""
    vehicles: list[Departures]

    @property
    def period(self) -> tuple[int, int]:
        """The seconds at which the first and the last vehicle set out."""
        first = min(each.first for each in self.vehicles)
        return math.floor(first), math.ceil(max(each.last for each in self.vehicles))

    def departures(self, begin: float, end: float) -> int:
        """How many vehicles set out from `begin` to `end`, on average."""

        def share(first: float, last: float) -> float:
            if first == last:
                return begin <= first <= end
            return max(min(last, end) - max(first, begin), 0) / (last - first)

        return round(sum(count * share(first, last) for first, last, count in self.vehicles))


def read_demand(found: Iterable[tuple[Path, Element]], begin: float, end: float | None) -> Demand:
    """Gather the traffic into one route file, in order of time.

    `begin` and `end` are those of the user's own simulation, which SUMO gives to flows.
    """
    lines: list[tuple[float, str]] = []
    vehicles = []
    for path, parent in found:
        with faults_named(path, parent):
            # An <interval> gives its times to the flows inside it.
            times = parent.attrib if parent.tag == "interval" else {}
            since = seconds(times["begin"]) if "begin" in times else begin
            until = seconds(times["end"]) if "end" in times else end
        for element in parent if parent.tag == "interval" else [parent]:
            with faults_named(path, element):
                departures = _fix_times(element, since, until)
            if departures and not departures.number:
                continue
            lines.append((departures.first if departures else -math.inf, line(element)))
            if departures and element.tag in VEHICLES:
                vehicles.append(departures)
    lines.sort(key=lambda each: each[0])
    return Demand(document(ROUTES, (text for _, text in lines)), vehicles)


def _fix_times(element: Element, begin: float, end: float | None) -> Departures | None:
    """Write the times that it leaves to the simulation into it. None if it has no time."""
    if element.tag not in DEPARTING:
        return None
    given, is_flow = element.attrib, element.tag in FLOWS
    key = "begin" if is_flow else "depart"
    start = given.get(key, "begin") if is_flow else given[key]
    if start in _UNTIMED:
        return None
    if start == "begin":
        given[key] = str(begin)
    first = seconds(given[key])
    if not is_flow:
        return Departures(first, first, 1)
    rate = _rate(given)
    if rate and "number" in given and "end" not in given:
        number = float(given["number"])
        last = first + number / rate
        if "probability" not in given:
            return Departures(first, last, number)
        # SUMO would count this number from wherever the simulation begins.
        del given["number"]
        given["end"] = str(last)
    last = seconds(given.setdefault("end", str(first + DAY if end is None else max(end, first))))
    if last < first:
        raise ValueError("it ends before it begins")
    return Departures(
        first, last, float(given["number"]) if rate is None else rate * (last - first)
    )


def _rate(flow: dict[str, str]) -> float | None:
    """Departures a second, if the flow states that."""
    period = flow.get("period", "")
    if period.startswith("exp("):
        return float(period[4:-1])
    if period:
        return 1 / seconds(period)
    if "probability" in flow:
        return float(flow["probability"])
    return next((float(flow[key]) / 3600 for key in _HOURLY if key in flow), None)
