"""From settings to a problem."""

import importlib

from rlrisk.problems.model import TabularModel
from rlrisk.problems.problem import Problem
from rlrisk.problems.structure import check_fits_criterion, check_start
from rlrisk.problems.tabular import tabular_problem
from rlrisk.settings.problems import ListedStatesSettings
from rlrisk.settings.sections import ProblemSection

_FILES = {
    "tabular": "problems.model_file",
    "traffic": "domains.traffic.simulator",
    "portfolio": "domains.portfolio.simulator",
    "flow-control": "domains.flow_control.simulator",
}


def build_problem(settings: ProblemSection, criterion: str) -> Problem:
    """A problem's file is imported, and so compiled, only when used.

    Its `build` takes the settings and gives a problem, or a model to be simulated as a table.
    """
    file = _FILES.get(settings.name, f"domains.{settings.name.replace('-', '_')}.model")
    built = importlib.import_module(f"rlrisk.{file}").build(settings)
    if not isinstance(built, TabularModel):
        return built
    if isinstance(settings, ListedStatesSettings) and settings.start is not None:
        built = built.starting_from(settings.start)
    check_start(built)
    check_fits_criterion(built, criterion)
    return tabular_problem(built)
