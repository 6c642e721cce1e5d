"""Settings of the algorithm that learns nothing, and follows the user's rule."""

import os
import re
from pathlib import Path
from typing import Any, Literal

from pydantic import field_validator

from rlrisk.settings.digests import importable_name
from rlrisk.settings.references import hold
from rlrisk.settings.sections import AlgorithmSection
from rlrisk.settings.traits import AlgorithmTraits, Defaults, Traits

RULE_COPY = "rule.csv"
# They only size the evaluation, which may call Python at every step.
STEPS = 400_000
_FUNCTION = re.compile(r"[\w.]+:(\w+|[\w.<>]+#[\w-]+)")


def is_rule_file(rule: Any) -> bool:
    """Whether a rule is the path of a table, and not a function or its module:name."""
    return isinstance(rule, str) and not _FUNCTION.fullmatch(rule)


class FixedSettings(AlgorithmSection):
    maker = "rlrisk.runs.rules.method:Fixed"
    name: Literal["fixed"] = "fixed"
    rule: str

    @field_validator("rule", mode="before")
    @classmethod
    def _as_text(cls, rule: Any) -> str:
        if callable(rule):
            return importable_name(rule) or hold(rule)
        if not isinstance(rule, str | os.PathLike) or not (text := os.fspath(rule)).strip():
            raise ValueError("give the path of a CSV file, module:function, or a callable")
        if not is_rule_file(text):
            return text
        try:
            return str(Path(text).expanduser().absolute())
        except RuntimeError:
            raise ValueError("there is no such home folder") from None

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, takes_any_policy=True, follows_changes=True)

    def preset(self) -> Defaults:
        return {"steps": STEPS}

    def holds_cost_risk(self, traits: Traits) -> bool:
        return True

    def conflict(self, traits: Traits) -> str | None:
        if traits.policy != "linear" or traits.accumulated or traits.offset:
            return (
                "with algorithm 'fixed' the rule is the policy. Remove `policy`. A function sees "
                "the total so far if it has an argument named accumulated."
            )
        return None


def rule_file(algorithm: AlgorithmSection) -> str | None:
    """The path of the algorithm's rule, if it has one and that is a file."""
    if isinstance(algorithm, FixedSettings) and is_rule_file(algorithm.rule):
        return algorithm.rule
    return None
