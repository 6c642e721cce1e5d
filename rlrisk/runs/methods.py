"""From settings to the method that trains."""

import inspect
import pkgutil
from collections.abc import Callable

from rlrisk.algorithms.method import Method
from rlrisk.errors import RlriskError
from rlrisk.runs.setup import Setup
from rlrisk.settings.own import OwnMethod


def make_method(setup: Setup) -> Method:
    """Call the `maker` that the algorithm's settings name. It is imported only when used."""
    return pkgutil.resolve_name(setup.config.algorithm.maker)(setup)


def own_method(setup: Setup) -> Method:
    """Make the user's class that `algorithm.name` gives as module:Class."""
    config, settings = setup.config, setup.config.algorithm
    assert isinstance(settings, OwnMethod)
    kind = settings.load()
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise RlriskError(
            f"algorithm.name: {settings.name} is not a method. Make it a subclass of "
            "rlrisk.toolkit.Method."
        )
    if inspect.isabstract(kind):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise RlriskError(f"algorithm.name: {settings.name} lacks {missing}. Define each.")
    supplied = (setup.task, setup.sampler, setup.goal.objective(), config.steps, config.seed)
    make: Callable[..., Method] = kind
    method = make(*supplied, **settings.arguments)
    if not hasattr(method, "budget"):
        raise RlriskError(
            f"algorithm.name: {settings.name} has no budget. Set self.budget = steps in __init__."
        )
    return method
