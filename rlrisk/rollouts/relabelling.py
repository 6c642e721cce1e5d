"""Give replayed steps another past: a time and totals so far that other steps had.

What follows a step depends on its observation alone, so it serves as well after any past. A route
that was only ever taken late, and after many losses, can then be judged on its merits.
"""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.models.seen import CLOCK
from rlrisk.rollouts.replay import Replayed


class Relabelling(NamedTuple):
    longest: int | None
    """The steps of the longest episode if times may change, and None if they must stay."""
    random: np.random.Generator

    def apply(self, steps: Replayed, chosen: Bools, donors: Bools) -> Replayed:
        """The steps, with a past from the `donors` for each of the `chosen`."""
        if not donors.any():
            return steps
        context, following = steps.seen.context.copy(), steps.next_seen.context.copy()
        if self.longest is None:
            drawn = self._at_about(context[chosen, CLOCK], context[donors])
        else:
            # A time limit's last step has to stay there.
            chosen = chosen & (context[:, CLOCK] + 1 < self.longest)
            drawn = self.random.choice(context[donors], chosen.sum())
        following[chosen] += drawn - context[chosen]
        context[chosen] = drawn
        return steps._replace(
            seen=steps.seen._replace(context=context),
            next_seen=steps.next_seen._replace(context=following),
        )

    def early(self, steps: Replayed, donors: Bools, share: float) -> Bools:
        """That share of the donors which came earliest, or all of them if times must stay."""
        times = steps.seen.context[:, CLOCK]
        if self.longest is None or not donors.any():
            return donors
        return donors & (times <= np.quantile(times[donors], share))

    def _at_about(self, times: Floats, pasts: Floats) -> Floats:
        pasts = pasts[pasts[:, CLOCK].argsort(kind="stable")]
        first, end = (pasts[:, CLOCK].searchsorted(times, side) for side in ("left", "right"))
        drawn = pasts.take(self.random.integers(first, np.maximum(end, first + 1)), 0, mode="clip")
        drawn[:, CLOCK] = times
        return drawn
