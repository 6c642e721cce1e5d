"""`exact` as a method."""

from typing import Any

from rlrisk.algorithms.method import StepFreeMethod
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import Setup


class Exact(StepFreeMethod):
    """Solve the model in `finish`."""

    def __init__(self, setup: Setup) -> None:
        self.tables = tables_of(setup)

    def finish(self) -> None:
        self.tables.progress = self.progress
        self._findings = self.tables.solve()

    def findings(self) -> dict[str, Any]:
        return self._findings
