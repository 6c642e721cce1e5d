"""`exact` as a method."""

from typing import Any

from rlrisk.algorithms.method import Method, Update
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import Setup


class Exact(Method):
    """Solve the model in `finish`. It takes no steps, and so has nothing to resume."""

    budget = steps = 0
    progress = False

    def __init__(self, setup: Setup) -> None:
        self.tables = tables_of(setup)

    def update(self) -> Update:
        raise TypeError("exact makes no updates")

    def finish(self) -> None:
        self.tables.progress = self.progress
        self._findings = self.tables.solve()

    def findings(self) -> dict[str, Any]:
        return self._findings

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
