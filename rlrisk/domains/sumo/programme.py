"""What a SUMO network's own signal programme achieves, to set beside the trained policies."""

from dataclasses import replace
from typing import Any

from rlrisk.domains.sumo.environment import build_environment
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.evaluation import assessment
from rlrisk.evaluation.table import PROGRAMME
from rlrisk.models.task import Task
from rlrisk.runs.network_setup import network_sampler
from rlrisk.runs.setup import Setup


def programme_entries(setup: Setup, steps: int, seed: int) -> dict[str, Any]:
    """From the same times of day and seeds as the runs' figures. Other problems have none."""
    if not isinstance(setup.config.problem, SumoSettings):
        return {}
    untouched = build_environment(setup.config, trained=True, own_programme=True)
    setup = replace(setup, sampler=network_sampler(setup.config, Task(untouched, setup.criterion)))
    found = assessment.assess(setup, assessment.EVALUATION, seed, steps)
    statistics, totals = found.sampled, found.sample.totals
    entries = assessment.tail_entries(setup, statistics) | assessment.measure_entries(setup, totals)
    for moment in ("mean", "variance"):
        estimate, *interval = getattr(statistics, moment)
        entries |= {moment: estimate, f"{moment}_interval": interval}
    return {PROGRAMME + key: value for key, value in entries.items()}
