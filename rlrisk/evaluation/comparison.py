"""Several runs on the same fresh random numbers, each set against a risk-neutral one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, kept_warnings, warn
from rlrisk.estimators.intervals import Interval
from rlrisk.evaluation.assessment import (
    EVALUATION,
    Assessment,
    Statistics,
    assess,
    default_steps,
    measure_entries,
    tail_entries,
)
from rlrisk.evaluation.dominance import BUYS_NOTHING, buys_nothing, cvar_terms, paired
from rlrisk.evaluation.groups import seeds_key
from rlrisk.evaluation.judgement import judgement
from rlrisk.evaluation.opening import OpenRun
from rlrisk.evaluation.summary import optimality_entries
from rlrisk.rollouts.batches import Totals
from rlrisk.runs.code_record import warn_of_edits
from rlrisk.runs.hooks import hooks_of, with_extras
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.sameness import comparable, first_difference
from rlrisk.runs.setup import Setup


@dataclass(frozen=True)
class MeasuredRun:
    name: str
    setup: Setup
    checkpoint: dict[str, Any]
    assessment: Assessment
    warnings: list[str]
    reference: dict[str, Any]
    """The entries of the domain's fixed rule, if it has one."""

    @property
    def totals(self) -> Totals:
        return self.assessment.sample.totals

    @property
    def sampled(self) -> Statistics:
        return self.assessment.sampled

    @property
    def exact(self) -> Statistics | None:
        return self.assessment.exact

    @cached_property
    def draws(self) -> Floats:
        """Returns, or single rewards under `average`, in the user's sign."""
        return self.setup.problem.sign * self.totals.outcomes.draws.ravel()

    @cached_property
    def settings(self) -> dict[str, Any]:
        return seeds_key(self.setup.config, self.checkpoint)


def measure_runs(opened: Sequence[OpenRun], steps: int | None, seed: int) -> list[MeasuredRun]:
    """Measure the runs. Without `steps`, one that is inconclusive for lack of them gets more."""
    first = opened[0].setup
    for run in opened:
        if difference := first_difference(_task(first), _task(run.setup)):
            raise RlriskError(
                f"{opened[0].name} and {run.name} cannot be compared: {difference}. "
                "Evaluate them apart."
            )
    first_look = steps or max(default_steps(run.setup) for run in opened)
    runs, reference = [], hooks_of(first.config.problem).reference_results(first, first_look, seed)
    for name, setup, checkpoint, earlier in opened:
        with kept_warnings() as fresh:
            warn_of_edits(name, checkpoint.get("code"), setup.config)
            if not checkpoint["finished"]:
                at = checkpoint["steps"]
                warn(f"{name} has not finished; this is its policy at step {at:,}.")
            found = assess(setup, EVALUATION, seed, first_look, go_on=not steps)
        warnings = list(dict.fromkeys([*earlier, *fresh]))
        runs.append(MeasuredRun(name, setup, checkpoint, found, warnings, reference))
    return runs


def _dominating(run: MeasuredRun, runs: Sequence[MeasuredRun]) -> MeasuredRun | None:
    """Find a neutral run, with the same limits on costs, against which this one buys nothing."""
    goal, sample = run.setup.goal, run.assessment.sample
    if goal.name == "mean" or goal.risk or not run.assessment.from_rollouts:
        return None
    neutral = (
        each
        for each in runs
        if each.setup.goal.name == "mean"
        and each.setup.config.constraints == run.setup.config.constraints
    )
    return next((each for each in neutral if buys_nothing(sample, each.assessment.sample)), None)


def task_of(config: Config) -> dict[str, Any]:
    """What runs must share if their statistics are to be compared."""
    settings, free = comparable(config), hooks_of(config.problem).free_keys
    problem = {key: value for key, value in settings["problem"].items() if key not in free}
    return {"problem": problem, "criterion": settings["criterion"]}


def _task(setup: Setup) -> dict[str, Any]:
    """Give `task_of` with the start that the model has, whether named or left to default."""
    task = task_of(setup.config)
    if model := setup.problem.model:
        starts = np.flatnonzero(model.start)
        task["problem"]["start"] = {model.states[i]: model.start[i] for i in starts}
    return task


def baseline_of(run: MeasuredRun, runs: Sequence[MeasuredRun]) -> MeasuredRun | None:
    """The first risk-neutral run of the same algorithm, or else of any."""
    if run.setup.config.is_neutral:
        return None
    neutral = [each for each in runs if each.setup.config.is_neutral]
    algorithm = run.setup.config.algorithm.name
    return min(
        neutral, key=lambda each: each.setup.config.algorithm.name != algorithm, default=None
    )


def result_of(
    run: MeasuredRun, runs: Sequence[MeasuredRun], chosen: MeasuredRun | None = None
) -> dict[str, Any]:
    """A run's entry in results.json. It is set against the `chosen` baseline, if there is one."""
    setup, better = run.setup, _dominating(run, runs)
    in_vain = [BUYS_NOTHING.format(neutral=better.name)] if better else []
    result: dict[str, Any] = {
        "name": run.name,
        "algorithm": setup.config.algorithm.name,
        "objective": setup.config.objective.name,
        "quantity": setup.quantity,
        **judgement(setup, run.assessment, run.checkpoint),
        "warnings": run.warnings + in_vain,
        "buys_nothing": bool(better),
        **optimality_entries(run.checkpoint),
    }
    result["group"] = next(each.name for each in runs if each.settings == run.settings)
    baseline = None if run is chosen else chosen or baseline_of(run, runs)
    result["baseline"] = baseline and baseline.name
    for moment in ("mean", "variance"):
        estimate, *interval = getattr(run.sampled, moment)
        result |= {moment: estimate, f"{moment}_interval": interval}
        result[f"exact_{moment}"] = run.exact and getattr(run.exact, moment).estimate
        result |= _change(run, baseline, moment)
    result |= tail_entries(setup, run.assessment.best_known) | _change(run, baseline, "cvar")
    result |= measure_entries(setup, run.totals) | run.reference
    result |= {"trajectories": len(run.totals.outcomes.values), "steps": run.totals.steps}
    return with_extras(result, hooks_of(setup.config.problem).results(setup, None))


def _change(run: MeasuredRun, baseline: MeasuredRun | None, name: str) -> dict[str, Any]:
    """A statistic's change from the baseline, paired since both met the same random numbers."""
    change = interval = percent = None
    if baseline and run.assessment.from_rollouts:
        level = run.setup.criterion.tail_level
        ours, theirs = (_terms(each, name, level) for each in (run, baseline))
        (change, *interval), size = paired(ours, theirs), abs(float(theirs.mean()))
    elif baseline and (known := _estimated_changes(run, baseline).get(name)):
        (change, *interval), size = known, abs(getattr(baseline.sampled, name).estimate)
    if change is not None and size:
        percent = 100 * change / size
    key = f"{name}_change"
    return {key: change, f"{key}_interval": interval, f"{key}_percent": percent}


def _terms(run: MeasuredRun, name: str, level: float) -> Floats:
    sample, sign = run.assessment.sample, run.setup.problem.sign
    if name == "variance":
        return sample.terms[1]
    return sign * (cvar_terms(sample, level) if name == "cvar" else sample.terms[0])


def _estimated_changes(run: MeasuredRun, baseline: MeasuredRun) -> dict[str, Interval]:
    tables: Any = tables_of(run.setup)
    return tables.estimated_change(tables_of(baseline.setup))
