"""Settings of a model that changes. docs/phantom.md explains each key."""

from typing import TYPE_CHECKING, Literal

from rlrisk.papers.phantom.settings import _cannot_follow
from rlrisk.settings.problems import TabularSettings

if TYPE_CHECKING:
    from rlrisk.config.schema import Config


class ChangingSettings(TabularSettings):
    domain = "rlrisk.domains.changing.domain:ChangingDomain"
    name: Literal["changing"] = "changing"  # type: ignore[assignment]

    def conflict(self, config: "Config") -> str | None:
        if self.arrays is not None or (self.path and self.holds_arrays):
            return "problem 'changing' reads a CSV file, not arrays. Give one as problem.path."
        return super().conflict(config) or _cannot_follow(config)
