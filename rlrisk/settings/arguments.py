"""The kwargs of a user's code as plain data for config.yaml, and back.

A value that YAML would change is a mapping with one tag, such as `{$tuple: [0, 3]}`. Reading one
never unpickles. What has no exact form of this kind stays in this process, as `$object`.
"""

import base64
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, JsonValue

from rlrisk.errors import RlriskError
from rlrisk.settings.digests import importable_name
from rlrisk.settings.references import held, hold, resolve, same_object
from rlrisk.settings.yaml_text import MOST_DEPTH

MOST_STORED_CHARACTERS = 1_000_000
MOST_LISTED_ENTRIES = 100
_COLLECTIONS = {"$tuple": tuple, "$set": set, "$frozenset": frozenset}
_TAGS = {*_COLLECTIONS, "$dict", "$float", "$text", "$range", "$path", "$import", "$object"}
_TAGS |= {"$array", "$scalar", "$frame", "$series"}


def _tag(value: Any) -> str | None:
    key = next(iter(value)) if type(value) is dict and len(value) == 1 else None
    return key if key in _TAGS else None


def _encode(value: Any, depth: int) -> Any:
    """Encoding twice changes nothing, since a stored config is read like any other."""
    kind = type(value)
    if depth > MOST_DEPTH:
        raise ValueError(f"it is nested more than {MOST_DEPTH} deep. Flatten it")
    if kind is float and not math.isfinite(value):
        return {"$float": str(value)}
    if kind is str and re.fullmatch(r"[-+]?[\d.]+[eE][-+]?\d+", value):
        return {"$text": f"'{value}'"}  # It would be read back as a number.
    if value is None or kind in (bool, int, float, str) or _tag(value):
        return value
    if kind is list:
        return [_encode(item, depth + 1) for item in value]
    if kind is dict and all(type(key) is str for key in value):
        return {key: _encode(item, depth + 1) for key, item in value.items()}
    with suppress(ValueError, TypeError):
        if (stored := _tagged(value, depth)) and len(json.dumps(stored)) <= MOST_STORED_CHARACTERS:
            return stored
    return {"$object": hold(value)}


def _tagged(value: Any, depth: int) -> dict[str, Any] | None:
    kind, inner = type(value), depth + 1
    if kind is tuple:
        return {"$tuple": _encode(list(value), inner)}
    if kind in (set, frozenset):
        return {f"${kind.__name__}": sorted(_encode(list(value), inner), key=json.dumps)}
    if kind is dict:
        return {"$dict": _encode([list(pair) for pair in value.items()], inner)}
    if kind is range:
        return {"$range": _encode([value.start, value.stop, value.step], inner)}
    if isinstance(value, Path):
        return {"$path": _encode(str(value), inner)}
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind != "V":
        if value.nbytes > MOST_STORED_CHARACTERS:
            return None
        return {"$array" if kind is np.ndarray else "$scalar": _encode(_array_parts(value), inner)}
    if kind.__module__.startswith("pandas") and kind.__name__ in ("DataFrame", "Series"):
        return _table(value, inner)
    name = importable_name(value)
    return {"$import": name} if name else None


def _array_parts(array: Any) -> dict[str, Any]:
    short = array.size <= MOST_LISTED_ENTRIES and array.dtype.char in "?bBhHiIlLqQefdU"
    if short or array.dtype.hasobject:
        values = array.ravel().tolist()
    else:
        values = "base64:" + base64.b64encode(array.tobytes()).decode()
    return {"dtype": array.dtype.str, "shape": list(array.shape), "values": values}


def _array(dtype: str, shape: list[int], values: Any) -> Any:
    if isinstance(values, str):
        content = base64.b64decode(values.removeprefix("base64:"))
        return np.frombuffer(content, dtype).reshape(shape).copy()
    return np.fromiter(values, dtype, len(values)).reshape(shape)


def _table(table: Any, depth: int) -> dict[str, Any] | None:
    """A DataFrame or Series, if it comes back exactly as it is."""
    import pandas as pd

    def column(values: Any) -> dict[str, Any]:
        frequency = getattr(values, "freqstr", None)
        dated = getattr(values.dtype, "tz", None)
        content = np.asarray(values.astype(str) if dated else values)
        return {"name": values.name, "dtype": str(values.dtype), "freq": frequency, "data": content}

    if table.size > MOST_STORED_CHARACTERS // 8 or table.attrs:
        return None
    if isinstance(table, pd.Series):
        tag, parts, check = "$series", [table.index, table], pd.testing.assert_series_equal
    else:
        parts = [table.index, table.columns, *(values for _, values in table.items())]
        tag, check = "$frame", pd.testing.assert_frame_equal  # type: ignore[assignment,unused-ignore]
    try:
        # What pandas says of this trial is nothing that the user could act on.
        with warnings.catch_warnings(action="ignore"):
            stored = {tag: _encode([column(part) for part in parts], depth)}
            check(_decode(stored, "", None), table, check_exact=True)
    except Exception:  # An extension type may raise anything when it is rebuilt from its name.
        return None
    # A table is held whole if any of its entries has to be.
    return None if any(held_references(stored)) else stored


def _from_columns(tag: str, parts: list[dict[str, Any]]) -> Any:
    import pandas as pd

    def index(name: Any, dtype: str, freq: str | None, data: Any) -> Any:
        labels = pd.Index(data, dtype=dtype, name=name, tupleize_cols=False)
        return type(labels)(labels, freq=freq) if freq else labels

    rows = index(**parts[0])
    columns = [pd.Series(p["data"], dtype=p["dtype"], name=p["name"]) for p in parts[1:]]
    if tag == "$series":
        return columns[0].set_axis(rows)
    return pd.concat(columns[1:], axis=1).set_axis(rows).set_axis(index(**parts[1]), axis=1)


def _decode(value: Any, key: str, folder: str | None) -> Any:
    if not (tag := _tag(value)):
        if isinstance(value, dict):
            return {name: _decode(item, key, folder) for name, item in value.items()}
        return [_decode(item, key, folder) for item in value] if isinstance(value, list) else value
    content = _decode(value[tag], key, folder)
    match tag:
        case "$object":
            return held(content, key)
        case "$import":
            return resolve(content, key, folder)
        case "$array":
            return _array(**content)
        case "$scalar":
            return _array(**content)[()]
        case "$frame" | "$series":
            return _from_columns(tag, content)
        case "$range":
            return range(*content)
        case "$text":
            return content[1:-1]
    kinds: dict[str, Any] = {"$dict": dict, "$float": float, "$path": Path, **_COLLECTIONS}
    return kinds[tag](content)


def decoded(
    kwargs: Mapping[str, Any], folder: str | None, under: str = "problem.kwargs"
) -> dict[str, Any]:
    """The kwargs as they were given: new and equal values, or a held object itself."""
    arguments = {}
    for name, value in kwargs.items():
        try:
            arguments[name] = _decode(value, f"{under}.{name}", folder)
        except (ValueError, TypeError, LookupError, ImportError) as error:
            raise RlriskError(
                f"{under}.{name} cannot be read back: {error}. Mend it, or give it again."
            ) from None
    return arguments


def held_references(value: Any) -> Iterator[str]:
    if _tag(value) == "$object":
        yield value["$object"]
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from held_references(item)


def same_argument(stored: Any, given: Any) -> bool:
    """Whether a run's argument is the given one, also if it was stored before there were tags."""
    if _tag(stored) == _tag(given) == "$object":
        return same_object(stored["$object"], given["$object"])
    with suppress(RlriskError, ValueError):
        return bool(stored == given or stored == _encode(_untagged(_decode(given, "", None)), 0))
    return False


def _untagged(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _untagged(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_untagged(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def encoded(kwargs: Any) -> Any:
    """The kwargs as plain data, which `decoded` reads back."""
    if not isinstance(kwargs, dict):
        return kwargs
    # They stand three deep: problem, kwargs, name.
    return {name: _encode(value, 3) for name, value in kwargs.items()}


Arguments = Annotated[dict[str, JsonValue], BeforeValidator(encoded)]
