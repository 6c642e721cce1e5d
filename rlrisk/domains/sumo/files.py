"""The user's SUMO files, gathered into what a run keeps and what SUMO is given.

SUMO is not asked, so that a saved policy loads beside the user's own simulation, or without one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

from rlrisk.domains.sumo.demand import DEPARTING, Demand, read_demand
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.domains.sumo.sumocfg import FILE_OPTIONS, KINDS, SumoCfg, read_sumocfg
from rlrisk.domains.sumo.xml_files import (
    ADDITIONAL,
    NETWORK,
    ROUTES,
    document,
    elements,
    line,
    merged,
)
from rlrisk.errors import RlriskError, doubt, listing

_ONLY_WRITERS = ("edgeData", "laneData", "vTypeProbe", "timedEvent")
_FILE_READERS = ("rerouter", "variableSpeedSign", "calibrator")
NO_FILE = "NUL"


@dataclass(frozen=True)
class SumoFiles:
    """A scenario's files, held in memory so that edits during a run change nothing."""

    cfg: SumoCfg
    network: bytes
    additional: bytes
    demand: Demand

    def names(self, *keys: str) -> str:
        """The user's files under these keys, for messages."""
        return listing(path for key in keys for path in self.cfg.files[key])


def configuration(settings: SumoSettings) -> SumoCfg:
    """Read the .sumocfg, if there is one.

    A key that names a file outranks the .sumocfg, as on SUMO's command line.
    """
    cfg = read_sumocfg(Path(settings.sumocfg)) if settings.sumocfg else SumoCfg()
    files = {
        key: [Path(given)] if (given := getattr(settings, key)) else cfg.files.get(key, [])
        for key in KINDS
    }
    for key, found in (
        ("network", files["network"]),
        ("routes", files["routes"] or files["additional"]),
    ):
        if not found:
            raise RlriskError(
                f"{settings.sumocfg} has no <{FILE_OPTIONS[key]}>. Add it, or give problem.{key}."
            )
    return replace(cfg, files=files)


def kept_file(settings: SumoSettings, key: str) -> bytes:
    """The run directory's one file for this key."""
    cfg = configuration(settings)
    return cfg.naming(settings.files) if key == "sumocfg" else merged(cfg.files[key], KINDS[key])


def read_files(settings: SumoSettings) -> SumoFiles:
    cfg = configuration(settings)
    if cfg.unapplied:
        doubt(
            f"{settings.sumocfg}: rlrisk does not apply {listing(cfg.unapplied)}, so the traffic "
            "may differ from that of your own simulation. Remove them from the file to go without."
        )
    additional: list[str] = []

    def traffic() -> Iterator[tuple[Path, Element]]:
        for path in cfg.files["additional"]:
            for element in elements(path, ADDITIONAL):
                if element.tag in (*DEPARTING, "interval"):
                    yield path, element
                elif element.tag not in _ONLY_WRITERS:
                    additional.append(line(_without_outputs(path, element)))
        for path in cfg.files["routes"]:
            yield from ((path, element) for element in elements(path, ROUTES))

    demand = read_demand(traffic(), cfg.begin, cfg.end)
    network = merged(cfg.files["network"], NETWORK)
    files = SumoFiles(cfg, network, document(ADDITIONAL, additional), demand)
    if not demand.vehicles:
        raise RlriskError(
            f"{files.names('routes', 'additional')} has no <vehicle>, <trip> or <flow> with a "
            "time. Add some."
        )
    return files


def _without_outputs(path: Path, element: Element) -> Element:
    """Send an element's outputs nowhere, and refuse what a run cannot keep.

    Detectors stay, since actuated signals read them, but must not overwrite the user's files.
    """
    place = f"{path}, {element.tag} '{element.get('id') or element.get('junctionID')}'"
    if element.tag == "wautJunction":
        raise RlriskError(
            f"{place}: switching programmes by time of day would take the signal from the policy. "
            "Remove it, and put the programme that you want last."
        )
    if element.tag in _FILE_READERS and "file" in element.attrib:
        raise RlriskError(f"{place}: a run cannot keep its `file`. Use an <include> inside it.")
    for key in {"file", "output"} & element.attrib.keys():
        element.set(key, NO_FILE)
    for param in element.findall("param[@key='file']"):
        param.set("value", NO_FILE)
    return element
