"""The hooks of a log. What needs torch is imported when used."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlrisk.config.schema import Config
from rlrisk.domains.logged.settings import LoggedSettings
from rlrisk.errors import listing, warn
from rlrisk.evaluation.table import with_interval
from rlrisk.problems.problem import Problem
from rlrisk.problems.spaces import Spaces
from rlrisk.readers.tables import table_bytes
from rlrisk.runs.files import write_csv
from rlrisk.runs.hooks import DomainHooks, Result, Rows, Sections

if TYPE_CHECKING:
    from rlrisk.domains.logged.tables import LoggedTables
    from rlrisk.runs.parts import Setup

COVERAGE_FILE = "coverage.csv"
BEHAVIOUR = "logged behaviour"


class LoggedDomain(DomainHooks[LoggedSettings]):
    free_keys = ("min_rows",)
    result_files = (COVERAGE_FILE,)
    report_note = (
        "All intervals come from the log. They allow for its luck, for rare losses that it missed, "
        "and for a policy's having been chosen on it. They hold only if the state has all that the "
        "logged decisions depended on. The logged behaviour takes each action as often as the log "
        "did in that state. The plots show the model that the log estimates."
    )

    def build(self, config: Config, spaces: Spaces | None) -> Problem:
        from rlrisk.domains.logged.ends import named
        from rlrisk.domains.logged.loading import checked_log
        from rlrisk.domains.logged.reading import read_steps
        from rlrisk.domains.logged.tables import LoggedProblem
        from rlrisk.problems.structure import check_fits_criterion
        from rlrisk.problems.tabular import tabular_problem
        from rlrisk.runs.goals import criterion_of

        log = checked_log(read_steps(self.settings), self.settings, criterion_of(config.criterion))
        model = log.model
        check_fits_criterion(model, config.criterion.name)
        if log.barely_covered.any():
            warn(
                f"{model.source} barely covers {named(model.states, log.barely_covered)}: no "
                f"action there has {log.min_rows} rows. A learned policy acts there as the log did."
            )
        problem = tabular_problem(model)
        description = f"{problem.description}; {log.counts.sum():,.0f} logged steps"
        return LoggedProblem(**vars(replace(problem, description=description)), log=log)

    def kept_file(self, key: str) -> bytes:
        return table_bytes(self.settings, "log")

    def tables(self, setup: "Setup") -> "LoggedTables":
        from rlrisk.domains.logged.tables import LoggedTables

        return LoggedTables(setup)

    def results(self, setup: "Setup", folder: Path | None) -> Result:
        from rlrisk.domains.logged.tables import change_of

        tables = self.tables(setup)
        log, evidence, behaviour = tables.log, tables.evidence(), tables.behaviour()
        mean, variance = behaviour.intervals[:2]
        changes = change_of(evidence, behaviour)
        found = {
            "behaviour_mean": mean.signed(log.model.sign),
            "behaviour_variance": variance,
            **{f"{moment}_change": each for moment, each in changes.items()},
        }
        if folder:
            _write_coverage(tables, folder / COVERAGE_FILE)
        return {
            "log": {
                "rows": round(log.counts.sum()),
                "effective_rows": round(evidence.effective_rows),
                "barely_covered": list(compress(log.model.states, log.barely_covered)),
                "never_left": list(log.unknown),
                **_entries(found),
            }
        }

    def reference_results(self, setup: "Setup", steps: int, seed: int) -> Result:
        from rlrisk.domains.logged.tables import statistics_of

        statistics = statistics_of(self.tables(setup).behaviour())
        found = {key: getattr(statistics, key) for key in ("mean", "variance", "var", "cvar")}
        return {"behaviour": _entries(found) | {"tail_level": setup.criterion.tail_level}}

    def reference_rows(self, result: Result) -> list[Result]:
        return [{"name": BEHAVIOUR, **result["behaviour"]}] if "behaviour" in result else []

    def csv_entries(self, result: Result) -> Result:
        entries = {key: value for key, value in result.items() if key not in ("log", "behaviour")}
        for key, value in result.get("log", {}).items():
            entries[f"log_{key}"] = len(value) if key in ("barely_covered", "never_left") else value
        return entries

    def terminal_tables(self, results: Sequence[Result]) -> dict[str, Rows]:
        logs = {result["name"]: result["log"] for result in results if "log" in result}
        if not logs:
            return {}
        first = next(iter(logs.values()))
        rows = [
            [
                name,
                _shown(log, "mean_change"),
                _shown(log, "variance_change"),
                f"{log['effective_rows']:,}",
            ]
            for name, log in logs.items()
        ]
        title = (
            f"Change from the {BEHAVIOUR} (mean {first['behaviour_mean']:.4g}, variance "
            f"{first['behaviour_variance']:.4g}, {first['rows']:,} rows)"
        )
        return {title: [["run", "Δ mean [95%]", "Δ variance [95%]", "effective rows"], *rows]}

    def report_sections(self, results: Sequence[Result]) -> Sections:
        log = results[0]["log"]
        kinds = {"barely covered": log["barely_covered"], "never left": log["never_left"]}
        rows = [[kind, f"{len(each):,}", listing(each)] for kind, each in kinds.items() if each]
        thin = {"States that the log says little of": [["states", "number", "which"], *rows]}
        return self.terminal_tables(results) | (thin if rows else {})


def _entries(intervals: dict[str, Any]) -> Result:
    entries: Result = {}
    for key, (estimate, *ends) in intervals.items():
        entries |= {key: estimate, f"{key}_interval": ends}
    return entries


def _shown(entries: Result, key: str) -> str:
    return with_interval(entries[key], entries[f"{key}_interval"])


def _write_coverage(tables: "LoggedTables", path: Path) -> None:
    log, visits = tables.log, tables.evidence().visits
    model = log.model
    columns = (
        [model.states[state] for state in model.pair_state],
        [model.actions[action] for action in model.pair_action],
        log.pair_counts.astype(int).tolist(),
        log.supported.astype(int).tolist(),
        log.behaviour.tolist(),
        (visits / visits.sum()).tolist(),
    )
    header = ("state", "action", "rows", "supported", "logged_probability", "share_of_policy_steps")
    write_csv(path, header, zip(*columns, strict=True))
