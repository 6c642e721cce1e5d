"""The hooks of the parking problem."""

from rlrisk.domains.parking.model import build
from rlrisk.domains.parking.settings import ParkingSettings
from rlrisk.problems.model import TabularModel
from rlrisk.runs.domains import ModelDomain


class ParkingDomain(ModelDomain[ParkingSettings]):
    free_keys = ("features",)

    def model(self) -> TabularModel:
        return build(self.settings)
