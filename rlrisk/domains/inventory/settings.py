"""Settings of the inventory problem. docs/problems.md explains each key."""

from typing import Literal

from pydantic import field_validator

from rlrisk.settings.fields import Count, Whole
from rlrisk.settings.problems import ListedStatesSettings
from rlrisk.settings.traits import Defaults, Traits

MOST_OUTCOMES = 10_000_000


class InventorySettings(ListedStatesSettings):
    domain = "rlrisk.domains.inventory.domain:InventoryDomain"
    name: Literal["inventory"] = "inventory"
    capacity: Count = 20
    orders: tuple[Whole, ...] | None = (0, 5, 10)
    max_demand: Whole = 9
    order_cost: float = 5.0
    holding_cost: float = 1.0
    shortage_cost: float = 10.0

    @field_validator("orders")
    @classmethod
    def _can_order_nothing(cls, orders: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if orders is not None and 0 not in orders:
            raise ValueError("a full store can order nothing else, so add 0")
        return orders and tuple(sorted(set(orders)))

    def defaults(self, traits: Traits) -> Defaults:
        return {"problem.start": {str(min(5, self.capacity)): 1.0}}

    def conflict(self, traits: Traits) -> str | None:
        sizes = len(self.orders) if self.orders else self.capacity + 1
        if (outcomes := (self.capacity + 1) * sizes * (self.max_demand + 1)) > MOST_OUTCOMES:
            return (
                f"inventory would have {outcomes:,} outcomes, and the limit is {MOST_OUTCOMES:,}. "
                "Lower problem.capacity or problem.max_demand, or list fewer problem.orders."
            )
        return None
