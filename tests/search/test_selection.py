"""The last check, on a straight frontier whose rollouts have a known error."""

import numpy as np
import pytest

from rlrisk.objectives.objectives import Constraint, Objective
from rlrisk.search.candidates import Candidate
from rlrisk.search.selection import Checked, Selector

OBJECTIVE = Objective(lambda mean, _: mean, [Constraint("variance", 1.0)])
STEPS, ERROR = 1_000_000, 0.003


class OnALine(Selector):
    """θ is the violation itself, and each unit of it is worth `price`."""

    def __init__(self, price, caution, seed):
        super().__init__(None, OBJECTIVE, seed, caution)
        self.price, self.luck = price, np.random.default_rng(seed).normal(size=5)

    def _check(self, theta, steps, round_number):
        self.steps += steps
        error = ERROR * (STEPS / steps) ** 0.5
        margin = np.array([self.caution * 1.96 * error])
        return Checked(self.price * theta[0], theta + error * self.luck[round_number], margin)


def violations(price, caution=1):
    ends = [Candidate(np.array([each]), [price * each, 1 + each], [], 0) for each in (0.01, -0.05)]
    return np.ravel([OnALine(price, caution, seed).select(ends, STEPS) for seed in range(1000)])


def test_a_margin_is_wider_where_it_costs_little():
    cheap, dear = violations(price=0.5), violations(price=50)
    assert (cheap > 0).mean() < 0.005 and (dear > 0).mean() == pytest.approx(0.025, abs=0.015)
    assert -4 * ERROR < cheap.mean() < dear.mean() < -1.5 * ERROR


def test_a_margin_that_is_doubled_for_a_second_check_is_widened_no_further():
    assert violations(price=1e-6, caution=2) == pytest.approx(violations(price=50, caution=2))
