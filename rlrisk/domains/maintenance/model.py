"""Preventive maintenance of a production line (Gosavi, Section 6.1).

The state is the age σ in days. The line survives a day of production with probability ξψ^(σ+1),
and never at the greatest age. A failure or a maintenance is paid for and makes it new.

Departure: the published text swaps the two costs, under which one should never maintain.
"""

import numpy as np

from rlrisk.domains.maintenance.settings import MaintenanceSettings
from rlrisk.problems.model import TabularModel

PRODUCE, MAINTAIN = 0, 1


def build(settings: MaintenanceSettings) -> TabularModel:
    rows = []
    for age in range(settings.max_age + 1):
        survives = 0.0
        if age < settings.max_age:
            survives = settings.reliability * settings.ageing ** (age + 1)
            rows.append((age, PRODUCE, age + 1, survives, 0.0))
        rows.append((age, PRODUCE, 0, 1.0 - survives, -settings.repair_cost))
        rows.append((age, MAINTAIN, 0, 1.0, -settings.maintenance_cost))
    table = np.array(rows)
    return TabularModel.from_rows(
        "maintenance",
        states=[str(age) for age in range(settings.max_age + 1)],
        actions=("produce", "maintain"),
        indices=table[:, :3].astype(np.int64),
        probability=table[:, 3],
        payoff=table[:, 4],
    )
