"""The content of summary.json."""

from typing import Any

from rlrisk.errors import warn
from rlrisk.evaluation.assessment import SUMMARY, assess, default_steps, tail_entries
from rlrisk.evaluation.judgement import judgement
from rlrisk.runs.setup import Setup


def summary_of(setup: Setup, checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Evaluate the saved policy for the last time, and judge its limits."""
    found = assess(setup, SUMMARY, setup.config.seed, default_steps(setup), go_on=True)
    exact, statistics = found.exact, found.best_known
    if setup.goal.name == "sharpe" and setup.problem.sign * statistics.mean.estimate < 0:
        warn(
            "the mean is a loss, so its Sharpe ratio improves as the variance grows. "
            "To trade a loss against risk, use objective mean-std."
        )
    return {
        "quantity": setup.quantity,
        "mean": statistics.mean.estimate,
        "variance": statistics.variance.estimate,
        "exact": exact is not None,
        "mean_interval": None if exact else statistics.mean[1:],
        "variance_interval": None if exact else statistics.variance[1:],
        **tail_entries(setup, statistics),
        **judgement(setup, found, checkpoint),
        **optimality_entries(checkpoint),
        "steps": checkpoint["steps"],
        "train_seconds": checkpoint["train_seconds"],
        "evaluation_steps": found.sample.totals.steps,
        "input": setup.problem.description or None,
    }


def optimality_entries(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """What `exact` has proven. The bound on the best value is there only where it has one."""
    bound = {"best_possible": checkpoint["best_possible"]} if "best_possible" in checkpoint else {}
    return {"optimality": checkpoint.get("optimality")} | bound
