"""Users' text files, whichever way their editor encoded them."""

import codecs
from pathlib import Path

from rlrisk.errors import RlriskError, warn

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, kind: str) -> str:
    """The file's text with plain line ends. `kind` names the file in errors."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise RlriskError(f"{path}: no such {kind}. Check the path.") from None
    except OSError as error:
        raise RlriskError(f"{path}: cannot read this {kind}: {error.strerror}.") from None
    text = _decode(data, path)
    if text is None or "\0" in text:
        raise RlriskError(f"{path}: this {kind} is not plain text. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, path: Path) -> str | None:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:2].count(0) == 1:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked or b"\0" in data:
            return None
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        return None
    warn(
        f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
    )
    return text
