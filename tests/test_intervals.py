import numpy as np
import pytest

from rlrisk.estimators.intervals import Interval, mean_interval
from rlrisk.evaluation.assessment import Figures, verdict
from rlrisk.objectives.objectives import Limit
from rlrisk.rollouts.measuring import measure
from tests.helpers import CRITERIA, HEADER, model_of, sampler_for, true_moments

RARE_LOSS = "s,a,s,0.99,1\ns,a,s,0.009,-10\ns,a,s,0.001,-100\n"
STICKY = "calm,a,calm,0.995,1\ncalm,a,wild,0.005,0\nwild,a,wild,0.97,-6\nwild,a,calm,0.03,0\n"
LONG_TAIL = "s,a,s,0.9,1\ns,a,end,0.1,0\n"


@pytest.mark.parametrize(
    ("rows", "kind"),
    [(RARE_LOSS, "discounted"), (RARE_LOSS, "average"), (STICKY, "average"), (LONG_TAIL, "episodic")],
    ids=["skewed returns", "skewed steps", "correlated steps", "geometric returns"],
)
def test_intervals_cover_the_true_moments(tmp_path, rows, kind):
    model = model_of(HEADER + rows, tmp_path)
    sampler = sampler_for(model, CRITERIA[kind])
    truth, trials = true_moments(model, sampler).tolist(), 500
    covered = np.zeros(2)
    for seed in range(trials):
        outcomes = measure(sampler, sampler.policy.weights, 200_000, seed).outcomes
        intervals = map(mean_interval, (outcomes.values, outcomes.variance_terms))
        covered += [low <= true <= high for (_, low, high), true in zip(intervals, truth, strict=True)]
    assert np.all((covered >= 0.92 * trials) & (covered <= 0.995 * trials)), covered / trials


@pytest.mark.parametrize(
    ("interval", "expected"),
    [((3, 2, 4), "met"), ((3.9, 3, 4.1), "inconclusive"), ((5, 4.1, 6), "violated")],
)
def test_a_verdict_needs_the_whole_interval(interval, expected):
    figures = Figures(Interval(*interval), Interval(*interval))
    assert verdict(Limit("variance", 4, 1), figures, sign=1) == expected
    # A mean cost of at most 4 is a mean reward of at least −4.
    assert verdict(Limit("mean", -4, 1), figures, sign=-1) == expected
