"""Forbidden actions, dead ends and absorbing states, in tables and arrays alike."""

import numpy as np
import pytest
from scipy import sparse

import rlrisk
from rlrisk import RlriskError, RlriskWarning
from rlrisk.config.loading import load_config
from tests.helpers import HEADER
from tests.readers.building import build_problem

pytestmark = pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")

INF = np.inf
DISCOUNTED = {"name": "discounted", "gamma": 0.9}
ABSORBING = HEADER + "a,go,a,0.5,-1\na,go,end,0.5,-1\nend,stay,end,1,0\n"
# State 0 pays −1 to stay, or 0 to move to state 1, where all is forbidden.
Q = np.array([[[1.0, 0], [0, 1]], [[0, 1], [0, 1]]])
R = np.array([[-1, 0], [-INF, -INF]])
NO_MOVES = Q * [[[1]], [[0]]]
BY_MOVE = R[:, :, None] * np.ones(2)
PAIRS = {"s_indices": [0, 0, 1, 1], "a_indices": [0, 1, 0, 1]}
TRAP = HEADER + "0,0,0,1,-1\n0,1,1,1,0\n1,0,1,1,-inf\n1,1,1,1,-inf\n"
DEAD_ENDS = {
    "product": {"Q": Q, "R": R},
    "no probabilities": {"Q": NO_MOVES, "R": R},
    "by move": {"P": NO_MOVES.transpose(1, 0, 2), "R": BY_MOVE.transpose(1, 0, 2)},
    "by state": {"Q": NO_MOVES, "R": [-1, -INF]},
    "pairs": {"Q": sparse.csr_array(NO_MOVES.reshape(4, 2)), "R": R.ravel(), **PAIRS},
    "table": TRAP,
    "typeset": TRAP.replace("-inf", "−∞"),
    "table with no probabilities": TRAP.replace("1,-inf", "0,-Infinity"),
    "two steps away": TRAP.replace("0,1,1,1,0", "0,1,2,1,0\n2,0,0,1,9\n2,0,1,1e-20,9"),
}


def config_of(model, folder, criterion=DISCOUNTED, **problem):
    if isinstance(model, str):
        (folder / "given.csv").write_text(model, encoding="utf-8")
    given = {"path": folder / "given.csv"} if isinstance(model, str) else {"arrays": model}
    problem = {"name": "tabular"} | given | problem
    return {"problem": problem, "criterion": criterion, "algorithm": "exact"}


def built(*arguments, stored=None, **problem):
    config = load_config(config_of(*arguments, **problem))
    config.problem.read_as_stored(stored)
    return build_problem(config).model


@pytest.mark.parametrize("more", ["", "end,wait,end,1,0\nend,wait,a,0,5\n", "end,go,a,1,-inf\n"])
def test_a_state_that_absorbs_for_nothing_ends_an_episode(tmp_path, more):
    run = rlrisk.train(config_of(ABSORBING + more, tmp_path, "episodic"), tmp_path / "run")
    assert (run.summary["mean"], run.summary["variance"]) == pytest.approx((-2, 2))
    assert not built(ABSORBING + more, tmp_path).terminal.any()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (ABSORBING.replace("1,0\n", "1,1e-20\n"), "no episode can end once in state 'end'"),
        (ABSORBING.replace("1,0\n", "0.5,0\n"), "line 4.*sum to 0.5"),
    ],
)
def test_a_state_that_nearly_absorbs_is_the_one_blamed(tmp_path, text, expected):
    with pytest.raises(RlriskError, match=expected):
        built(text, tmp_path, "episodic")


def test_episodes_do_not_start_in_a_first_state_that_is_terminal(tmp_path):
    with pytest.warns(RlriskWarning, match="line 2: state 'out' is terminal.*start in 'a'"):
        model = built(f"{HEADER}out,x,out,1,0\na,x,out,1,1\n", tmp_path, "episodic")
    assert model.start.tolist() == [0, 1]


@pytest.mark.parametrize("form", DEAD_ENDS)
def test_an_action_that_can_lead_to_a_dead_end_is_forbidden(tmp_path, form):
    with pytest.warns(RlriskWarning, match="state '0', action '1' can lead to a dead end"):
        run = rlrisk.train(config_of(DEAD_ENDS[form], tmp_path), tmp_path / "run")
    assert run.summary["mean"] == pytest.approx(-10)
    assert built(DEAD_ENDS[form], tmp_path, "average").pairs == 1
    with pytest.raises(RlriskError, match="state '1' is a dead end"):
        built(DEAD_ENDS[form], tmp_path, start=1)


def test_an_infinite_cost_forbids_and_an_infinite_gain_is_refused(tmp_path):
    costs = TRAP.replace("reward", "cost")
    assert built(costs.replace("-", ""), tmp_path).reward.tolist() == [-1]
    for text in (costs, TRAP.replace("-inf", "inf")):
        with pytest.raises(RlriskError, match=r"line 4.*inf.*Make it finite"):
            built(text, tmp_path)


def test_an_outcome_that_cannot_happen_forbids_nothing(tmp_path):
    text = HEADER + "a,x,a,1,2\na,x,a,0,-inf\na,x,b,0,1\nb,x,b,1,-inf\n"
    assert built(text, tmp_path).reward.tolist() == [2]


@pytest.mark.parametrize(
    "model",
    [
        HEADER + "a,x,b,1,0\nb,x,b,1,-inf\nc,x,c,1,1\n",
        {"Q": Q[::-1, :, ::-1], "R": R[::-1]},
        {"P": [np.eye(3)[[1, 1, 2]]], "R": [0, -INF, 1]},
    ],
)
def test_a_default_start_in_a_dead_end_is_refused(tmp_path, model):
    with pytest.raises(RlriskError, match=r"the start, state '.', is a dead end.*problem\.start"):
        built(model, tmp_path)


def test_a_state_with_no_actions_may_still_be_terminal(tmp_path):
    for rewards in ([0, 0], [0, -INF]):
        model = built({"Q": NO_MOVES, "R": [R[0], rewards]}, tmp_path)
        assert (model.pairs, model.terminal.tolist()) == (2, [False, True])
    with pytest.warns(RlriskWarning, match="taken to mean terminal"):
        assert built({"Q": Q, "R": R}, tmp_path, "episodic").pairs == 2
    assert built(TRAP + "0,2,end,1,-5\n", tmp_path, "episodic").reward.tolist() == [-1, -5]


def test_dead_ends_agree_with_value_iteration_on_random_models(tmp_path):
    rng, checked = np.random.default_rng(0), 0
    for _ in range(100):
        moves = np.eye(8)[rng.integers(8, size=(2, 8, 2))].mean(0)
        rewards = np.where(rng.random((8, 2)) < 0.3, -INF, 1.0)
        values = np.zeros(8)
        for _ in range(10):
            worth = rewards + np.where(moves > 0, values, 0).sum(2)
            values = worth.max(1)
        if np.isfinite(values).any():
            model = built({"Q": moves, "R": rewards}, tmp_path, start=int(values.argmax()))
            assert np.array_equal([model.pair_state, model.pair_action], np.where(worth > -INF))
            checked += model.pairs < np.isfinite(rewards).sum()
    assert checked > 10


@pytest.mark.parametrize(("stored", "pairs"), [(1, 2), (2, 2), (3, 1), (None, 1)])
def test_an_earlier_run_keeps_the_pairs_that_its_policy_has(tmp_path, stored, pairs):
    assert built({"Q": Q, "R": R}, tmp_path, stored=stored).pairs == pairs
    unused = HEADER + "a,x,end,1,1\nb,x,b,1,0\n"
    assert built(unused, tmp_path, "episodic", stored=stored).pairs == pairs


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_tiny_chances_and_huge_penalties_arrive_as_written(tmp_path, scale):
    probs, rewards = [1.0, 1e-20, 1.0], [scale / 3, -1e12 * scale, 1e-12 * scale]
    moves = zip(("0,0,0", "0,0,1", "1,0,0"), probs, rewards, strict=True)
    text = HEADER + "".join(f"{move},{prob!r},{reward!r}\n" for move, prob, reward in moves)
    arrays = {"P": [[probs[:2], [1, 0]]], "R": [[rewards[:2], [rewards[2], 0]]]}
    for given in (text, text.replace(",", ";").replace(".", ","), arrays):
        model = built(given, tmp_path)
        assert (model.probability.tolist(), model.reward.tolist()) == (probs, rewards)
