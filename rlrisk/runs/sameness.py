"""Whether two configs describe the same run, and if not, where they part."""

import hashlib
from itertools import zip_longest
from typing import Any

from rlrisk.config.schema import Config
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.rules.tabulating import rule_bytes
from rlrisk.settings.fixed import rule_file
from rlrisk.settings.sections import ProblemSection

LONGEST_SHOWN = 100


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
    if rule := rule_file(config.algorithm):
        settings["algorithm"]["rule"] = rule_bytes(rule).replace(b"\r\n", b"\n")
    return settings


def files_digest(config: Config) -> str | None:
    found = contents(config.problem).values()
    parts = [each if isinstance(each, bytes) else b"".join(each.values()) for each in found]
    return hashlib.sha256(b"\0".join(parts)).hexdigest() if parts else None


def contents(problem: ProblemSection) -> dict[str, bytes | dict[str, bytes]]:
    """For each key that names a file: its text with plain line ends, or a digest of each array."""
    return hooks_of(problem).file_contents() if problem.copy_names else {}


def _is_encoded(value: dict[Any, Any]) -> bool:
    """Whether it is the tagged form of an argument, whose parts mean nothing to a user."""
    return any(str(key).startswith("$") for key in value)


def first_difference(old: Any, new: Any, key: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict) and not _is_encoded(old | new):
        parts = sorted(old.keys() | new.keys(), key=lambda part: (part != "name", part))
        found = (first_difference(old.get(p), new.get(p), f"{key}.{p}".lstrip(".")) for p in parts)
        return next(filter(None, found), None)
    if old == new:
        return None
    if not isinstance(old, bytes) and not isinstance(new, bytes):
        shown = str(old), str(new)
        if all(len(each) <= LONGEST_SHOWN and each.isprintable() for each in shown):
            return f"{key} is {old} against {new}"
        return f"they have different values of {key}"
    if key.startswith("problem.path."):
        return f"the models differ in the array {key.removeprefix('problem.path.')}"
    if old is None or new is None:
        return f"only one has {key}"
    if isinstance(old, str) or isinstance(new, str):
        return f"only one has a file as {key}"
    if type(old) is not type(new):
        return "one model is a table and the other is arrays"
    lines = enumerate(zip_longest(old.split(b"\n"), new.split(b"\n")), 1)
    return f"the files of {key} differ at line {next(n for n, (a, b) in lines if a != b)}"
