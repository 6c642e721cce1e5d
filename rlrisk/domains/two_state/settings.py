"""Settings of the two-state model. docs/phantom.md explains each key."""

from typing import TYPE_CHECKING, Literal

from rlrisk.papers.phantom.settings import _cannot_follow
from rlrisk.settings.fields import Whole
from rlrisk.settings.problems import ListedStatesSettings

if TYPE_CHECKING:
    from rlrisk.config.schema import Config


class TwoStateSettings(ListedStatesSettings):
    domain = "rlrisk.domains.two_state.domain:TwoStateDomain"
    name: Literal["two-state"] = "two-state"
    switch: Whole | None = None

    def conflict(self, config: "Config") -> str | None:
        return _cannot_follow(config)
