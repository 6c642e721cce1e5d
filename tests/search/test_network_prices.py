"""The prices of a network's limits, against a system whose right price is known."""

import numpy as np
import pytest
from rlrisk.search.network_prices import WIDE_TAIL_UNTIL, Prices, updates_to_mix

from rlrisk.objectives.objectives import Constraint
from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.schedules import annealed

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


def test_a_price_that_waits_for_a_narrow_tail_then_rises_as_fast_as_any():
    def rise(quantity, progress):
        multiplier = Multiplier(schedule=annealed(0.4))
        prices = Prices([Constraint(quantity, 1.0)], [multiplier])
        prices.step(np.ones(1), np.zeros(3), progress, False, 1)
        return multiplier.value - multiplier.first_value

    assert rise("cvar", WIDE_TAIL_UNTIL / 2) == 0
    assert rise("cvar", WIDE_TAIL_UNTIL) == rise("variance", 0.0) > rise("variance", 0.1)


@pytest.mark.parametrize(
    ("violations", "expected"),
    [
        ([[1.0]] * 88 + [[-1.0]] * 12, [10, 24]),
        ([[1.0, 3.0]] * 88 + [[-1.0, -1.0]] * 12, [10, 16]),
        ([[1.0]] * 95 + [[2.0]] * 5, [10, 30]),
        ([], []),
    ],
    ids=["bold, then safe", "two limits", "never inside", "no limit"],
)
def test_a_mixture_reaches_back_as_far_as_keeps_it_inside(violations, expected):
    assert updates_to_mix(violations) == expected
