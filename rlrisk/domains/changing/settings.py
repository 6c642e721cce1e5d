"""Settings of a model that changes. docs/phantom.md explains each key."""

from dataclasses import replace
from typing import Literal

from rlrisk.settings.problems import TabularSettings
from rlrisk.settings.traits import ProblemTraits, Traits


class ChangingSettings(TabularSettings):
    domain = "rlrisk.domains.changing.domain:ChangingDomain"
    name: Literal["changing"] = "changing"  # type: ignore[assignment]

    @property
    def traits(self) -> ProblemTraits:
        return replace(super().traits, changes=True)

    def conflict(self, traits: Traits) -> str | None:
        if self.arrays is not None or (self.path and self.holds_arrays):
            return "problem 'changing' reads a CSV file, not arrays. Give one as problem.path."
        return super().conflict(traits) or cannot_follow(traits)


def cannot_follow(traits: Traits) -> str | None:
    """The conflict of a model that changes with an algorithm that takes it to stay the same."""
    follows = traits.algorithm.follows_changes and traits.criterion == "average"
    if follows or not traits.problem.changes:
        return None
    return (
        "this model changes during the run. Under criterion 'average', algorithm 'phantom' follows "
        "it and 'exact' solves its last form. Use one of those, or a model that stays the same."
    )
