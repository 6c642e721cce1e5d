"""The one place where defaults are merged. For each key, the first of these to give a value wins:

1. the user;
2. the algorithm's `preset`, which the user chose with a key such as `update: per-step`;
3. the problem's `defaults`;
4. the algorithm's `defaults`;
5. `general_defaults`;
6. the value beside the key in its settings class.

Each sees the traits as those before it left them. A null counts as no value, but in the algorithm's
section it also declines 2 and 3, which leaves the choice to the algorithm.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from rlrisk.config.schema import Config
from rlrisk.settings.model_based import ModelBasedSettings
from rlrisk.settings.registry import KINDS
from rlrisk.settings.sections import ProblemSection
from rlrisk.settings.traits import DEFAULT_BOX, Defaults, Traits

DEFAULT_STEPS = 10_000_000


def default_name(section: str, problem: Any, algorithm: Any) -> str | None:
    """The kind of a section that the user left out, given the names that the user did give."""
    kind = KINDS["problem"].find(problem) or ProblemSection
    if section == "policy":
        method = KINDS["algorithm"].find(algorithm or kind.default_algorithm)
        if method and method.needs_network:
            return "mlp"
        return kind.default_policy if method and method.prefers_network else "linear"
    return {"objective": "mean", "algorithm": kind.default_algorithm}.get(section)


def prefer_model_based(config: Config, keys: dict[str, Any]) -> None:
    """Put `model-based` in the place of the usual learner on a table, if the `keys` allow it."""
    settings = ModelBasedSettings.with_keys(keys)
    is_usual = config.problem.default_algorithm == ProblemSection.default_algorithm
    if settings and is_usual and config.uses_table and not settings.conflict(config.traits):
        config.algorithm = settings


def general_defaults(traits: Traits) -> Defaults:
    return {
        "steps": DEFAULT_STEPS,
        "checkpoint_every": max((traits.steps or DEFAULT_STEPS) // 10, 1),
        **traits.linear_policy(box=DEFAULT_BOX, initial=0.0),
    }


def resolve_defaults(config: Config) -> dict[str, str]:
    """Fill in what the user left out, and return who gave each of those keys its value."""
    config.problem.bind(config.traits)
    config.constraints = config.problem.spelt_as_costs(config.constraints)
    givers: dict[str, Callable[[Traits], Defaults]] = {
        "preset": lambda _: config.algorithm.preset(),
        "problem": config.problem.defaults,
        "algorithm": config.algorithm.defaults,
        "general": general_defaults,
    }
    sources: dict[str, str] = {}
    for source, defaults in givers.items():
        for key, value in defaults(config.traits).items():
            section, last = _holder(config, key)
            declined = key.startswith("algorithm.") and source in ("preset", "problem")
            is_null = getattr(section, last) is None
            if last not in section.model_fields_set or (is_null and not declined):
                most = config.algorithm.most_default_steps
                setattr(section, last, min(value, most) if key == "steps" else value)
                sources[key] = source
    return sources


def _holder(config: Config, key: str) -> tuple[Any, str]:
    *parents, last = key.split(".")
    return reduce(getattr, parents, config), last


def conflict(config: Config) -> str | None:
    """Say why the sections of a resolved config do not go together, and what would."""
    traits = config.traits
    assert traits.box is not None and traits.initial is not None
    if not traits.box[0] <= traits.initial <= traits.box[1]:
        return f"policy.initial lies outside policy.box, {list(traits.box)}. Change either."
    if config.device != "cpu" and not traits.uses_network:
        return "a linear policy on a built-in problem runs on the CPU. Remove `device`."
    if config.start_from and (
        config.algorithm.name == "fixed" or not traits.algorithm.takes_any_policy
    ):
        return (
            f"algorithm '{config.algorithm.name}' does not begin at a policy. Remove start_from, "
            "or use actor-critic, ppo or spsa."
        )
    if traits.criterion == "episodic" and not traits.problem.can_end:
        return (
            f"{traits.problem.name} never ends, so criterion 'episodic' does not fit. "
            "Use average, discounted or finite-horizon."
        )
    return (
        config.policy.conflict(traits)
        or config.problem.conflict(traits)
        or _cost_risk_conflict(config, traits)
        or config.algorithm.conflict(traits)
    )


def _cost_risk_conflict(config: Config, traits: Traits) -> str | None:
    if not traits.limits_cost_risk or config.algorithm.holds_cost_risk(traits):
        return None
    return (
        f"constraints.{next(iter(config.risk_limits))}: as set here, algorithm "
        f"'{config.algorithm.name}' cannot limit a cost's CVaR or chance. Use algorithm ppo with "
        "policy mlp. Or give one number, which limits the mean."
    )
