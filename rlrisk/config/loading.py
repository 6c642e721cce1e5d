"""From a file or a mapping, plus overrides, to a validated config or a message that says where."""

import os
from collections.abc import Callable, Container, Iterable, Mapping
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rlrisk.config.defaults import conflict, default_name, prefer_model_based, resolve_defaults
from rlrisk.config.schema import REFERENCES, Config, needs_name
from rlrisk.config.shipped import find_config
from rlrisk.errors import RlriskError, suggestion, warn
from rlrisk.settings.constraints import CostLimits
from rlrisk.settings.fixed import is_rule_file
from rlrisk.settings.frames import is_pandas
from rlrisk.settings.levels import checked_level, spelt_out
from rlrisk.settings.own import OwnObjective
from rlrisk.settings.references import folder_for, pinned
from rlrisk.settings.registry import KINDS, Kinds, file_keys
from rlrisk.settings.yaml_text import MOST_DEPTH, KeyPath, parse_yaml
from rlrisk.text import read_text

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]
MOST_CONFIG_BYTES = 10_000_000
# A run writes out every key. Together, these tell its settings from a config that a person wrote.
_KEYS_OF_A_RUN = {"constraints", "steps", "checkpoint_every", "seed", "device", "code"}


def parse_overrides(words: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals or not key:
            raise RlriskError(f"'{word}' is not an override. Write it like objective.bound=4.")
        overrides[key] = parse_yaml(text, f"override {word}", key)[0]
    return overrides


class Given(NamedTuple):
    """A config that is not yet checked, and where it came from."""

    data: dict[str, Any]
    origin: str
    folder: Path
    lines: dict[KeyPath, int]
    is_stored: bool
    """Whether these are the settings that a run has kept."""
    names_algorithm: bool
    """If not, `data` has the problem's learner, which `model-based` may yet replace."""


def read_config(
    source: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    point: Mapping[str, Any] | None = None,
) -> Given:
    """Paths are relative to the config file, also in a sweep's `point`, but not in `overrides`."""
    lines: dict[KeyPath, int] = {}
    if isinstance(source, Mapping):
        origin, folder, data = "config", Path.cwd(), _plain(source, own=_own_sections(source))
    else:
        file = find_config(Path(source))
        origin, folder = str(file), file.parent
        text = read_text(file, "config file", most=MOST_CONFIG_BYTES)
        if text.guessed_at:
            warn(
                f"{file}, line {text.guessed_at}: the encoding is not UTF-8, so it was read as "
                "Windows-1252. If names look wrong, save it as UTF-8."
            )
        data, lines = parse_yaml(text.content, origin)
        if not isinstance(data, dict):
            raise RlriskError(f"{file}: a config is a list of keys, such as `criterion: average`.")
    _expand_names(data)
    is_stored = data.keys() >= _KEYS_OF_A_RUN and (
        isinstance(source, Mapping) or (folder / "checkpoint.pt").is_file()
    )
    # Runs of earlier releases stored a level above a half as a plain number.
    for (*parents, last), level in spelt_out(data).items() if is_stored else ():
        reduce(getitem, parents, data)[last] = level

    def locate(settings: Any, keys: Iterable[str]) -> None:
        for key in keys if isinstance(settings, dict) else ():
            if isinstance(settings.get(key), str):
                settings[key] = str(_located(settings[key], folder, origin))

    # An override or the point may name another problem, to which the same paths then belong.
    layers = (data, overrides or {}, point or {})
    names = [_name_of(each.get(key)) for each in layers for key in ("problem", "problem.name")]
    files = {key for name in names for key in file_keys(name)}
    locate(data.get("problem"), files)
    locate(data, ["code", "start_from"])
    if isinstance(algorithm := data.get("algorithm"), dict) and is_rule_file(algorithm.get("rule")):
        locate(algorithm, ["rule"])
    _override_all(data, overrides or {})
    swept = _plain(point or {}, own=_own_sections(data, point or {}))
    locate(swept, (f"problem.{key}" for key in files))
    locate(swept, ["start_from", *["algorithm.rule"] * is_rule_file(swept.get("algorithm.rule"))])
    _override_all(data, swept)
    names_algorithm = _name_of(data.get("algorithm") or None) is not None
    for section in ("algorithm", "policy", "objective"):
        if isinstance(keys := data.get(section) or {}, dict):
            data[section] = {"name": _default_name(section, data)} | keys
    return Given(data, origin, folder, lines, is_stored, names_algorithm)


def load_config(
    source: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    point: Mapping[str, Any] | None = None,
    revise: Callable[[Given], Given] = lambda given: given,
) -> Config:
    """`revise` may change what was read before it is checked."""
    given = revise(read_config(source, overrides, point))
    data, origin, folder, lines, is_stored, names_algorithm = given
    data.pop("sweep", None)

    def place(path: KeyPath) -> str:
        for length in range(len(path), 0, -1):
            if (key := ".".join(path[:length])) in (point or {}):
                return f"{origin}, sweep.{key}"
            if key in (overrides or {}):
                return f"override {key}"
            if path[:length] in lines:
                return f"{origin}, line {lines[path[:length]]}"
        return origin

    named = _named_code(data)
    if isinstance(source, Mapping) and named:
        folder = Path(folder_for((section[key] for section, key in named), str(folder)))

    def code_folder() -> str:
        return str(_located(str(data.get("code") or folder), Path.cwd(), origin))

    for section, key in named:
        section[key] = pinned(section[key], code_folder())
    try:
        context = {"code": code_folder()} if _own_sections(data) else None
        config = Config.model_validate(data, context=context)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        faults = [f for f in error.errors() if f["type"] == "extra_forbidden"] or error.errors()
        explained = [_explain(fault, data) for fault in faults[:5]]
        raise RlriskError("\n".join(f"{place(at)}: {why}" for at, why in explained)) from None
    if not names_algorithm:
        prefer_model_based(config, data["algorithm"])
    try:
        resolve_defaults(config)
    except ValueError as error:
        raise RlriskError(f"{origin}: {error}") from None
    if reason := conflict(config):
        raise RlriskError(f"{origin}: {reason}")
    for key in config.problem.files:
        if path := getattr(config.problem, key):
            setattr(config.problem, key, str(_located(path, Path.cwd(), origin)))
    if config.start_from:
        config.start_from = str(_located(config.start_from, Path.cwd(), origin))
    if config.names_code:
        config.code = code_folder()
    if isinstance(config.objective, OwnObjective) and not is_stored:
        _check_own_level(config.objective)
    return config


def _check_own_level(settings: OwnObjective) -> None:
    try:
        level = settings.load()(**settings.arguments).tail_level
    except Exception:  # Most objectives have no level, and setting up reports any other fault.
        return
    checked_level(level, f"the tail_level of objective {settings.name}")


def _named_code(data: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """The sections and keys that hold a user's callable, or its `module:name`."""
    return [
        (section, key)
        for name in KINDS
        if isinstance(section := data.get(name), dict)
        for key in ("name", "id", *REFERENCES.get(name, ()))
        if callable(value := section.get(key)) or (isinstance(value, str) and ":" in value)
    ]


def _located(path: str, folder: Path, origin: str) -> Path:
    """A link keeps its own name, whose ending tells the kind of file."""
    try:
        whole = folder / Path(path).expanduser()
        whole.resolve()
        return whole.parent.resolve() / whole.name
    except (OSError, RuntimeError, ValueError):
        raise RlriskError(f"{origin}: the path {path[:60]!r} leads nowhere. Mend it.") from None


def _name_of(section: Any) -> Any:
    return section.get("name") if isinstance(section, Mapping) else section


def _own_sections(*layers: Mapping[str, Any]) -> set[str]:
    """The sections that name a user's class, in a config or in its overrides."""
    return {
        section
        for section, kinds in KINDS.items()
        for layer in layers
        if any(kinds.is_own(_name_of(layer.get(key))) for key in (section, f"{section}.name"))
    }


def _plain(value: Any, path: KeyPath = (), own: Container[str] = ()) -> Any:
    """A copy in built-in types, without NumPy scalars or paths.

    Arrays of a model, the kwargs of a user's code and keys of the `own` sections stay as given.
    """
    if len(path) > MOST_DEPTH:
        raise RlriskError(f"config: {path[0]} is nested more than {MOST_DEPTH} deep. Flatten it.")
    if path[:2] == ("problem", "arrays") and len(path) > 2:
        return value
    # In a sweep the last part of the path is the place in the list of values.
    in_sweep = path[:3] == ("sweep", "problem", "kwargs") and len(path) > 4 and not path[-1]
    is_own_key = len(path) > 1 and path[0] in own
    if in_sweep or is_own_key or (path[:2] == ("problem", "kwargs") and len(path) > 2):
        return _own_dicts(value)
    if isinstance(value, Mapping):
        return {str(k): _plain(item, (*path, *str(k).split(".")), own) for k, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, (*path, ""), own) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") and not is_pandas(value) else value


def _own_dicts(value: Any, depth: int = 0) -> Any:
    """Copy the dicts that an override could write into."""
    if type(value) is not dict or depth > MOST_DEPTH:
        return value
    return {key: _own_dicts(item, depth + 1) for key, item in value.items()}


def _expand_names(data: dict[str, Any]) -> None:
    """`criterion: average` is short for `criterion: {name: average}`."""
    for section in KINDS:
        if isinstance(data.get(section), str) or callable(data.get(section)):
            data[section] = {"name": data[section]}
        # The default algorithm depends on the whole config, so it waits for the overrides.
        name = section != "algorithm" and _default_name(section, data)
        if name and (given := data.get(section)):
            data[section] = {"name": name} | given if isinstance(given, dict) else given


def _default_name(section: str, data: dict[str, Any]) -> str | None:
    return default_name(section, _name_of(data.get("problem")), _name_of(data.get("algorithm")))


def _override_all(data: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    plain = _plain(overrides, own=_own_sections(data, overrides))
    # Names go first, since a new name drops the old kind's keys.
    for key in sorted(plain, key=lambda key: (key.count("."), not key.endswith(".name"))):
        _override(data, key, plain[key])


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    # A sweep's own keys are dotted.
    *parents, last = key.split(".", 1 if key.startswith("sweep.") else -1)
    branch = data
    for parent in parents:
        if not isinstance(branch.get(parent), dict):
            # A cost's number is the limit on its mean, which stays beside a new limit.
            is_mean = branch is data.get("constraints") and parent in branch
            branch[parent] = {"mean": branch[parent]} if is_mean else {}
        branch = branch[parent]
    if last == "name" and len(parents) == 1 and parents[0] in KINDS:
        named = {"name": _default_name(parents[0], data)} | branch
        for stale in _stale_keys(KINDS[parents[0]], named, value):
            branch.pop(stale, None)
    branch[last] = value
    _expand_names(data)


def _stale_keys(kinds: Kinds, section: dict[str, Any], name: Any) -> set[str]:
    """The keys that only the section's old kind had. A user's class shares none with ours."""
    old, new = kinds.find(section.get("name")), kinds.find(name)
    if not (old and new) or old is new:
        return set()
    if kinds.is_own(name) or kinds.is_own(section["name"]):
        return set(section)
    return old.model_fields.keys() - new.model_fields.keys()


def _explain(fault: ErrorDetails, data: dict[str, Any]) -> tuple[KeyPath, str]:
    path = tuple(str(part) for part in fault["loc"])
    key, kind = ".".join(path), fault["type"]
    if kind == "extra_forbidden":
        return path, f"unknown key '{key}'. {suggestion(path[-1], _keys_beside(path, data))}"
    if kind == "explained":
        return path, fault["msg"]
    if kind == "missing" and key in KINDS:
        return path, needs_name(key)
    if kind == "missing":
        return path, f"'{key}' is missing. Add it."
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not path:
        return path, reason
    return path, f"{key} is {str(fault['input'])[:60]!r}: {reason}."


def _keys_beside(path: KeyPath, data: dict[str, Any]) -> list[str]:
    kind: Any = Config
    if path[0] == "constraints":
        return [*CostLimits.model_fields]
    if len(path) > 1:
        kind = KINDS[path[0]][data[path[0]]["name"]]
    for part in path[1:-1]:
        kind = kind.model_fields[part].annotation
    return [*kind.model_fields, *["sweep"] * (kind is Config)]
