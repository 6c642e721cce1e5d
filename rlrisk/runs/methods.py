"""From settings to the method that trains."""

import importlib

from rlrisk.algorithms.method import Method
from rlrisk.runs import learners
from rlrisk.runs.setup import Setup
from rlrisk.runs.solving import Exact
from rlrisk.settings.algorithms import LearnerSettings
from rlrisk.settings.exact import ExactSettings


def make_method(setup: Setup) -> Method:
    """A family's package has the name of its settings' file, and is compiled only when used.

    A form of a method that needs the model lives in that package's exact.py.
    """
    config, sign = setup.config, setup.problem.sign
    if isinstance(config.algorithm, LearnerSettings):
        return learners.make_method(setup)
    if isinstance(config.algorithm, ExactSettings):
        return Exact(setup)
    family = type(config.algorithm).__module__.split(".")[2]
    if getattr(config.algorithm, "reads_model", False):
        reader = importlib.import_module(f"rlrisk.papers.{family}.exact")
        return reader.make_method(config, setup.sampler, setup.problem.model)
    package = importlib.import_module(f"rlrisk.papers.{family}.building")
    return package.make_method(config, setup.sampler, sign)
