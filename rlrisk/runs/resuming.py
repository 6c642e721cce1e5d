"""Loading a config for a run that has begun, which keeps the defaults that it began with."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rlrisk.config.defaults import DEFAULT_STEPS
from rlrisk.config.loading import ConfigSource, Given, load_config
from rlrisk.config.schema import Config
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.migrations.settings import keep_earlier_defaults


def config_for(
    run: RunDirectory | None,
    source: ConfigSource,
    overrides: Mapping[str, Any] | None,
    point: Mapping[str, Any] | None = None,
) -> Config:
    """Load the config of a new run, or one that is to resume `run`.

    The source may be a run's own config.yaml, which then means what it does for that run.
    """
    home = None if isinstance(source, Mapping) else RunDirectory(Path(source).parent)
    if home and not (home.config_file == Path(str(source)) and home.config_file.is_file()):
        home = None

    def revise(given: Given) -> Given:
        if home and given.is_stored:
            home.upgrade(given, spared={key.partition(".")[0] for key in overrides or {}})
        return _with_first_defaults(given, run) if run and run.config_file.is_file() else given

    config = load_config(source, overrides, point, revise)
    if home and config.problem.copy_names and home.holds_files_of(config):
        home.adopted(config)
    return run.adopted(config) if run else config


def _with_first_defaults(given: Given, run: RunDirectory) -> Given:
    """Those that were chosen once the problem was built, or by an earlier release."""
    data, stored = given.data, run.config()
    if run.past:
        keep_earlier_defaults(data, stored, run.past)
    is_model_based = stored.algorithm.name == "model-based"
    if is_model_based and data.get("steps") is None and (stored.steps or 0) > DEFAULT_STEPS:
        data["steps"] = stored.steps
    if is_model_based and not given.names_algorithm:
        keys = {key: value for key, value in data["algorithm"].items() if value is not None}
        if keys.keys() <= type(stored.algorithm).model_fields.keys():
            data["algorithm"] = keys | {"name": "model-based"}
    return given._replace(names_algorithm=True)
