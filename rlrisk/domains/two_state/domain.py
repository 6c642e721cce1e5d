"""The hooks of the two-state problem."""

from rlrisk.domains.two_state.model import build
from rlrisk.domains.two_state.settings import TwoStateSettings
from rlrisk.problems.model import TabularModel
from rlrisk.runs.domains import ModelDomain


class TwoStateDomain(ModelDomain[TwoStateSettings]):
    def model(self) -> TabularModel:
        return build(self.settings)
