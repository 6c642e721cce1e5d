"""Settings of the two-state model. docs/problems.md explains each key."""

from dataclasses import replace
from typing import Literal

from rlrisk.domains.changing.settings import cannot_follow
from rlrisk.settings.fields import Whole
from rlrisk.settings.problems import ListedStatesSettings
from rlrisk.settings.traits import ProblemTraits, Traits


class TwoStateSettings(ListedStatesSettings):
    domain = "rlrisk.domains.two_state.domain:TwoStateDomain"
    name: Literal["two-state"] = "two-state"
    switch: Whole | None = None

    @property
    def traits(self) -> ProblemTraits:
        return replace(super().traits, changes=bool(self.switch))

    def conflict(self, traits: Traits) -> str | None:
        return cannot_follow(traits)
