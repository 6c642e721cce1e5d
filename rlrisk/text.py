"""Users' text files, whichever way their editor encoded them."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path
from typing import NamedTuple

from rlrisk.errors import RlriskError

MOST_DATA_BYTES = 1_000_000_000
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Western words have their accents among plain letters. Other scripts, and UTF-8, do not.
_NOT_WESTERN = re.compile(
    r"\ufffd|[^\0-\x7f]{3}|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])|[Â-Å][^\0-\x7fÀ-ÿ]"
)
_INVISIBLE = " \t\n\u200b\u200e\u200f\ufeff"


class Text(NamedTuple):
    content: str
    """With plain line ends."""
    guessed_at: int = 0
    """The first line that is not UTF-8, if the text had to be taken for Windows-1252."""


def read_bytes(path: Path, kind: str, most: int = MOST_DATA_BYTES) -> bytes:
    """`kind` names the file in errors."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise RlriskError(f"{path} is a folder, a pipe or a device. Give the {kind} itself.")
        check_size(str(path), kind, status.st_size, most)
        return path.read_bytes()
    except FileNotFoundError:
        raise RlriskError(f"{path}: no such {kind}. Check the path.") from None
    except OSError as error:
        raise RlriskError(f"{path}: cannot read this {kind}: {error.strerror}.") from None


def check_size(source: str, kind: str, size: int, most: int = MOST_DATA_BYTES) -> None:
    if size > most:
        raise RlriskError(
            f"{source} holds {size / 1e6:,.0f} MB, and the limit for a {kind} is "
            f"{most / 1e6:,.0f} MB. Check that it is the right one, or make it smaller."
        )


def read_text(
    path: Path, kind: str, encoding: str | None = None, most: int = MOST_DATA_BYTES
) -> Text:
    return decoded(read_bytes(path, kind, most), path, kind, encoding)


def decoded(data: bytes, path: object, kind: str, encoding: str | None) -> Text:
    """A byte-order mark outranks `encoding`."""
    if data.startswith(_WORKBOOKS):
        raise RlriskError(f"{path} is a workbook or an archive. Save the {kind} as plain text.")
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if known is None and data[:2].count(0) == 1:
        known = "utf-16-be" if data[0] == 0 else "utf-16-le"
    guessed_at = 0
    try:
        content = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(known or "utf-8", "replace")
        guessed_at = _plain_ends(before).count("\n") + 1
        if known:
            raise RlriskError(
                f"{path}, line {guessed_at}: this is not {known.removesuffix('-sig')} text. "
                f"Save the {kind} again, as UTF-8."
            ) from None
        content = data.decode("cp1252", "replace")
    content = _plain_ends(content)
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise RlriskError(
            f"{path}, line {line}: this {kind} is not plain text, as it has a NUL character. "
            "Save it as UTF-8 text."
        )
    return Text(content, guessed_at)


def _plain_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def looks_garbled(name: str) -> bool:
    """Whether a name that was read as Windows-1252 was surely written in something else."""
    return _NOT_WESTERN.search(name) is not None


def normal_name(name: str) -> str:
    """One spelling for names that look the same, however their accents and spaces were typed."""
    if name.isascii():
        return name.strip()
    spaced = name.replace("\u00a0", " ").replace("\u202f", " ")
    return unicodedata.normalize("NFC", spaced.strip().strip(_INVISIBLE))


def cost_name(name: str) -> str:
    """Headers may be in any case and spacing, so the costs that they name are too."""
    return "_".join(re.findall(r"[^\s_-]+", normal_name(name).lower()))
