"""The hooks of the maintenance problem."""

from rlrisk.domains.maintenance.model import build
from rlrisk.domains.maintenance.settings import MaintenanceSettings
from rlrisk.problems.model import TabularModel
from rlrisk.runs.domains import ModelDomain


class MaintenanceDomain(ModelDomain[MaintenanceSettings]):
    def model(self) -> TabularModel:
        return build(self.settings)
