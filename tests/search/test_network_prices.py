"""The prices of a network's limits, against a system whose right price is known."""

import numpy as np
import pytest

from rlrisk.objectives.objectives import Constraint
from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.schedules import annealed
from rlrisk.search.network_prices import Prices

UPDATES = 300


@pytest.mark.parametrize("lag", [8, 16])
@pytest.mark.parametrize("right", [0.2, 1.5])
def test_a_price_settles_although_it_shows_late_in_the_outcomes(lag, right):
    """The violation follows the price of `lag` updates ago, as with episodes of 1,000 steps."""
    multiplier = Multiplier(schedule=annealed(0.4))
    prices, paid = Prices([Constraint("cost", 1.0, name="fuel")], [multiplier]), [0.0] * lag
    for update in range(UPDATES):
        violations = np.array([0.25 * (1 - paid[-lag] / right)])
        paid += prices.step(violations, np.zeros(3), update / UPDATES, False, lag)
    assert paid[-50:] == pytest.approx([right] * 50, rel=0.1)
