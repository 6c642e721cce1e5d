"""The one simulation that libsumo holds in a process, and its messages in the user's terms."""

import os
import re
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rlrisk.domains.sumo.files import SumoFiles
from rlrisk.domains.sumo.sumocfg import FILE_OPTIONS
from rlrisk.errors import RlriskError, warn

LIBRARIES = "libgl1 libx11-6 libxext6 libxrender1 libatomic1 libexpat1"
OWNER = "rlrisk.owner"
MOST_LETTERS = 400
# Validation could fetch schemas from the web. The last line keeps statistics of the trips.
OPTIONS = (
    "--no-step-log", "--xml-validation", "never",
    "--xml-validation.net", "never", "--xml-validation.routes", "never",
    "--device.tripinfo.probability", "1", "--precision", "6",
)  # fmt: skip
# Warnings that differ only in these are of one kind.
_PARTICULARS = re.compile(r"'[^']*'|[-\d.:]+")
# The first is about validation, which is off. The second follows a warning of the same teleport.
_NO_NEWS = re.compile("SUMO_HOME|ends teleporting")


def _libsumo() -> Any:
    try:
        import libsumo
    except ModuleNotFoundError:
        raise RlriskError(
            "Problem 'sumo' needs SUMO. In a clone, run: pip install -c constraints.txt \".[sumo]\""
        ) from None
    except ImportError as error:
        raise RlriskError(
            f"SUMO cannot be loaded: {error}. On Debian, run: apt-get install {LIBRARIES}"
        ) from None
    return libsumo


def _owner(sumo: Any) -> str | None:
    """None if nothing is loaded, and empty for a simulation that is not rlrisk's."""
    return sumo.simulation.getParameter("", OWNER) if sumo.isLoaded() else None


def _close(sumo: Any, mark: str) -> None:
    if _owner(sumo) == mark:
        sumo.close()


@dataclass(frozen=True)
class SumoWarnings:
    """Gives the user the first of each kind, since a jam can cause thousands."""

    kinds: set[str] = field(default_factory=set)

    def __call__(self, text: str) -> None:
        kind = _PARTICULARS.sub("", text)
        if kind not in self.kinds and not _NO_NEWS.search(text):
            self.kinds.add(kind)
            warn(f"SUMO says: {text}. Others of this kind are not shown.")


class Simulation:
    """Loads and steps the process's one libsumo simulation.

    Any number of these can take turns, since each trajectory loads afresh. The loaded simulation
    carries its owner's mark, so none is stepped or closed by another.

    A seed fixes all that SUMO is given. But at some junctions SUMO 1.28 gives way differently from
    one load of the same files to the next, so such a network's runs do not repeat exactly.
    """

    def __init__(self, files: SumoFiles, on_warning: Callable[[str], None]) -> None:
        self.sumo, self.files, self.on_warning = _libsumo(), files, on_warning
        folder = tempfile.mkdtemp(prefix="rlrisk-sumo-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.copies = {key: str(Path(folder, f"{key}.xml")) for key in FILE_OPTIONS}
        Path(self.copies["network"]).write_bytes(files.network)
        Path(self.copies["routes"]).write_bytes(files.demand.routes)
        Path(self.copies["additional"]).write_bytes(files.additional)
        self.printed = os.open(Path(folder, "printed"), os.O_RDWR | os.O_CREAT | os.O_APPEND)
        weakref.finalize(self, os.close, self.printed)
        self.faults = (self.sumo.TraCIException, self.sumo.FatalTraCIError)
        self.mark = uuid.uuid4().hex
        weakref.finalize(self, _close, self.sumo, self.mark)

    def load(self, begin: int, seed: int, *options: str) -> None:
        if _owner(self.sumo) == "":
            raise RlriskError(
                "This process has a libsumo simulation of its own, and can hold only one. "
                "Call libsumo.close() first."
            )
        arguments = [f"--{FILE_OPTIONS[key]}={copy}" for key, copy in self.copies.items()]
        arguments += ["-b", str(begin), "--seed", str(seed), *self.files.cfg.arguments]
        try:
            with self._listening():
                self.sumo.load([*arguments, *OPTIONS, *options])
        except self.faults as error:
            if self.sumo.isLoaded():
                self.sumo.close()
            # Where SUMO has printed the reason, it raises only "Process Error".
            errors = [text for level, text in self._messages() if level == "Error"]
            raise self._refusal(errors[0] if errors else str(error)) from None
        self.sumo.simulation.setParameter("", OWNER, self.mark)
        self._pass_on_warnings()

    def step(self, until: int) -> None:
        """Simulate up to this second. Call it while `running`."""
        with self._listening():
            self.sumo.simulation.step(until)
        self._pass_on_warnings()

    def close(self) -> None:
        _close(self.sumo, self.mark)

    @contextmanager
    def running(self) -> Iterator[Any]:
        """libsumo, for calls on the simulation that this has loaded."""
        if _owner(self.sumo) != self.mark:
            raise RlriskError(
                "Another run took this process's one SUMO simulation. Use processes, not threads."
            )
        try:
            yield self.sumo
        except self.faults as error:
            self.close()
            raise self._refusal(str(error)) from None

    @contextmanager
    def _listening(self) -> Iterator[None]:
        """SUMO prints from C++, so only the process's own standard error can catch it."""
        usual = os.dup(2)
        try:
            os.dup2(self.printed, 2)
            yield
        finally:
            os.dup2(usual, 2)
            os.close(usual)

    def _messages(self) -> list[tuple[str, str]]:
        """The level and the text of each since the last call."""
        if not (size := os.lseek(self.printed, 0, os.SEEK_END)):
            return []
        os.lseek(self.printed, 0, os.SEEK_SET)
        said = os.read(self.printed, size).decode(errors="replace")
        os.ftruncate(self.printed, 0)
        _, *parts = re.split(r"^(Warning|Error): ", said, flags=re.M)
        return list(zip(parts[::2], parts[1::2], strict=True))

    def _pass_on_warnings(self) -> None:
        for _, text in self._messages():
            self.on_warning(self._reworded(text))

    def _reworded(self, said: str) -> str:
        for key, copy in self.copies.items():
            said = said.replace(copy, self.files.names(key))
        return " ".join(said.split())[:MOST_LETTERS].rstrip(".")

    def _refusal(self, said: str) -> RlriskError:
        return RlriskError(
            f"SUMO cannot run {self.files.names('routes', 'additional')} on "
            f"{self.files.names('network')}: {self._reworded(said)}. Mend the file at fault."
        )
