"""A user's table as delimited text, from a text file, an archive, a workbook, Parquet or pandas.

Readers see only this text, and a run directory keeps it, so a run reads its copy the same way.
"""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from rlrisk.errors import RlriskError, listing
from rlrisk.readers.typed_files import parquet_frame, worksheet_text
from rlrisk.settings.problems import GIVEN_FRAME, TableSettings
from rlrisk.text import MOST_DATA_BYTES, check_size, decoded, read_bytes

# A new run is stored with this number. Runs with a lower one took `1.0` and `1` for two names,
# and read neither a log's counts, nor its end flags, nor its times.
READING_VERSION = 4
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_ZIP, _PARQUET = b"PK\x03\x04", b"PAR1"
# Each with the place of its mark.
_NOT_READ = {
    (0, b"\xd0\xcf\x11\xe0"): "an .xls workbook, or one with a password",
    (30, b"mimetypeapplication/vnd.oasis"): "an OpenDocument file",
    (0, b"\x28\xb5\x2f\xfd"): "compressed with Zstandard",
    (0, b"7z\xbc\xaf"): "a 7-Zip archive",
    (0, b"ARROW1\0"): "a Feather file",
    (257, b"ustar\0"): "a tar archive",
    (257, b"ustar  \0"): "a tar archive",
}


class Origin(NamedTuple):
    """How messages name a table, and the lines of its text."""

    name: str
    unit: str = "line"
    header_lines: int = 0
    """Of a DataFrame or a Parquet file, whose rows count from 0 under the header."""

    def rows(self, *lines: int) -> str:
        """Name these lines for a message, as in "line 4" or "rows 2, 3"."""
        first = self.header_lines and self.header_lines + 1
        return f"{self.unit}{'s' * (len(lines) > 1)} {listing(line - first for line in lines)}"

    def place(self, *lines: int) -> str:
        in_header = max(lines) <= self.header_lines
        return self.name if in_header else f"{self.name}, {self.rows(*lines)}"


class Table(NamedTuple):
    origin: Origin
    content: str
    guessed_at: int = 0
    """As in `Text`."""


def read_as_before(settings: TableSettings) -> bool:
    """Whether the table is that of a stored run whose policy fits an earlier way of reading it."""
    return (settings.stored_format or READING_VERSION) < READING_VERSION


def read_table(settings: TableSettings, kind: str) -> Table:
    """Read a user's table as text, for `read_sheet`. `kind` names the file in errors."""
    found = _opened(settings, kind)
    if isinstance(found, Table):
        return found
    return Table(
        Origin(str(settings.path)), *decoded(found, settings.path, kind, settings.encoding)
    )


def table_bytes(settings: TableSettings, kind: str) -> bytes:
    """A plain file that reads the same under the same settings."""
    found = _opened(settings, kind)
    if not isinstance(found, Table):
        return found
    # The byte-order mark outranks an encoding that was of no use to the original.
    return found.content.encode("utf-8-sig" if settings.encoding else "utf-8", "replace")


def _opened(settings: TableSettings, kind: str) -> Table | bytes:
    """A typed table, or the bytes of a text file."""
    if frame := settings.frame:
        return Table(Origin(GIVEN_FRAME, "row", frame.header_lines), frame.text)
    assert settings.path
    name, data = settings.path, read_bytes(Path(settings.path), kind)
    try:
        data = _unpacked(data, name, kind)
        is_workbook = data.startswith(_ZIP) and _is_workbook(data, name, kind)
    except RlriskError:
        raise
    except Exception:  # Zip and the compressions raise many kinds for a damaged file.
        raise RlriskError(
            f"{name} is a workbook or an archive that is damaged or has a password. "
            f"Save the {kind} again."
        ) from None
    if is_workbook:
        place, text = worksheet_text(data, name, settings.sheet)
        return Table(Origin(place, "row"), text)
    if data.startswith(_PARQUET) and b"\0" in data:
        frame = parquet_frame(data, name)
        return Table(Origin(name, "row", frame.header_lines), frame.text)
    return data


def _unpacked(data: bytes, name: str, kind: str) -> bytes:
    _refuse_other_formats(data, name, kind)
    opener = next((each for mark, each in _COMPRESSIONS.items() if data.startswith(mark)), None)
    if opener:
        file = opener(io.BytesIO(data))
    elif data.startswith(_ZIP) and not _is_workbook(data, name, kind):
        file = _only_member(zipfile.ZipFile(io.BytesIO(data)), name, kind)
    else:
        return data
    whole = io.BytesIO()
    with file:
        while part := file.read(2**24):
            if whole.tell() + len(part) > MOST_DATA_BYTES:
                raise RlriskError(
                    f"{name} unpacks to more than {MOST_DATA_BYTES / 1e6:,.0f} MB, the limit for "
                    f"a {kind}. Check that it is the right one, or make it smaller."
                )
            whole.write(part)
    _refuse_other_formats(data := whole.getvalue(), name, kind)
    return data


def _refuse_other_formats(data: bytes, name: str, kind: str) -> None:
    for (place, mark), what in _NOT_READ.items():
        if data.startswith(mark, place):
            raise RlriskError(f"{name} is {what}. Save the {kind} as CSV, .xlsx or Parquet.")


def _is_workbook(data: bytes, name: str, kind: str) -> bool:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(f"{name}, unpacked,", kind, sum(each.file_size for each in archive.infolist()))
    return "[Content_Types].xml" in archive.namelist()


def _only_member(archive: zipfile.ZipFile, name: str, kind: str) -> io.BufferedIOBase:
    # macOS adds hidden files of its own.
    files = [each for each in archive.namelist() if each.rpartition("/")[2][:1] not in ("", ".")]
    if len(files) != 1:
        raise RlriskError(
            f"{name} is an archive of {len(files)} files ({listing(files)}). Unpack it, and give "
            f"the {kind} itself."
        )
    return archive.open(files[0])  # type: ignore[return-value]
