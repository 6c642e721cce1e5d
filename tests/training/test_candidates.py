"""What the final check's samples show of a policy, against a known mean and known noise."""

import numpy as np
import pytest

from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.training.candidates import Candidate, evidence_of

FIRST, LATER, REPEATS = 100, 900, 600


def outcomes(values):
    return Outcomes(values, np.zeros_like(values), 1.0, np.zeros((0, len(values))), values[None])


@pytest.mark.parametrize(
    ("correlation", "variance"),
    [(0.99, 1 / (2 * LATER) + 0.02 / FIRST), (0.0, 1 / FIRST)],
    ids=["paired", "unrelated"],
)
def test_a_policy_borrows_the_precision_of_those_that_share_its_luck(correlation, variance):
    random, found = np.random.default_rng(0), []
    for _ in range(REPEATS):
        luck, own = random.normal(size=(2, FIRST))
        others = [
            Candidate(
                {}, False, [outcomes(mean + luck), outcomes(random.normal(mean, 1, LATER))], 1
            )
            for mean in (-2.0, 1.0)
        ]
        values = 5 + correlation * luck + (1 - correlation**2) ** 0.5 * own
        candidate = Candidate({}, False, [outcomes(values)], 1)
        evidence = evidence_of([candidate, *others], Criterion("episodic"))[candidate]
        found.append([evidence.statistics[0], evidence.errors[0]])
    means, errors = np.transpose(found)
    assert means.mean() == pytest.approx(5, abs=3 * (variance / REPEATS) ** 0.5)
    assert [means.std(), errors.mean()] == pytest.approx([variance**0.5] * 2, rel=0.1)
