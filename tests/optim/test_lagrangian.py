"""The prices of limits, against a system whose right price is known."""

import pytest

from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Constraint, Objective
from rlrisk.objectives.tails import Tail
from rlrisk.optim.lagrangian import Feedback, Lagrangian
from rlrisk.optim.multiplier import FIRST_MULTIPLIER, Multiplier
from rlrisk.optim.schedules import annealed

UPDATES = 300
CRITERION = Criterion("episodic", costs=("fuel",), tail=Tail(0.1))


def priced(limit):
    """An objective with that limit, and its Lagrangian."""
    objective = Objective(lambda mean, *_: mean, [limit]).under(CRITERION)
    return objective, Lagrangian(objective.constraints, [Multiplier(schedule=annealed(0.4))])


@pytest.mark.parametrize("lag", [8, 16])
@pytest.mark.parametrize("right", [0.2, 1.5])
def test_a_price_settles_although_it_shows_late_in_the_outcomes(lag, right):
    """The violation follows the price of `lag` updates ago, as with episodes of 1,000 steps."""
    objective, lagrangian = priced(Constraint("cost", 1.0, name="fuel"))
    lagrangian.restart([FIRST_MULTIPLIER])
    paid = [0.0] * lag
    for update in range(UPDATES):
        fuel = 1 + 0.25 * (1 - paid[-lag] / right)
        paid += lagrangian.prices(objective, Feedback([0, 0, fuel, 0], lag=lag), update / UPDATES)
    assert paid[-50:] == pytest.approx([right] * 50, rel=0.1)


def test_a_price_that_waits_for_a_narrow_tail_then_rises_as_fast_as_any():
    def rise(quantity, progress):
        objective, lagrangian = priced(Constraint(quantity, 1.0))
        # The variance is 1 above its bound, and the CVaR is 1 below.
        lagrangian.prices(objective, Feedback([0, 2, 0, 0], wide_tail_until=0.35), progress)
        return lagrangian.values[0]

    assert rise("cvar", 0.2) == 0
    assert rise("cvar", 0.35) == rise("variance", 0.0) > rise("variance", 0.1)
