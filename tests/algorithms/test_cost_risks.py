"""Limits on the CVaR and the chance of a named cost: keys, verdicts, and `ppo` against optima."""

import csv

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy import optimize, stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.config.schema import KINDS
from rlrisk.evaluation.rollout_evidence import settle
from rlrisk.runs.setup import set_up
from tests.environments import Arms, own
from tests.helpers import method_of, rollouts_of, saved_parameters, tabular

LAPS, SKID = 8, 0.5
CHANCE, CVAR = {"threshold": 3, "probability": 0.1}, {"cvar": 3.5, "level": 0.2}
# One action. The cost is 0, 1 or 10, and the episode ends at once or goes on.
DRAW = "state,action,next_state,probability,reward,constraint_wear\n" + "".join(
    f"s,go,{{0}},{prob},{wear},{wear}\n" for prob, wear in ((0.6, 0), (0.36, 1), (0.04, 10))
)


class Laps(gymnasium.Env):
    """A fast lap pays 1, and skids half of the time. The driver may be told of the skids so far."""

    action_space = spaces.Discrete(2)

    def __init__(self, told=False, scale=1.0):
        self.told, self.scale = told, scale
        self.observation_space = spaces.Discrete(LAPS + 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lap = self.skids = 0
        return 0, {}

    def step(self, fast):
        skid = int(fast and self.np_random.random() < SKID)
        self.lap, self.skids = self.lap + 1, self.skids + skid
        info = {"skids": self.scale * skid, "fuel": 1.0 + fast}
        return self.skids * self.told, float(fast), self.lap == LAPS, False, info


def exactly(fast, limit):
    """The mean reward and the limit's violation, if laps after n skids are fast with `fast[n]`."""
    law, mean, skids = np.eye(LAPS + 1)[0], 0.0, np.arange(LAPS + 1)
    for _ in range(LAPS):
        mean, moved = mean + law @ fast, law * fast * SKID
        law = law - moved + np.roll(moved, 1)
    if "cvar" in limit:
        bounds = [at + law @ np.maximum(skids - at, 0) / limit["level"] for at in skids]
        return mean, min(bounds) - limit["cvar"]
    return mean, law[skids > limit["threshold"]].sum() - limit["probability"]


def best_mean(limit, told):
    """Since all laps are alike, the best driver is fast until some count of skids."""

    def policy(boldness):
        counts = np.arange(LAPS + 1)
        return np.clip(LAPS * boldness - counts, 0, 1) if told else np.full(LAPS + 1, boldness)

    return exactly(policy(optimize.brentq(lambda x: exactly(policy(x), limit)[1], 0, 1)), limit)[0]


@pytest.mark.parametrize("told", [False, True], ids=["blind", "told"])
@pytest.mark.parametrize(("limit", "scale"), [(CHANCE, 1e3), (CVAR, 1e-3)], ids=["chance", "cvar"])
@pytest.mark.quick_sample()
def test_ppo_comes_near_the_best_policy_within_the_limit(tmp_path, limit, scale, told):
    scaled = {key: scale * at if key in ("cvar", "threshold") else at for key, at in limit.items()}
    config = own(Laps, kwargs={"told": told, "scale": scale}, constraints={"skids": scaled})
    run = rlrisk.train(config | {"steps": 300_000}, tmp_path)
    policy = rlrisk.load_policy(run)
    fast = np.array([policy.probabilities(skids * told)[1] for skids in range(LAPS + 1)])
    mean, violation = exactly(fast, limit)
    assert run.summary["verdict"] == "met" and violation <= 0
    assert mean > 0.85 * best_mean(limit, told)


@pytest.mark.parametrize(
    ("limit", "best"),
    [({"threshold": 0.5, "probability": 0.2}, 0.4), ({"cvar": 0.6, "level": 0.5}, 0.6)],
    ids=["chance", "cvar"],
)
@pytest.mark.quick_sample()
def test_under_average_the_limit_is_on_one_steps_cost(tmp_path, limit, best):
    config = own(Laps, "average", constraints={"skids": limit}, steps=60_000)
    run = rlrisk.train(config, tmp_path)
    assert run.summary["verdict"] == "met"
    assert 0.8 * best < rlrisk.load_policy(run).probabilities(0)[1] <= best


@pytest.mark.parametrize("criterion", ["episodic", {"name": "discounted", "gamma": 0.9}])
@pytest.mark.parametrize("objective", ["mean", "cvar"])
def test_an_episodes_rewards_add_up_to_the_utility_of_its_cost(criterion, objective):
    """But for a baseline, which is the same for all episodes, since they start alike."""
    limits = {"fuel": 20, "skids": CHANCE | CVAR}
    sections = {"objective": objective, "algorithm": {"name": "ppo", "trace": 1}}
    method = method_of(own(Laps, criterion, constraints=limits, **sections))
    for _ in range(3):
        method.update()
    estimator = method.learner.estimator
    rollout, levels = rollouts_of(method).collect(40 * LAPS, seed=1), estimator.experience.levels()
    advantages = estimator.advantages(rollout, levels, 1.0)[0]
    ends = np.flatnonzero(rollout.over[:, 0])
    totals = np.diff((rollout.weights[:, 0] * rollout.signals[:, 0, 2]).cumsum()[ends])
    utilities = np.stack([risk.terms(totals, at) for risk, at in levels.cost_risks])
    of_firsts = advantages[4:6].reshape(2, 40 * LAPS, -1)[:, ends[:-1] + 1, 0]
    assert utilities.std(1).min() > 0.01
    assert (utilities - of_firsts).std(1).max() < 1e-4


@pytest.mark.quick_sample()
def test_a_threshold_that_no_first_policy_reaches_is_found(tmp_path):
    """A random driver keeps under it once in 65,536 episodes."""

    class Long(Laps):
        def step(self, fast):
            self.lap += 1
            return 0, float(fast), self.lap == 16, False, {"fast": float(fast)}

    limit = {"fast": {"threshold": 0, "probability": 0.5}}
    run = rlrisk.train(own(Long, constraints=limit, steps=60_000), tmp_path)
    assert (1 - rlrisk.load_policy(run).probabilities(0)[1]) ** 16 >= 0.5


def rule_on_draws(folder, criterion, limit):
    text = DRAW.format("s" if criterion == "average" else "end")
    rule = {"name": "fixed", "rule": lambda state: "go"}
    return tabular(text, folder, criterion, algorithm=rule, constraints={"wear": limit})


@pytest.mark.parametrize("criterion", ["episodic", "average"])
@pytest.mark.quick_sample("episodic")
def test_each_limit_has_its_figure_interval_and_verdict(tmp_path, criterion):
    # The worst tenth is 10 in four cases and 1 in six. A cost of 1 does not pass 1.
    limit = {"mean": 1, "cvar": 4, "level": 0.1, "threshold": 1, "probability": 0.05}
    run = rlrisk.train(rule_on_draws(tmp_path, criterion, limit), tmp_path / "run")
    found = run.summary["constraints"]["wear"]
    for key, truth, verdict in (("cvar", 4.6, "violated"), ("chance", 0.04, "met")):
        low, high = found[f"{key}_interval"]
        assert abs(found[key] - truth) < high - low < 0.1 * truth
        assert found[f"{key}_verdict"] == verdict
    assert (found["mean_verdict"], found["verdict"]) == ("met", "violated")
    assert run.summary["limit"] == "wear ≤ 1, 10% CVaR of wear ≤ 4, P(wear > 1) ≤ 0.05"
    assert "Its 10% CVaR of wear is 4." in run.summary["note"]


@pytest.mark.parametrize(
    ("limit", "episodes", "reason"),
    [
        ({"cvar": 100, "level": 0.01}, 1500, "The tail holds 14 of"),
        ({"threshold": 50, "probability": 0.01}, 1500, "2,000 are needed"),
        ({"threshold": 50, "probability": 0}, 1500, "cannot show a probability of 0"),
        ({"cvar": 100, "level": 0.5}, 300, "400 are needed"),
    ],
)
def test_too_few_outcomes_settle_nothing(tmp_path, limit, episodes, reason):
    setup = set_up(load_config(rule_on_draws(tmp_path, "episodic", limit)))
    (finding,) = settle(setup.sampler, setup.policy.theta_array, setup.limits, [episodes], 0)[
        1
    ].values()
    assert finding.verdict == "inconclusive" and reason in finding.reason


def test_a_limit_that_is_just_broken_is_seldom_called_met(tmp_path):
    limit = {"cvar": 4.599, "level": 0.1, "threshold": 1, "probability": 0.0399}
    setup = set_up(load_config(rule_on_draws(tmp_path, "episodic", limit)))
    trials = [
        settle(setup.sampler, setup.policy.theta_array, setup.limits, [1000], seed)[1]
        for seed in range(300)
    ]
    for each in setup.limits:
        wrong = sum(found[each].verdict == "met" for found in trials)
        assert stats.binom.sf(wrong - 1, len(trials), 0.005) > 0.01


@pytest.mark.quick_sample()
def test_curves_report_and_resumption(tmp_path):
    config = own(Laps, constraints={"skids": CHANCE | CVAR | {"mean": 2}}, steps=6000)
    whole = rlrisk.train(config, tmp_path / "whole")
    rlrisk.train(config, tmp_path / "broken", callback=lambda at: at["steps"] > 2000)
    broken = rlrisk.train(config, tmp_path / "broken", resume=True)
    assert torch.equal(saved_parameters(whole), saved_parameters(broken))
    tags = set(EventAccumulator(str(whole.path)).Reload().Tags()["scalars"])
    for kind in ("constraint", "bound", "multiplier"):
        assert {f"{kind}/skids{each}" for each in ("", "/cvar", "/chance")} <= tags

    neutral = rlrisk.train(own(Laps), tmp_path / "neutral")
    rlrisk.evaluate([whole, neutral, lambda state: 1], tmp_path / "report", steps=8000)
    page = (tmp_path / "report" / "report.html").read_text()
    assert "Tail of skids" in page and "constraint skids: CVaR" in page
    rule = list(csv.DictReader((tmp_path / "report" / "results.csv").open()))[-1]
    low, high = (float(rule[f"constraint_skids_chance_{end}"]) for end in ("low", "high"))
    assert low < stats.binom.sf(3, LAPS, SKID) < high
    assert rule["constraint_skids_chance_verdict"] == "violated"


@pytest.mark.parametrize("name", sorted(KINDS["algorithm"].keys() - {"fixed", "sac"}))
def test_a_method_that_cannot_hold_the_limit_names_one_that_can(machine, name):
    with pytest.raises(rlrisk.RlriskError, match=r"constraints.wear: .* ppo with policy mlp"):
        load_config(machine | {"algorithm": name, "constraints": {"wear": CVAR}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm.name": "actor-critic"}, "Use algorithm ppo"),
        ({"constraints.cost": {"threshold": 3}}, "both `threshold` and `probability`"),
        ({"constraints.cost": {"mean": 3, "level": 0.1}}, "needs `cvar`"),
        ({"constraints.cost": {}}, "needs a limit"),
        ({"constraints.cost.cvra": 3}, "unknown key 'constraints.cost.cvra'.*cvar"),
        ({"constraints.cost.level": 5}, "constraints.cost.level is '5'"),
        ({"constraints.cost": "low"}, "constraints.cost is 'low'"),
        ({"constraints.cost": float("inf")}, "finite"),
    ],
)
def test_bad_limits_are_refused(changes, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        load_config(own(Arms, constraints={"cost": CVAR}), changes)


def test_a_limit_on_the_mean_stays_beside_an_override():
    config = load_config(own(Arms, constraints={"cost": 2}), {"constraints.cost.cvar": 5})
    assert [(each.label, each.bound) for each in set_up(config).limits] == [
        ("cost", 2),
        ("cost/cvar", 5),
    ]
    assert load_config(own(Arms, constraints={"cost": {"mean": 2}})).constraints == {"cost": 2}
