"""Whether two configs describe the same run, and if not, where they part."""

import hashlib
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from rlrisk.config.schema import FILE_KEYS, Config
from rlrisk.problems.model_file import model_arrays, model_bytes
from rlrisk.readers.tables import table_bytes
from rlrisk.settings.problems import TableSettings, TabularSettings
from rlrisk.settings.sections import ProblemSection
from rlrisk.text import read_bytes


def comparable(config: Config) -> dict[str, Any]:
    """The settings that decide a result. A file counts by its content, not its place."""
    settings = config.model_dump(
        exclude={
            "checkpoint_every": True,
            "code": True,
            "device": True,
            "problem": {"arrays", "sheet", "workers"},
        }
    )
    settings["problem"] |= contents(config.problem)
    return settings


def files_digest(config: Config) -> str | None:
    found = contents(config.problem).values()
    parts = [each if isinstance(each, bytes) else b"".join(each.values()) for each in found]
    return hashlib.sha256(b"\0".join(parts)).hexdigest() if parts else None


def contents(problem: ProblemSection) -> dict[str, bytes | dict[str, bytes]]:
    """For each key that names a file: its text with plain line ends, or a digest of each array."""
    if isinstance(problem, TabularSettings) and problem.holds_arrays:
        arrays = sorted(model_arrays(problem).items())
        return {"path": {name: _digest(array) for name, array in arrays}}
    return {key: file_bytes(problem, key).replace(b"\r\n", b"\n") for key in problem.copy_names}


def file_bytes(problem: ProblemSection, key: str) -> bytes:
    """What a run directory keeps a copy of."""
    if (merged := problem.merged_file(key)) is not None:
        return merged
    if isinstance(problem, TabularSettings):
        return model_bytes(problem)
    if isinstance(problem, TableSettings) and key == "path":
        return table_bytes(problem, "file")
    return read_bytes(Path(getattr(problem, key)), "file")


def _digest(array: np.ndarray) -> bytes:
    """Numbers count by their values, whatever their type."""
    values = array.astype("<f8") if array.dtype.kind in "biuf" else array
    return hashlib.sha256(str(array.shape).encode() + values.tobytes()).digest()


def first_difference(old: Any, new: Any, key: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        parts = sorted(old.keys() | new.keys(), key=lambda part: (part != "name", part))
        found = (first_difference(old.get(p), new.get(p), f"{key}.{p}".lstrip(".")) for p in parts)
        return next(filter(None, found), None)
    if old == new:
        return None
    if not isinstance(old, bytes) and not isinstance(new, bytes):
        return f"{key} is {old} against {new}"
    if key.removeprefix("problem.") not in FILE_KEYS:
        return f"the models differ in the array {key.removeprefix('problem.path.')}"
    if old is None or new is None:
        return f"only one has {key}"
    if type(old) is not type(new):
        return "one model is a table and the other is arrays"
    lines = enumerate(zip_longest(old.split(b"\n"), new.split(b"\n")), 1)
    return f"the files of {key} differ at line {next(n for n, (a, b) in lines if a != b)}"
