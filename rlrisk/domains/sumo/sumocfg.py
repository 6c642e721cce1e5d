"""A .sumocfg: the files that it names, its period, and its options that shape the traffic."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from rlrisk.domains.sumo import xml_files as sumo_xml
from rlrisk.domains.sumo.xml_files import (
    ADDITIONAL,
    NETWORK,
    ROUTES,
    SUMOCFG,
    faults_named,
    seconds,
)
from rlrisk.errors import RlriskError

KINDS = {"network": NETWORK, "routes": ROUTES, "additional": ADDITIONAL}
FILE_OPTIONS = {"network": "net-file", "routes": "route-files", "additional": "additional-files"}
_SYNONYMS = {
    **dict.fromkeys(("n", "net"), "net-file"),
    **dict.fromkeys(("r", "routes"), "route-files"),
    **dict.fromkeys(("a", "additional"), "additional-files"),
    "b": "begin",
    "e": "end",
}
# Outputs, messages, the GUI and the server change no traffic, and rlrisk draws the seeds.
_IRRELEVANT = re.compile(
    r".*(output|dump|\blog\b|warnings|xml-validation|threads).*|(gui|save-|window-|write-).*"
    r"|(device\.)?(tripinfo|vehroutes?|emissions|ssm|fcd)(\..*)?|summary|netstate|precision.*"
    r"|verbose|print-options|language|human-readable-time|route-steps|remote-port|num-clients"
    r"|random|seed|start|quit-on-end|delay|game|breakpoints|tracker-interval|disable-textures"
)
# These are passed to SUMO. None of them reads or writes a file.
_APPLIED = re.compile(
    r"(step-|time-to-|scale|lateral-resolution|lanechange\.|(intermodal-)?collision\.|ignore-"
    r"|default\.|carfollow\.|max-depart-delay|max-num-(vehicles|persons)|no-internal-links"
    r"|(eager|emergency|sloppy)-insert|insertion-checks|random-depart-offset|extrapolate-departpos"
    r"|tls\.(actuated|delay_based|yellow)\.|pedestrian\.(model|striping|timegap)|persontrip\."
    r"|routing-algorithm|weights\.|(person-)?device\.(re)?routing\.|(junction|with)-taz|mapmatch\."
    r"|device\.(glosa|driverstate|bluelight)\.|parking\.|use-stop-|railsignal|waiting-time-memory)"
)


@dataclass(frozen=True)
class SumoCfg:
    files: dict[str, list[Path]] = field(default_factory=dict)
    """By the keys of `KINDS`."""
    options: dict[str, str] = field(default_factory=dict)
    """Those that could change the traffic, but for the files and the period."""
    begin: float = 0.0
    end: float | None = None

    @property
    def arguments(self) -> list[str]:
        return [f"--{name}={value}" for name, value in self.options.items() if _APPLIED.match(name)]

    @property
    def unapplied(self) -> list[str]:
        return [name for name in self.options if not _APPLIED.match(name)]

    def naming(self, copy_names: Mapping[str, str]) -> bytes:
        """The file again, for a folder that holds the others under these names."""
        values = {option: copy_names[key] for key, option in FILE_OPTIONS.items()}
        values |= {"begin": str(self.begin)} | ({} if self.end is None else {"end": str(self.end)})
        options = (Element(name, value=value) for name, value in (values | self.options).items())
        return sumo_xml.document(SUMOCFG, map(sumo_xml.line, options))


def read_sumocfg(path: Path) -> SumoCfg:
    files: dict[str, list[Path]] = {}
    options: dict[str, str] = {}
    times: dict[str, float] = {}
    keys = {option: key for key, option in FILE_OPTIONS.items()}
    for element in (each for group in sumo_xml.elements(path, SUMOCFG) for each in group.iter()):
        name = _SYNONYMS.get(element.tag, element.tag)
        value = _with_variables(element.get("value", element.get("v", element.text or "")).strip())
        if not value or _IRRELEVANT.fullmatch(name):
            continue
        with faults_named(path, element):
            if name in keys:
                files[keys[name]] = [_located(path, each) for each in value.split(",") if each]
            elif name in ("begin", "end"):
                times[name] = seconds(value)
            elif name == "step-length" and 1000 % round(1000 * seconds(value)):
                raise ValueError(f"lights change on whole seconds, which {value} does not divide")
            else:
                options[name] = value
    if len(files.get("network", ())) > 1:
        raise RlriskError(f"{path} names several networks. Merge them with netconvert.")
    end = times.get("end", -1)
    return SumoCfg(files, options, times.get("begin", 0.0), end if end >= 0 else None)


def _with_variables(value: str) -> str:
    return re.sub(r"\$\{(\w+)\}", lambda found: os.environ.get(found[1], found[0]), value)


def _located(sumocfg: Path, name: str) -> Path:
    """SUMO saves a space in a name as %20, and on Windows a path with backslashes."""
    given = sumocfg.parent / os.path.expanduser(name.strip())  # noqa: PTH111 (it never raises)
    return given if given.exists() else sumocfg.parent / unquote(name.strip()).replace("\\", "/")
