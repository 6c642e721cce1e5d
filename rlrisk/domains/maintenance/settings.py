"""Settings of the maintenance problem. docs/problems.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from rlrisk.settings.fields import Count, Fraction
from rlrisk.settings.problems import ListedStatesSettings


class MaintenanceSettings(ListedStatesSettings):
    domain = "rlrisk.domains.maintenance.domain:MaintenanceDomain"
    name: Literal["maintenance"] = "maintenance"
    maintenance_cost: float = 2.0
    repair_cost: float = 4.0
    reliability: Fraction = 0.99
    ageing: Fraction = 0.96
    max_age: Annotated[Count, Field(le=1_000_000)] = 30
