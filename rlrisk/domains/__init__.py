"""The built-in problems, each with its settings, readers and parts of the report."""

from rlrisk.settings.registry import KINDS

KINDS["problem"].register(
    {
        "traffic": "rlrisk.domains.traffic.settings:TrafficSettings",
        "maintenance": "rlrisk.domains.maintenance.settings:MaintenanceSettings",
        "portfolio": "rlrisk.domains.portfolio.settings:PortfolioSettings",
        "sumo": "rlrisk.domains.sumo.settings:SumoSettings",
        "two-state": "rlrisk.domains.two_state.settings:TwoStateSettings",
        "changing": "rlrisk.domains.changing.settings:ChangingSettings",
        "parking": "rlrisk.domains.parking.settings:ParkingSettings",
        "flow-control": "rlrisk.domains.flow_control.settings:FlowControlSettings",
        "inventory": "rlrisk.domains.inventory.settings:InventorySettings",
        "hedging": "rlrisk.domains.hedging.settings:HedgingSettings",
        "logged": "rlrisk.domains.logged.settings:LoggedSettings",
    }
)

# Those with a Gymnasium id. Only `phantom` can make a model change as the steps go by.
ENVIRONMENTS = (
    "traffic", "maintenance", "portfolio", "two-state",
    "parking", "flow-control", "inventory",
)  # fmt: skip
