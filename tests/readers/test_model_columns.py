"""Model files whose columns have other names, and the line that says what was read."""

import numpy as np
import pytest

import rlrisk
from rlrisk import RlriskError, RlriskWarning
from rlrisk.config.loading import load_config
from tests.helpers import HEADER, MACHINE_CSV, model_of, tabular
from tests.readers.building import build_problem

BODY = MACHINE_CSV.removeprefix(HEADER)
PUBLISHED = "idstatefrom,idaction,idstateto,probability,reward\n"


def built(text, folder, criterion="discounted", **problem):
    config = tabular(text, folder, criterion)
    config["problem"] |= problem
    return build_problem(load_config(config))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "header",
    [
        PUBLISHED.strip(),
        "From,Action,To,Prob,Reward",
        "s,a,s',p,r",
        "S,A,S′,P,R",
        "s,a,s_,pr,rewards",
        "s0,a,s1,p,r",
        "s1,a,s2,p,r",
        "i,decision,j,p,profit",
        "from_state,action,to_state,transition probability,immediate reward",
        'Current State,Action,State\',"P(s\'|s,a)","R(s,a,s\')"',
    ],
)
def test_usual_names_give_the_same_model(tmp_path, header):
    model, clean = (model_of(f"A title\n{top}\n{BODY}", tmp_path) for top in (header, HEADER))
    assert (model.states, model.actions, model.sign) == (clean.states, clean.actions, 1)
    for name in ("probability", "reward", "next_state", "first_outcome"):
        np.testing.assert_array_equal(getattr(model, name), getattr(clean, name))


def test_a_published_file_with_repeated_rows_is_solved_and_evaluated(tmp_path):
    # A gambler's two outcomes coincide at the edge, and each is listed.
    rows = "1,1,1,1.0,0.0\n2,1,1,0.25,0.0\n2,1,1,0.25,0.0\n2,1,3,0.5,0.0\n3,1,3,1.0,1.0\n"
    config = tabular(PUBLISHED + rows, tmp_path, {"name": "discounted", "gamma": 0.9})
    run = rlrisk.train(
        config, tmp_path / "run", overrides={"problem.start": 2, "algorithm": "exact"}
    )
    assert (run.summary["mean"], run.summary["variance"]) == pytest.approx((4.5, 4.5**2))
    assert rlrisk.evaluate(run, steps=1000)[0]["exact_mean"] == pytest.approx(4.5)


def test_idoutcome_must_name_one_model(tmp_path):
    header = PUBLISHED.replace("idstateto", "idoutcome,idstateto")
    assert model_of(f"{header}0,0,7,0,1,3\n0,1,7,0,1,4\n", tmp_path).reward.tolist() == [3, 4]
    with pytest.raises(RlriskError, match=r"line 1.*several models in one file \(0, 1\)"):
        model_of(f"{header}0,0,0,0,1,3\n0,0,1,0,1,4\n", tmp_path)


@pytest.mark.filterwarnings("error")
def test_our_own_names_outrank_the_usual_ones_and_data_is_no_header(tmp_path):
    model = model_of(HEADER.replace("\n", ",p,to,r\n") + "s,a,to,1,2,p,r,u\n", tmp_path)
    assert (model.states, model.reward.tolist()) == (("s", "to"), [2])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s,from,a,to,p,r\n1,1,1,1,1,1", "any of s, from could be 'state'.*columns.state"),
        ("s,a,to,p,r,costs\n1,1,1,1,1,1", "any of r, costs could be 'reward' or 'cost'"),
        ("s,a,s1,s2,p,r\n1,1,1,1,1,1", "any of s1, s2 could be 'next_state'"),
        ("s,a,to,p,value\n1,1,1,1,1", "no column 'reward' or 'cost'.*problem.columns.reward"),
        ("von,Aktion,nach,W,Lohn\na,s,a,1,1", "no header row.*problem.columns"),
        ("s,a,to,p,r\n1,1,1,1,much", "line 2: r is 'much'"),
    ],
)
def test_a_doubt_is_a_question(tmp_path, text, expected):
    with pytest.raises(RlriskError, match=expected):
        model_of(text, tmp_path)


def test_a_rival_objective_and_an_end_flag_are_not_dropped_in_silence(tmp_path):
    with pytest.warns(RlriskWarning, match="'cost' is the objective and 'rewards' went unused"):
        assert model_of("s,a,to,p,rewards,cost\n1,1,1,1,5,2", tmp_path).sign == -1
    with pytest.warns(RlriskWarning, match="line 3: the column 'done' is not read"):
        model_of("s,a,to,p,r,done\n1,1,end,1,5,True\n1,2,1,1,5,True", tmp_path)
    with pytest.warns(RlriskWarning, match="line 3: the column 'terminals' is not read"):
        model_of("s,a,to,p,r,terminals\n1,1,1,1,5,0.0\n1,2,1,1,5,1.0", tmp_path)


def test_columns_are_chosen_by_name_and_the_run_keeps_the_choice(tmp_path):
    config = tabular("Titel\nVon;Aktion;Nach;W;reward;Kosten;Strom\na;x;a;1;9;2;3\n", tmp_path)
    names = {"state": "von", "action": "Aktion", "Next State": "Nach", "probability": "W"}
    config["problem"]["columns"] = names | {"cost": "Kosten", "constraint_power": "Strom"}
    model = build_problem(load_config(config)).model
    assert (model.sign, model.reward.tolist(), model.costs["power"].tolist()) == (-1, [-2], [3])
    run = rlrisk.train(config | {"algorithm": "exact"}, tmp_path / "run")
    assert rlrisk.evaluate(run.path, steps=1000)[0]["exact_mean"] == 2


def test_a_cost_beside_a_reward_can_be_made_a_named_cost(tmp_path):
    text = HEADER.replace("\n", ",cost\n") + "a,x,a,1,5,2\n"
    model = built(text, tmp_path, columns={"constraint_spend": "cost"}).model
    assert (model.reward.tolist(), model.costs["spend"].tolist()) == ([5], [2])


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"reward": "gain"}, "line 1: problem.columns.reward is 'gain'. Choose from: state,"),
        ({"from": "state"}, "'from' is not one of state, action"),
        ({"reward": "x", "cost": "y"}, "a reward or a cost"),
        ({"state": "x", "next_state": "x"}, "given twice"),
        ({"constraint_steps": "reward"}, "reserved"),
    ],
)
def test_a_bad_choice_of_columns_is_refused(tmp_path, columns, expected):
    with pytest.raises(RlriskError, match=expected):
        built(MACHINE_CSV, tmp_path, columns=columns)


def test_the_description_says_what_was_read(tmp_path):
    text = "s,a,to,p,cost,constraint_fuel\na,x,b,1,1,0\nb,x,end,1,1,0\nb,y,a,1,1,0\n"
    assert built(text, tmp_path, "episodic", start="b").description.endswith(
        "given.csv: 3 states, 2 actions, 3 legal pairs; start state 'b'; terminal state 'end'; "
        "costs to minimise; named costs: fuel"
    )
