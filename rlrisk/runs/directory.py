"""The run directory. docs/runs.md describes its files."""

import io
import json
import os
from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock
import torch
import yaml

from rlrisk.config.loading import ConfigSource, Given, load_config, read_config
from rlrisk.config.schema import Config, renew_references
from rlrisk.errors import RlriskError
from rlrisk.readers.tables import READING_VERSION
from rlrisk.runs.code_record import Record, edits, moved_folder, record_of, with_later_imports
from rlrisk.runs.files import (
    draft_of,
    make_folder,
    replacing,
    write_bytes,
    write_errors,
    write_json,
)
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.lookup import LOOKUP
from rlrisk.runs.migrations.checkpoints import steps_trained_for, upgraded
from rlrisk.runs.migrations.settings import Past, past_of_unstarted, upgrade_stored
from rlrisk.runs.rules.tabulating import rule_bytes
from rlrisk.runs.sameness import comparable, contents, files_digest, first_difference
from rlrisk.settings.fixed import RULE_COPY, is_rule_file, rule_file
from rlrisk.settings.registry import KINDS, file_keys
from rlrisk.text import read_bytes

FORMAT_VERSION = 4
POLICY_TABLE, SUMMARY = "policy.csv", "summary.json"
LOCK = ".lock"
EXPORT_ENDINGS = (".pt2", ".onnx")


def unused_path(name: str) -> Path:
    path, number = Path("runs", name), 1
    while path.exists():
        number += 1
        path = Path("runs", f"{name}-{number}")
    return path


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config_file, self.checkpoint_file = path / "config.yaml", path / "checkpoint.pt"
        self.summary_file = path / SUMMARY
        self.extending = False
        """Whether the checkpoint was trained for fewer steps than are now wanted."""
        self._origin: dict[str, Any] = {}

    @contextmanager
    def writing(self, config: Config, resume: bool) -> Iterator[None]:
        """Claim the directory: a new one, or with `resume` one that holds this same run.

        Its steps may have grown, and then its summary goes, so that it counts as unfinished.
        """
        self._check_free(config, resume)
        make_folder(self.path)
        lock = filelock.FileLock(self.path / LOCK, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise RlriskError(
                f"{self.path}: another process is training here. Wait, or choose another --out."
            ) from None
        except OSError as error:
            raise RlriskError(
                f"{self.path}: cannot write here: {error.strerror}. Choose another --out."
            ) from None
        try:
            recorded = None
            if resume and self.config_file.exists():
                recorded = self._take_up(config)
            else:
                self._check_free(config, resume)
                self._store(config)
            self._origin = self._origin_of(config) | {
                "code": record_of(config, recorded),
                "code_folder": config.code and os.path.relpath(config.code, self.path.resolve()),
            }
            yield
        finally:
            lock.release()

    def _check_free(self, config: Config, resume: bool) -> None:
        """A run that was killed before it had a config.yaml leaves nothing worth keeping."""
        with write_errors(self.path):
            if not self.path.is_dir() or (resume and self.config_file.exists()):
                return
            names = {entry.name for entry in self.path.iterdir()}
        copies = config.problem.copy_names.values()
        names -= {LOCK, *map(draft_of, (*copies, RULE_COPY, self.config_file.name))}
        if resume and self._has_rule(config):
            names.remove(RULE_COPY)
        begun = bool(names) and names <= set(copies) and self._has_copies(config, names)
        if names and not (begun and resume):
            cure = ", or add --resume to continue its run" * (begun or self.config_file.exists())
            raise RlriskError(
                f"{self.path} already exists and is never overwritten. Choose another --out{cure}."
            )

    def _has_rule(self, config: Config) -> bool:
        given, copy = rule_file(config.algorithm), self.path / RULE_COPY
        return bool(given and copy.is_file() and read_bytes(copy, "file") == rule_bytes(given))

    def _has_copies(self, config: Config, names: set[str]) -> bool:
        problem = config.problem
        here = {k: str(self.path / name) for k, name in problem.copy_names.items() if name in names}
        try:
            return contents(problem.model_copy(update=here)) == contents(problem)
        except RlriskError:
            return False

    def _config_of(self, settings: dict[str, Any], code: str | None) -> Config:
        keys = file_keys(settings["problem"].get("name"))
        copies = {key: name for key in keys if (name := settings["problem"].get(key))}
        places: dict[str, Any] = {
            f"problem.{key}": self.path / name for key, name in copies.items()
        }
        if (
            is_rule_file(settings["algorithm"].get("rule"))
            and settings["algorithm"]["name"] == "fixed"
        ):
            places["algorithm.rule"] = self.path / RULE_COPY
        return self._loaded(settings, places | self._code(settings, code))

    def _code(self, settings: dict[str, Any], code: str | None) -> dict[str, str]:
        """The override that sets `code`, if one is given or the run has moved with its project."""
        stored = settings.get("code")
        is_gone = isinstance(stored, str) and not (self.path / stored).is_dir()
        if not code and is_gone and self.checkpoint_file.is_file():
            code = moved_folder(self._stored_checkpoint(), self.path)
        return {"code": code} if code and stored else {}

    @cached_property
    def _beginning(self) -> dict[str, Any]:
        """What the checkpoint says of how the run began. It is empty before the first one."""
        content = self._stored_checkpoint() if self.checkpoint_file.is_file() else {}
        return {key: content[key] for key in ("first_format", "past") if key in content}

    @cached_property
    def past(self) -> Past | None:
        """None for a run that began in the present format."""
        if self._beginning:
            return Past(**past) if (past := self._beginning.get("past")) else None
        if self.config_file.is_file():
            return past_of_unstarted(read_config(self.config_file).data)
        return None

    def upgrade(self, given: Given, spared: Container[str] = ()) -> Given:
        """Put this run's stored settings in today's form, but not the sections in `spared`."""
        if self.past:
            upgrade_stored(given.data, self.past, spared)
        return given

    def _loaded(self, settings: ConfigSource, overrides: dict[str, Any]) -> Config:
        return self.adopted(load_config(settings, overrides, revise=self.upgrade))

    def adopted(self, config: Config) -> Config:
        """The config, set to read its files as this run first did, so that the policy fits."""
        if self._beginning:
            config.problem.read_as_stored(self._beginning["first_format"])
        return config

    def _origin_of(self, config: Config) -> dict[str, Any]:
        return {
            "settings": _settings(config),
            "model": files_digest(config),
            "first_format": config.problem.stored_format or READING_VERSION,
            "past": self.past and self.past._asdict(),
        }

    def holds_files_of(self, config: Config) -> bool:
        """Whether the config names this run's own copies."""
        problem, folder = config.problem, self.path.resolve()
        copies = problem.copy_names.items()
        return all(getattr(problem, key) == str(folder / name) for key, name in copies)

    def _store(self, config: Config) -> None:
        for key, name in config.problem.copy_names.items():
            if not (self.path / name).exists():
                write_bytes(self.path / name, hooks_of(config.problem).kept_file(key))
        if (rule := rule_file(config.algorithm)) and not (self.path / RULE_COPY).exists():
            write_bytes(self.path / RULE_COPY, rule_bytes(rule))
        with replacing(self.config_file) as file:
            yaml.safe_dump(_settings(config), file, sort_keys=False, allow_unicode=True)

    def _take_up(self, config: Config) -> Record | None:
        """Check that the run can go on under `config`, and return its record of its code."""
        checkpoint = self.checkpoint() if self.checkpoint_file.exists() else {}
        stored, trained = self.config(config.code), self._trained(checkpoint, config.code)
        renew_references(trained, config)
        assert config.steps and trained.steps
        difference = first_difference(
            comparable(trained) | {"steps": 0}, comparable(config) | {"steps": 0}
        )
        if not difference and checkpoint.get("model") not in (None, files_digest(trained)):
            difference = f"its {' or '.join(trained.problem.copy_names.values())} has been edited"
        if difference:
            raise RlriskError(
                f"{self.path}: cannot resume with changed settings: {difference}. "
                "Restore them, or start a new run with another --out."
            )
        has_results = checkpoint.get("steps") or checkpoint.get("finished")
        if has_results and (edited := edits(checkpoint.get("code"), config)):
            can_start = (
                ""
                if config.algorithm.name in ("exact", "fixed")
                else (f" With start_from={self.path} it begins at this run's policy.")
            )
            raise RlriskError(
                f"{self.path}: cannot resume with changed code: {edited} has been edited since it "
                "was trained, so its samples and its result no longer hold. Undo the edit, or "
                f"start a new run with another --out.{can_start}"
            )
        if config.steps < trained.steps:
            raise RlriskError(
                f"{self.path}: cannot resume with fewer steps: steps is {trained.steps:,} against "
                f"{config.steps:,}. Give at least the first, or start a new run with another --out."
            )
        self.extending = bool(checkpoint) and config.steps > trained.steps
        if self.extending or (checkpoint and not checkpoint["finished"]):
            self._set_exports_aside(
                trained.steps if self.summary_file.exists() else checkpoint["steps"]
            )
        if self.extending:
            if "settings" not in checkpoint:
                self.save_checkpoint(checkpoint | self._origin_of(trained))
            self._set_result_aside(trained)
        is_moved = read_config(self.config_file).data.get("code") != config.code
        is_outdated = self.past and (self.extending or not checkpoint.get("finished"))
        if _settings(stored) != _settings(config) or is_moved or is_outdated:
            self._store(config)
        return checkpoint.get("code")

    def _trained(self, checkpoint: dict[str, Any], code: str | None = None) -> Config:
        """What the checkpoint was trained under, since config.yaml may have been edited."""
        if "settings" in checkpoint:
            return self._config_of(checkpoint["settings"], code)
        config = self.config(code)
        config.steps = steps_trained_for(checkpoint, config.steps)
        return config

    def _set_exports_aside(self, steps: int) -> None:
        """Move the exports of a policy that is about to change."""
        for file in [each for each in self.path.iterdir() if each.suffix in EXPORT_ENDINGS]:
            make_folder(earlier := self.path / f"steps-{steps}")
            with write_errors(earlier):
                file.replace(earlier / file.name)

    def _set_result_aside(self, trained: Config) -> None:
        """The finished run lives on in a folder of its own, whatever becomes of the extension."""
        # The summary comes last, since it marks a run as finished.
        results = (POLICY_TABLE, LOOKUP, *hooks_of(trained.problem).result_files, SUMMARY)
        if self.summary_file.exists():
            earlier = RunDirectory(self.path / f"steps-{trained.steps}")
            make_folder(earlier.path)
            earlier._store(trained)
            for name in (self.checkpoint_file.name, *results):
                if (self.path / name).exists():
                    write_bytes(earlier.path / name, read_bytes(self.path / name, "file", 2**63))
        for name in reversed(results):
            with write_errors(self.path / name):
                (self.path / name).unlink(missing_ok=True)

    def config(self, code: str | None = None) -> Config:
        """Load config.yaml. `code` is the folder of the user's modules, in place of its own."""
        if not self.config_file.is_file():
            raise RlriskError(
                f"{self.path} is not a run directory: it has no config.yaml. "
                "Give the folder that training wrote."
            )
        place = self._code(read_config(self.config_file).data, code)
        return self._loaded(self.config_file, place)

    def save_checkpoint(self, content: dict[str, Any]) -> None:
        if "code" in self._origin:
            self._origin["code"] = with_later_imports(self._origin["code"])
        # Through memory, because torch reports a full disk as its own obscure error.
        buffer = io.BytesIO()
        torch.save(self._origin | content | {"format_version": FORMAT_VERSION}, buffer)
        write_bytes(self.checkpoint_file, buffer.getvalue())

    def checkpoint(self) -> dict[str, Any]:
        if not self.checkpoint_file.is_file():
            self.config()
            raise RlriskError(f"{self.path} has no checkpoint.pt yet. Train it with --resume.")
        return self._stored_checkpoint()

    def _stored_checkpoint(self) -> dict[str, Any]:
        try:
            content = torch.load(self.checkpoint_file, weights_only=True, map_location="cpu")
            version = int(content["format_version"])
        except Exception:  # Torch raises many kinds for a damaged file.
            raise RlriskError(
                f"{self.checkpoint_file} is damaged or not from rlrisk. Restore it or retrain."
            ) from None
        if version > FORMAT_VERSION:
            raise RlriskError(
                f"{self.path} has format {version}, and this rlrisk reads up to {FORMAT_VERSION}. "
                "Upgrade rlrisk."
            )
        return upgraded(content)

    def save_summary(self, summary: dict[str, Any]) -> None:
        write_json(self.summary_file, {"format_version": FORMAT_VERSION} | summary)

    def summary(self) -> dict[str, Any] | None:
        if not self.summary_file.is_file():
            return None
        try:
            return json.loads(self.summary_file.read_text(encoding="utf-8"))
        except ValueError:
            raise RlriskError(
                f"{self.summary_file} is damaged. Delete it and train with --resume to rewrite it."
            ) from None


def _settings(config: Config) -> dict[str, Any]:
    """The content of config.yaml."""
    settings = config.model_dump(mode="json", exclude={"problem": {"arrays"}})
    settings["problem"] |= config.problem.copy_names
    if rule_file(config.algorithm):
        settings["algorithm"]["rule"] = RULE_COPY
    for key in KINDS:
        settings[key] = {"name": settings[key]["name"]} | settings[key]
    return settings
