"""From settings to a problem."""

from pathlib import Path

from rlrisk.config.problems import ProblemSettings, TabularSettings, TrafficSettings
from rlrisk.problems.maintenance import maintenance_model
from rlrisk.problems.model_file import read_model
from rlrisk.problems.problem import Problem
from rlrisk.problems.structure import check_fits_criterion
from rlrisk.problems.tabular import tabular_problem
from rlrisk.problems.traffic import traffic_problem


def build_problem(settings: ProblemSettings, criterion: str) -> Problem:
    if isinstance(settings, TrafficSettings):
        return traffic_problem(settings)
    if isinstance(settings, TabularSettings):
        model = read_model(Path(settings.path))
    else:
        model = maintenance_model(settings)
    if settings.start is not None:
        model = model.starting_from(settings.start)
    check_fits_criterion(model, criterion)
    return tabular_problem(model)
