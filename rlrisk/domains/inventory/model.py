"""Ordering stock against uniform demand, with lost sales (Gosavi, Section 6.2).

Departure: an order arrives before the demand, and holding is paid on the stock left after it.
That gives the optimum which the chapter quotes, 27.322; its own cost formula does not.
"""

import numpy as np

from rlrisk.domains.inventory.settings import InventorySettings
from rlrisk.problems.model import TabularModel


def build(settings: InventorySettings) -> TabularModel:
    levels, demands = settings.capacity + 1, settings.max_demand + 1
    orders = np.array([size for size in settings.orders or range(levels) if size < levels])
    cases = np.indices((levels, len(orders), demands)).reshape(3, -1)
    stock, action, demand = cases[:, cases[0] + orders[cases[1]] < levels]
    balance = stock + orders[action] - demand
    left, lost = np.maximum(balance, 0), np.maximum(-balance, 0)
    cost = settings.order_cost * (orders[action] > 0)
    cost += settings.holding_cost * left + settings.shortage_cost * lost
    return TabularModel.from_rows(
        "inventory",
        states=[str(level) for level in range(levels)],
        actions=[str(size) for size in orders],
        indices=np.stack([stock, action, left], axis=1),
        probability=np.full(len(cost), 1 / demands),
        payoff=cost,
        sign=-1,
    )
