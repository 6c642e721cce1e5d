"""The one simulation that libsumo holds in a process, and its errors in the user's terms."""

import os
import re
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from rlrisk.errors import RlriskError
from rlrisk.text import read_bytes

LIBRARIES = "libgl1 libx11-6 libxext6 libxrender1 libatomic1 libexpat1"
OWNER = "rlrisk.owner"
MOST_LETTERS = 400
# Validation could fetch schemas from the web. The last line keeps statistics of the trips.
OPTIONS = (
    *("--no-warnings", "--no-step-log", "--xml-validation", "never"),
    *("--xml-validation.net", "never", "--xml-validation.routes", "never"),
    *("--device.tripinfo.probability", "1", "--precision", "6"),
)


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


@contextmanager
def _error_output() -> Iterator[IO[bytes]]:
    """SUMO prints why it cannot load, from C++, and raises only "Process Error"."""
    with tempfile.TemporaryFile() as file:
        usual = os.dup(2)
        try:
            os.dup2(file.fileno(), 2)
            yield file
        finally:
            os.dup2(usual, 2)
            os.close(usual)


class Simulation:
    """Any number of these can take turns in a process, since each trajectory loads afresh.

    The loaded simulation carries its owner's mark, so none is stepped or closed by another.
    """

    def __init__(self, network: str, routes: str) -> None:
        self.sumo, self.network, self.routes = _libsumo(), network, routes
        # Copies outlast any edits during a run, and SUMO would split a name at a comma.
        folder = tempfile.mkdtemp(prefix="rlrisk-sumo-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.copies = [str(Path(folder, name)) for name in ("net.xml", "rou.xml")]
        for given, copy in zip((network, routes), self.copies, strict=True):
            Path(copy).write_bytes(read_bytes(Path(given), "file"))
        self.faults = (self.sumo.TraCIException, self.sumo.FatalTraCIError)
        self.mark = uuid.uuid4().hex
        weakref.finalize(self, _close, self.sumo, self.mark)

    def load(self, begin: int, seed: int, *options: str) -> None:
        if _owner(self.sumo) == "":
            raise RlriskError(
                "This process has a libsumo simulation of its own, and can hold only one. "
                "Call libsumo.close() first."
            )
        files = ("--net-file", self.copies[0], "--route-files", self.copies[1])
        with _error_output() as printed:
            try:
                self.sumo.load([*files, "-b", str(begin), "--seed", str(seed), *OPTIONS, *options])
            except self.faults as error:
                if self.sumo.isLoaded():
                    self.sumo.close()
                printed.seek(0)
                raise self._refusal(printed.read().decode(errors="replace") or str(error)) from None
        self.sumo.simulation.setParameter("", OWNER, self.mark)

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

    def _refusal(self, said: str) -> RlriskError:
        said = said.replace(self.copies[0], self.network).replace(self.copies[1], self.routes)
        first = next(filter(str.strip, re.split(r"^Error: ", said, flags=re.M)), "")
        reason = " ".join(first.split())[:MOST_LETTERS].rstrip(".")
        return RlriskError(
            f"SUMO cannot run {self.routes} on {self.network}: {reason}. Mend the file at fault."
        )
