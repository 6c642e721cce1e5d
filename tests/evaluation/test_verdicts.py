import json

import gymnasium
import pytest
from scipy import stats

import rlrisk
from benchmarks.verdicts import CASES, INSIDE, JUST_OUTSIDE, share_met, steps_for
from rlrisk.estimators.intervals import Interval
from rlrisk.evaluation.assessment import FEWEST_STEPS, LINEAR_CAP
from rlrisk.evaluation.rollout_evidence import look_sizes
from rlrisk.evaluation.verdicts import LimitEvidence, verdict_on
from rlrisk.objectives.objectives import Constraint
from tests.helpers import HEADER, limited, tabular

pytestmark = pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
COSTED = HEADER.replace("\n", ",constraint_fuel\n")


def name_of(case):
    return f"{case.law}-{case.criterion}-{case.wait:g}"


class Ticking(gymnasium.Env):
    """Every step costs 1. The rewards are 1 for the first `warm` steps, and then 0 or 2 more."""

    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)

    def __init__(self, length, warm=0):
        self.length, self.warm = length, warm

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        reward = 3.0 * (self.time <= self.warm) + 2.0 * (self.np_random.random() < 0.5)
        return 0, reward, self.time >= self.length, False, {"cost": 1.0}


def ticking(criterion, **kwargs):
    problem = {"name": "gymnasium", "factory": Ticking, "kwargs": kwargs}
    return {"problem": problem, "criterion": criterion, "steps": 5000}


@pytest.mark.parametrize("case", CASES, ids=name_of)
@pytest.mark.quick_sample()
def test_a_limit_just_broken_is_rarely_met_and_one_well_kept_is(case):
    trials = 200
    sizes = look_sizes(steps_for(case, 100), steps_for(case, 2000))
    most = stats.binom.ppf(0.999, trials, 0.025) / trials
    assert share_met(case, sizes, JUST_OUTSIDE, trials).max() <= most
    # A heavy tail or a very long calm start can leave even a well kept limit inconclusive.
    if case.law != "Pareto 3" and case.wait <= 1000:
        assert share_met(case, look_sizes(FEWEST_STEPS, LINEAR_CAP), INSIDE, 10).min() >= 0.9


@pytest.mark.quick_sample()
def test_episodes_that_were_cut_meet_nothing_and_the_budget_holds(tmp_path):
    config = ticking("episodic", length=12_000) | {"constraints": {"cost": 11_000}}
    run = rlrisk.train(config | {"steps": 20_000}, tmp_path / "run")
    assert run.summary["steps"] <= 20_000
    assert run.summary["verdict"] == "inconclusive"
    assert "had not ended after 10,000 steps" in run.summary["note"]
    assert any("Raise `steps`" in warning for warning in run.summary["warnings"])
    rlrisk.evaluate(run, tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "had not ended after 10,000 steps" in page and "Raise `steps`" in page


def test_a_time_limit_that_hides_much_of_a_discounted_return_meets_nothing(tmp_path):
    config = ticking({"name": "discounted", "gamma": 0.99}, length=10**6)
    config["problem"]["factory"] = lambda **kwargs: gymnasium.wrappers.TimeLimit(
        Ticking(**kwargs), 20
    )
    summary = rlrisk.train(config | {"constraints": {"cost": 200}}, tmp_path / "run").summary
    assert summary["verdict"] == "inconclusive" and "cut off 82%" in summary["note"]


def test_a_tail_with_too_few_outcomes_gets_more_or_no_verdict(tmp_path):
    # The return is nearly normal with a standard deviation of 22.37, so its 1% CVaR is −59.6.
    objective = {"name": "cvar-constrained", "level": 0.01, "bound": -53.6}
    text = HEADER + "s,a,s,0.5,1\ns,a,s,0.5,-1\n"
    config = tabular(text, tmp_path, {"name": "discounted", "gamma": 0.999}, objective=objective)
    run = rlrisk.train(config | {"steps": 1e6}, tmp_path / "run")
    assert run.summary["verdict"] != "met" and run.summary["evaluation_steps"] > 20e6
    low, high = run.summary["cvar_interval"]
    assert low < -59.6 < high
    for steps, reason in ((1e6, "86 outcomes are too few"), (5e6, "The tail holds 4 of")):
        result = rlrisk.evaluate(run, steps=steps)[0]
        assert result["verdict"] == "inconclusive" and reason in result["note"]
        assert result["cvar_interval"][0] < -59.6 < result["cvar_interval"][1]


@pytest.mark.quick_sample()
def test_evaluation_goes_on_only_while_that_can_settle_the_verdict(tmp_path):
    # Ten rewards of variance 1.
    config = ticking("episodic", length=10)
    near, far = (
        rlrisk.train(config | {"objective": limited(bound)}, tmp_path / str(bound)).summary
        for bound in (11.1, 30)
    )
    assert (near["verdict"], far["verdict"]) == ("met", "met")
    assert far["evaluation_steps"] <= 10_000 < near["evaluation_steps"]


def test_rounding_is_allowed_for_in_the_units_of_the_limit(tmp_path):
    text = COSTED + "s,a,s,1,300000000,0.05\ns,b,s,1,300000001,0.5\n"
    config = tabular(text, tmp_path, algorithm="exact", constraints={"fuel": 0.01})
    assert rlrisk.train(config, tmp_path / "run").summary["verdict"] == "violated"

    def verdict(quantity, bound, value):
        limit, known = Constraint(quantity, bound), Interval(value, value, value)
        evidence = LimitEvidence(limit=limit, source="", interval=known, mean=3e8, variance=0.25)
        return verdict_on(evidence).verdict

    assert verdict("variance", 0.2, 0.25) == verdict("mean", 3e8 + 0.1, 3e8) == "violated"
    assert verdict("variance", 0.25, 0.25 + 1e-12) == "met"
    assert verdict("variance", 0.25, float("nan")) == "inconclusive"


@pytest.mark.quick_sample()
def test_intervals_of_short_chains_allow_for_their_warm_up(tmp_path):
    run = rlrisk.train(ticking("average", length=10**9, warm=60), tmp_path / "run")
    for steps in (2000, 5000, 20_000):
        low, high = rlrisk.evaluate(run, steps=steps)[0]["mean_interval"]
        assert low < 1 < high


def test_warnings_are_kept_once_and_stay_text(tmp_path):
    text = HEADER + "<s>,a,<s>,0.333,1\n<s>,a,<s>,0.333,2\n<s>,a,<s>,0.333,3\n"
    run = rlrisk.train(tabular(text, tmp_path, algorithm="exact"), tmp_path / "run")
    (warning,) = json.loads((run.path / "summary.json").read_text(encoding="utf-8"))["warnings"]
    assert "renormalised" in warning
    assert rlrisk.evaluate(run, tmp_path / "out", steps=1000)[0]["warnings"] == [warning]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "renormalised" in page and "<s>" not in page
