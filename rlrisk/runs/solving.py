"""A run of `exact`."""

import time
from typing import Any

from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import Setup


def solve(setup: Setup) -> dict[str, Any]:
    """Set the policy to the best found, and return the checkpoint."""
    began = time.perf_counter()
    found = tables_of(setup).solve()
    spent = {"finished": True, "steps": 0, "train_seconds": time.perf_counter() - began}
    return found | spent | {"policy": setup.policy.state_dict()}
