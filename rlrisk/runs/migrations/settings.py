"""Settings of formats 1 to 3 in today's form, and the defaults that those runs began with."""

from collections.abc import Container
from typing import Any, NamedTuple

from pydantic import BaseModel

from rlrisk.config.schema import Config
from rlrisk.settings.levels import spelt_out
from rlrisk.settings.model_based import ModelBasedSettings
from rlrisk.settings.registry import KINDS

LEARNERS = ("actor-critic", "ppo", "sac", "spsa", "sf", "spsa-newton", "sf-newton")
EARLIER_COPIES = 32
# Only a learner that pooled its samples had this `check` by default.
POOLED_CHECK = "0.6"


class Past(NamedTuple):
    """What a run of an earlier format was. Its later checkpoints keep this."""

    pooled_as: str | None
    """The learner's name, if the run pooled its samples and so was `model-based`."""


def past_of_unstarted(data: dict[str, Any]) -> Past | None:
    """A sweep stores its runs before they start. Until format 4 no learner had `learner`."""
    keys = _section(data, "algorithm")
    if keys.get("name") not in LEARNERS or "learner" in keys:
        return None
    return Past(
        keys["name"] if keys.get("check") == POOLED_CHECK and keys.get("trials") != "0" else None
    )


def upgrade_stored(data: dict[str, Any], past: Past, spared: Container[str]) -> None:
    """Bring the content of a run's config.yaml up to date, but not the sections in `spared`."""
    if "algorithm" not in spared:
        _rename_pooled(data, past)
    for name, kinds in KINDS.items():
        keys = {} if name in spared else _section(data, name)
        if not kinds.is_own(keys.get("name")) and (kind := kinds.find(keys.get("name"))):
            _drop_unknown(keys, kind)


def keep_earlier_defaults(data: dict[str, Any], stored: Config, past: Past) -> None:
    """Let the config that began a run resume it, though defaults have changed."""
    _rename_pooled(data, past)
    settings, algorithm = stored.model_dump(), _section(data, "algorithm")
    if algorithm.get("name") == stored.algorithm.name in (*LEARNERS, "model-based"):
        _fill(algorithm, settings["algorithm"])
    _fill(data, {"steps": stored.steps})
    if settings["problem"].get("copies") == EARLIER_COPIES:
        _fill(_section(data, "problem"), {"copies": EARLIER_COPIES})
    # A level above a half could once be a plain number.
    for (*parents, last), level in spelt_out(data).items():
        ours, theirs = data, settings
        for parent in parents:
            ours, theirs = ours[parent], _section(theirs, parent)
        if theirs.get(last) == level:
            ours[last] = level


def _rename_pooled(data: dict[str, Any], past: Past) -> None:
    keys = _section(data, "algorithm")
    if not past.pooled_as or keys.get("name") != past.pooled_as:
        return
    # On an environment these keys were the learner's, and the table took the defaults.
    shared = ModelBasedSettings.model_fields
    if _section(data, "problem").get("name") == "gymnasium":
        shared = {}
    kept = {key: keys[key] for key in shared if keys.get(key) is not None}
    data["algorithm"] = kept | {"name": "model-based"}


def _drop_unknown(keys: dict[str, Any], kind: type[BaseModel]) -> None:
    for key in list(keys):
        if key not in kind.model_fields:
            del keys[key]
        elif isinstance(default := kind.model_fields[key].default, BaseModel):
            _drop_unknown(_section(keys, key), type(default))


def _fill(keys: dict[str, Any], stored: dict[str, Any]) -> None:
    """Give the stored value to each key that has none."""
    for key, value in stored.items():
        if keys.get(key) is None:
            keys[key] = value
        elif isinstance(value, dict):
            _fill(_section(keys, key), value)


def _section(data: dict[str, Any], name: str) -> dict[str, Any]:
    return section if isinstance(section := data.get(name), dict) else {}
