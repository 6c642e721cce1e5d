"""Actor-critic methods for decisions under a limit on risk.

The names in `__all__` are the public interface. Submodules are internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rlrisk import domains, papers  # noqa: F401  (importing them registers their kinds)
from rlrisk.config.registration import register_problems
from rlrisk.errors import RlriskError, RlriskWarning

if TYPE_CHECKING:
    from rlrisk.api import Run, evaluate, train
    from rlrisk.compiled.random import normal, uniform
    from rlrisk.estimators.black_box import estimate_gradient, estimate_hessian
    from rlrisk.problems.compiled import CompiledSimulator, check_simulator
    from rlrisk.runs.environment_check import check_environment
    from rlrisk.runs.exporting import export
    from rlrisk.runs.saved_policy import Policy, load_policy
    from rlrisk.sweeps.sweeping import Sweep, sweep

__version__ = "0.1.0"
__all__ = [
    "CompiledSimulator",
    "Policy",
    "RlriskError",
    "RlriskWarning",
    "Run",
    "Sweep",
    "check_environment",
    "check_simulator",
    "estimate_gradient",
    "estimate_hessian",
    "evaluate",
    "export",
    "load_policy",
    "normal",
    "sweep",
    "train",
    "uniform",
]

# Imported on first use, so that --help and config errors do not wait for torch.
_HOMES = {
    **dict.fromkeys(("Run", "evaluate", "train"), "api"),
    **dict.fromkeys(("estimate_gradient", "estimate_hessian"), "estimators.black_box"),
    **dict.fromkeys(("Policy", "load_policy"), "runs.saved_policy"),
    **dict.fromkeys(("CompiledSimulator", "check_simulator"), "problems.compiled"),
    **dict.fromkeys(("normal", "uniform"), "compiled.random"),
    **dict.fromkeys(("Sweep", "sweep"), "sweeps.sweeping"),
    "check_environment": "runs.environment_check",
    "export": "runs.exporting",
}

register_problems(["tabular", *domains.ENVIRONMENTS])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rlrisk' has no attribute '{name}'")
    return getattr(importlib.import_module(f"rlrisk.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
