"""Runs of earlier releases: their checkpoints, and the defaults that they were started with."""

from typing import Any

from rlrisk.algorithms.method import Method
from rlrisk.config.defaults import DEFAULT_STEPS
from rlrisk.config.loading import Given
from rlrisk.config.schema import Config
from rlrisk.errors import warn
from rlrisk.settings.levels import spelt_out

EARLIER_DEFAULTS: dict[str, list[float]] = {
    "steps": [100_000_000],
    "problem.copies": [32],
    "algorithm.check": [0.2, 0.3],
    "algorithm.actor.rate": [1.2],
}


def _at(settings: Any, key: str) -> Any:
    for part in key.split("."):
        settings = settings.get(part) if isinstance(settings, dict) else None
    return settings


def earlier_defaults(read: Given, stored: Config) -> dict[str, Any]:
    """Overrides that let the config which began a run resume it, though defaults have changed."""
    given, settings, earlier = read.data, stored.model_dump(), dict(EARLIER_DEFAULTS)
    chosen = {}
    if stored.algorithm.name == "model-based" and not read.names_algorithm:
        chosen = {"algorithm.name": "model-based"}
        given = given | {"algorithm": given["algorithm"] | {"name": "model-based"}}
    if stored.uses_table and stored.steps and stored.steps > DEFAULT_STEPS:
        # A table's default was once larger, and now grows with its size.
        earlier["steps"] = [stored.steps]
    # A level above a half could once be a plain number.
    levels = {".".join(path): text for path, text in spelt_out(given).items()}
    return (
        chosen
        | {key: text for key, text in levels.items() if _at(settings, key) == text}
        | {
            key: _at(settings, key)
            for key, values in earlier.items()
            if _at(given, key) is None and _at(settings, key) in values
            if _at(given, "algorithm.name") == stored.algorithm.name
        }
    )


def go_on(method: Method, state: dict[str, Any], steps: int) -> None:
    """Load a method's saved state. Its `take_over`, if any, may claim one from an earlier plan."""
    if (take_over := getattr(method, "take_over", None)) and take_over(state):
        warn(
            "this run began under an earlier plan of training. It goes on from its saved policy, "
            f"at step {steps:,}, under the present plan."
        )
    else:
        method.load_state_dict(state)


def from_format_1(checkpoint: dict[str, Any], config: Config) -> dict[str, Any]:
    """Format 1 knew one limit at most, and could not be extended."""
    if "training" not in checkpoint:
        return checkpoint
    objective, old = config.objective, checkpoint["training"]
    limits = int(getattr(objective, "bound", getattr(objective, "target", None)) is not None)
    position, learner = dict(old["position"]), dict(old["learner"])
    names = ("mean_sum", "variance_sum", "multiplier_sum", "excess_squares")
    position["sums"] = [position.pop(name) for name in names][: 2 + 2 * limits]
    if "multiplier" in learner:
        learner["multipliers"] = {"each": [learner.pop("multiplier")]}
    candidates = [
        [theta, [mean, variance], [multiplier][:limits], noise]
        for theta, mean, variance, multiplier, noise in old["candidates"]
    ]
    training = {"position": position, "learner": learner, "candidates": candidates}
    return checkpoint | {"training": training | {"budgets": [config.steps], "sampler": {}}}
