"""The hooks of a model that changes."""

from rlrisk.domains.changing.model import build
from rlrisk.domains.changing.settings import ChangingSettings
from rlrisk.problems.model import TabularModel
from rlrisk.runs.domains import TabularDomain


class ChangingDomain(TabularDomain):
    settings: ChangingSettings

    def model(self) -> TabularModel:
        return build(self.settings)
