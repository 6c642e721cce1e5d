"""The hooks of the inventory problem."""

from rlrisk.domains.inventory.model import build
from rlrisk.domains.inventory.settings import InventorySettings
from rlrisk.problems.model import TabularModel
from rlrisk.runs.domains import ModelDomain


class InventoryDomain(ModelDomain[InventorySettings]):
    def model(self) -> TabularModel:
        return build(self.settings)
