"""What a run records of the user's code, so that an edit is noticed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import gymnasium

from rlrisk.config.schema import REFERENCES, Config
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.settings.digests import definitions_of
from rlrisk.settings.modules import enter, imported, superseded
from rlrisk.settings.references import given_object
from rlrisk.settings.registry import KINDS
from rlrisk.settings.sources import MAIN, sources_of

Record = dict[str, dict[str, str]]
"""By section of the config, the digest of each module that it names or that those import."""

# A run may change its script's variables, such as a count of calls, and that is no edit.
_before_running: dict[str, str] = {}
# For each config that is running, its sections' digests of the script when it began.
_at_start: dict[int, dict[str, str]] = {}


def record_of(config: Config, earlier: Record | None = None) -> Record:
    """Record the code as it is now, with any further modules that an `earlier` record has."""
    record = {}
    for section in KINDS:
        modules, script = _used_by(config, section)
        names = [*modules, *(earlier or {}).get(section, ())] if modules or script else []
        digests = {name: each.digest for name, each in sources_of(names).items()}
        if script := _at_start.get(id(config), {}).get(section, script):
            digests["__main__"] = _before_running.get(script, script)
        if digests:
            record[section] = dict(sorted(digests.items()))
    return record


def with_later_imports(record: Record) -> Record:
    """Add the modules that have since been imported under names that were computed."""
    return {
        section: {name: each.digest for name, each in sources_of(digests).items()} | digests
        for section, digests in record.items()
    }


def edits(recorded: Record | None, config: Config, sections: tuple[str, ...] = (*KINDS,)) -> str:
    """Name the modules that differ from a run's record. Runs of earlier releases have none."""
    now = record_of(config, recorded) if recorded else {}
    edited = {
        "the script or notebook" if name == "__main__" else f"module {name}"
        for section in sections
        for name, digest in (recorded or {}).get(section, {}).items()
        if now.get(section, {}).get(name, digest) != digest
    }
    return listing(sorted(edited))


def warn_of_edits(name: str, recorded: Record | None, config: Config) -> None:
    """Make a run's modules those in use, and say if they are not what it was trained with."""
    enter(config.code)
    if edited := edits(recorded, config):
        warn(
            f"{edited} has been edited since {name} was trained. This is its saved policy under "
            "the code as it is now, and its summary.json is out of date."
        )


def moved_folder(checkpoint: dict[str, Any], run: Path) -> str | None:
    """The folder that lies where the code's once did, seen from the run, if it has that code."""
    if not (relative := checkpoint.get("code_folder")):
        return None
    folder = (run / relative).resolve()
    tops = {name.partition(".")[0] for each in checkpoint["code"].values() for name in each}
    has_code = any((folder / top).is_dir() or (folder / f"{top}.py").is_file() for top in tops)
    return str(folder) if has_code else None


def places_of(config: Config, sections: tuple[str, ...] = (*KINDS,)) -> list[str]:
    """The files of the code. Equal files in two folders may each read the data beside them."""
    modules = [name for section in sections for name in _used_by(config, section)[0]]
    return sorted(os.path.realpath(each.path) for each in sources_of(modules).values())


@contextmanager
def running(config: Config) -> Iterator[None]:
    """Bring the code up to date, and take what then changes in a script as the run's doing."""
    scripts = {section: _used_by(config, section)[1] for section in KINDS}
    _at_start[id(config)] = scripts
    try:
        yield
    finally:
        _at_start.pop(id(config), None)
        for section, before in scripts.items():
            if before and (after := _used_by(config, section, load=False)[1]) != before:
                _before_running[after] = _before_running.get(before, before)


def _used_by(config: Config, section: str, load: bool = True) -> tuple[set[str], str]:
    """The modules that a section uses, and a digest of what it uses of the script or notebook.

    With `load` they are imported, since they may extend sys.path for the modules that they import.
    """
    modules, objects = set(), []
    for reference in _references(config, section):
        if (given := given_object(reference)) is not None:
            objects.append(given)
        elif "#" not in reference:
            modules.add(reference.partition(":")[0])
    if not (modules or objects):
        return set(), ""
    enter(config.code)
    used = definitions_of(objects)
    modules = (modules | used.modules) - {*MAIN}
    if not load:
        return modules, used.script
    for name in sorted(modules):
        # Whoever needs a module that cannot be imported says so.
        with suppress(Exception):
            if sources_of([name]):
                imported(name, section, config.code)
    for old in [each for each in used.code if each in superseded][:1]:
        raise RlriskError(
            f"{section} uses {old.__qualname__} as it was before {old.__module__}, or a module "
            "that it imports, was edited. Import it again, and make the config's objects anew."
        )
    return modules, used.script


def _references(config: Config, section: str) -> Iterator[Any]:
    """Each `module:name` in a section, and the entry point of a Gymnasium id."""
    settings = getattr(config, section)
    keys = ("name", "id", *REFERENCES.get(section, ()))
    texts = [getattr(settings, key, None) for key in keys]
    yield from (text for text in texts if text and ":" in text and not Path(text).is_absolute())
    yield from _tagged(getattr(settings, "kwargs", None) or getattr(settings, "stored", None))
    if (name := getattr(settings, "id", None)) and ":" not in name:
        for key, spec in list(gymnasium.registry.items()):
            if name in (key, key.rpartition("-v")[0]):
                yield from filter(None, (spec.entry_point, spec.vector_entry_point))


def _tagged(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from (value[tag] for tag in ("$import", "$object") if tag in value)
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _tagged(item)
