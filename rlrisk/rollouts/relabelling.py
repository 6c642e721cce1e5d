"""Give replayed steps another past: a time and totals so far that other steps had.

What follows a step depends on its observation alone, so it serves as well after any past. A route
that was only ever taken late, and after many losses, can then be judged on its merits.
"""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.rollouts.replay import Replayed


class Relabelling(NamedTuple):
    clock: int
    """The clock's column in a raw row. The totals so far follow it."""
    longest: int | None
    """The steps of the longest episode if times may change, and None if they must stay."""
    random: np.random.Generator

    def apply(self, steps: Replayed, chosen: Bools, donors: Bools) -> Replayed:
        """The steps, with a past from the `donors` for each of the `chosen`."""
        if not donors.any():
            return steps
        clock, pasts = self.clock, steps.seen[donors, self.clock :]
        if self.longest is None:
            drawn = self._at_about(steps.seen[chosen, clock], pasts)
        else:
            # A time limit's last step has to stay there.
            chosen = chosen & (steps.seen[:, clock] + 1 < self.longest)
            drawn = self.random.choice(pasts, chosen.sum())
        seen, next_seen = steps.seen.copy(), steps.next_seen.copy()
        next_seen[chosen, clock:] += drawn - seen[chosen, clock:]
        seen[chosen, clock:] = drawn
        return steps._replace(seen=seen, next_seen=next_seen)

    def early(self, steps: Replayed, donors: Bools, share: float) -> Bools:
        """That share of the donors which came earliest, or all of them if times must stay."""
        times = steps.seen[:, self.clock]
        if self.longest is None or not donors.any():
            return donors
        return donors & (times <= np.quantile(times[donors], share))

    def _at_about(self, times: Floats, pasts: Floats) -> Floats:
        pasts = pasts[pasts[:, 0].argsort(kind="stable")]
        first, end = pasts[:, 0].searchsorted(times), pasts[:, 0].searchsorted(times, "right")
        drawn = pasts.take(self.random.integers(first, np.maximum(end, first + 1)), 0, mode="clip")
        drawn[:, 0] = times
        return drawn
