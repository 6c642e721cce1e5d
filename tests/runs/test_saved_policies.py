"""Tables that see the total so far, batches of states, and ONNX."""

import importlib.util

import numpy as np
import onnxruntime
import pytest
import torch

import rlrisk
from rlrisk import RlriskError, RlriskWarning
from rlrisk.config.loading import load_config
from rlrisk.evaluation.assessment import exact_statistics
from rlrisk.evaluation.plots import figure_of
from rlrisk.evaluation.policy_maps import can_map, network_map, total_map
from rlrisk.models.total_table import TotalTable
from rlrisk.rollouts.measuring import measure
from rlrisk.runs import policy_table
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.setup import open_run, set_up
from tests.environments import Aim, Needle, Nested, own
from tests.helpers import ENDING, policy_rows, tabular

SEEING = {"algorithm": "exact", "policy": {"name": "linear", "accumulated": True}}
HORIZON = {"name": "finite-horizon", "horizon": 3}
CRITERIA = [HORIZON, {"name": "discounted", "gamma": 0.8}, {"name": "episodic"}]
COSTS = ENDING.replace("reward", "cost")


def saved(config, folder, change):
    """A run directory with the untrained policy, as `change` leaves it."""
    setup, directory = set_up(load_config(config)), RunDirectory(folder / "run")
    change(setup)
    with directory.writing(setup.config, resume=False):
        directory.save_checkpoint({"policy": setup.policy.state_dict()})
        policy_table.write_policy_table(setup, directory.path / "policy.csv")
    return directory.path


def random_table(setup):
    """Three layers. Many neighbouring rows are equal, and many probabilities are 0."""
    model, random = setup.problem.model, np.random.default_rng(0)
    sizes = random.integers(1, 9, (3, len(model.states)))
    if setup.criterion.name != "finite-horizon":
        sizes[-1] = 1
    counts = (sizes * ~model.terminal).ravel()
    states = np.repeat(np.tile(np.arange(len(model.states)), 3), counts)
    totals = np.concatenate([np.sort(random.choice(19, n, replace=False)) - 9.0 for n in counts])
    probs = np.array([[1, 0, 0], [0.2, 0.3, 0.5]])[random.integers(2, size=len(states))]
    probs *= np.arange(3) < model.action_counts[states, None]
    probs /= probs.sum(1, keepdims=True)
    table = TotalTable(np.r_[0, counts.cumsum()], totals + 0.1, probs, len(model.states))
    setup.policy.set_table(table)


def shaken(setup):
    theta = setup.policy.theta_array
    theta[:] = np.random.default_rng(0).normal(0, 0.3, theta.shape)


def in_onnx(run, *inputs):
    session = onnxruntime.InferenceSession(rlrisk.export(run, format="onnx"))
    return session.run(None, dict(zip(("observation", "mask"), inputs, strict=False)))


@pytest.mark.parametrize("criterion", CRITERIA, ids=lambda each: each["name"])
def test_a_table_that_ignores_the_total_meets_the_ordinary_random_numbers(tmp_path, criterion):
    config = tabular(ENDING, tmp_path, criterion)
    plain, seeing = set_up(load_config(config)), set_up(load_config(config | SEEING))
    weights = np.random.default_rng(0).random((plain.criterion.stages, 5))
    probs = np.stack([plain.problem.model.normalised(row) for row in weights])
    found = []
    for setup in (plain, seeing):
        setup.policy.set_table(probs)
        found.append(measure(setup.sampler, setup.policy.theta_array, 5000, 0))
    assert found[0].outcomes.values == pytest.approx(found[1].outcomes.values)
    assert found[0].signals == pytest.approx(found[1].signals)


@pytest.mark.parametrize("criterion", CRITERIA, ids=lambda each: each["name"])
def test_rollouts_of_a_saved_table_agree_with_its_exact_figures(tmp_path, criterion):
    run = saved(tabular(COSTS, tmp_path, criterion, **SEEING), tmp_path, random_table)
    setup = open_run(RunDirectory(run))[0]
    exact = exact_statistics(setup, with_tail=True)
    costs = -measure(setup.sampler, setup.policy.theta_array, 10**6, 0).outcomes.values
    for known, terms in ((exact.mean, costs), (exact.variance, (costs - costs.mean()) ** 2)):
        assert known.estimate == pytest.approx(
            terms.mean(), abs=4 * terms.std() / len(terms) ** 0.5
        )
    worst = np.sort(costs)[-int(len(costs) * setup.criterion.tail_level) :]
    assert exact.cvar.estimate == pytest.approx(worst.mean(), rel=0.02)


@pytest.mark.parametrize("full_lines", [10**6, 0], ids=["whole", "thinned"])
def test_policy_csv_and_load_policy_agree_in_the_users_sign(tmp_path, monkeypatch, full_lines):
    monkeypatch.setattr(policy_table, "FULL_LINES", full_lines)
    run = saved(tabular(COSTS, tmp_path, HORIZON, **SEEING), tmp_path, random_table)
    policy, rows = rlrisk.load_policy(run), policy_rows(run)
    table = open_run(RunDirectory(run))[0].policy.table
    assert list(rows[0]) == ["stage", "state", "accumulated", "action", "probability"]
    for stage, state, step in np.ndindex(3, 2, 45):
        cost, name = step / 2 - 11, "ab"[state]
        answer = policy.probabilities(name, stage, accumulated=cost)
        assert list(answer.values()) == list(
            table.probs[table.row(stage, state, -cost), : 2 + state]
        )
        here = [row for row in rows if (row["stage"], row["state"]) == (str(stage), name)]
        nearest = min(here, key=lambda row: abs(float(row["accumulated"]) - cost))["accumulated"]
        listed = {r["action"]: float(r["probability"]) for r in here if r["accumulated"] == nearest}
        assert dict.fromkeys(answer, 0) | listed == answer
    for keys, message in (({}, "Give `accumulated`"), ({"accumulated": np.nan}, "finite number")):
        with pytest.raises(RlriskError, match=message):
            policy.act("a", 1, **keys)


def test_a_table_too_long_to_list_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(policy_table, "MOST_LINES", 5)
    with pytest.warns(RlriskWarning, match="policy.csv is not written"):
        saved(tabular(COSTS, tmp_path, HORIZON, **SEEING), tmp_path, random_table)


def test_a_table_for_another_model_is_refused(tmp_path):
    run = saved(tabular(ENDING, tmp_path, HORIZON, **SEEING), tmp_path, random_table)
    (run / "model.csv").write_text(ENDING + "end,safe,a,1,1\n")
    with pytest.raises(RlriskError, match="does not fit"):
        rlrisk.load_policy(run)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"criterion": "average"}, "single rewards"),
        ({"criterion": {"name": "discounted", "gamma": 0.9, "variance": "normalised"}}, "single"),
        ({"problem": "traffic", "algorithm": "actor-critic"}, "plain table"),
        ({"problem": "flow-control", "algorithm": "actor-critic"}, "remove policy.accumulated"),
        ({"algorithm": "q-learning"}, "Use exact or model-based"),
    ],
)
def test_where_a_table_cannot_see_the_total_the_config_is_refused(tmp_path, change, message):
    config = {"problem": "inventory", "criterion": HORIZON} | SEEING | change
    with pytest.raises(RlriskError, match=message):
        rlrisk.train(config, tmp_path / "run")


@pytest.mark.parametrize("form", ["pt2", "onnx"])
@pytest.mark.quick_sample("pt2")
def test_an_exported_table_sees_the_total(tmp_path, form):
    run = saved(tabular(COSTS, tmp_path, CRITERIA[1], **SEEING), tmp_path, random_table)
    rows = np.array([(*each[:2], each[2] / 2 - 11) for each in np.ndindex(2, 5, 45)], np.float32)
    if form == "onnx":
        (probs,) = in_onnx(run, rows)
    else:
        probs = torch.export.load(rlrisk.export(run)).module()(torch.from_numpy(rows)).numpy()
    states = ["ab"[int(state)] for state in rows[:, 0]]
    answers = rlrisk.load_policy(run).probabilities_batch(
        states, rows[:, 1], accumulated=rows[:, 2]
    )
    expected = [[each.get(name, 0) for name in ("safe", "bold", "wild")] for each in answers]
    assert probs == pytest.approx(np.array(expected))


def case(kind, folder):
    """A config, some states, the same as an exported policy's rows, and any masks."""
    random, masks = np.random.default_rng(0), None
    if kind in ("table", "table-network"):
        config = tabular(ENDING, folder, "episodic", policy="linear" if kind == "table" else "mlp")
        return config, ["a", "b", "b"] * 5, [[0], [1], [1]] * 5, masks
    if kind == "traffic":
        states = random.integers(5, size=(7, 32))
        return {"problem": "traffic", "criterion": "average"}, states, states, masks
    if kind == "nested":
        states = [{"colour": n - 1, "more": (np.full((1, 1), n), [1, n])} for n in range(3)]
        return own(Nested), states, [[n - 1, n, 1, n] for n in range(3)], masks
    states = random.random((7, 1))
    if kind == "masked":
        masks = random.random((7, 1400)) < 0.003
        masks[:, 9] = True
    return own(Needle if kind == "masked" else Aim), states, states, masks


KINDS = ["table", "table-network", "traffic", "nested", "masked", "real"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_is_answered_as_its_states_are_in_turn(tmp_path, kind):
    config, states, _, masks = case(kind, tmp_path)
    run = saved(config, tmp_path, shaken)
    one, many = rlrisk.load_policy(run, seed=1), rlrisk.load_policy(run, seed=1)
    singly = list(zip(states, [None] * len(states) if masks is None else masks, strict=True))
    actions = np.array([one.act(state, mask=mask) for state, mask in singly])
    together = np.array(many.act_batch(states, mask=masks))
    assert together == pytest.approx(actions) if kind == "real" else (together == actions).all()
    for answer, (state, mask) in zip(
        many.probabilities_batch(states, mask=masks), singly, strict=True
    ):
        alone = one.probabilities(state, mask=mask)
        heads = zip(answer, alone, strict=True) if isinstance(alone, list) else [(answer, alone)]
        for ours, theirs in heads:
            assert list(ours) == list(theirs)
            assert np.allclose([*ours.values()], [*theirs.values()], rtol=1e-4, atol=0)
    assert len(many.act_batch([])) == len(many.probabilities_batch([])) == 0
    with pytest.raises(RlriskError, match="A batch needs a list"):
        many.act_batch("a")


@pytest.mark.quick_sample("nested")
@pytest.mark.parametrize("kind", KINDS)
def test_onnxruntime_answers_as_the_torch_program_does(tmp_path, kind):
    config, _, rows, masks = case(kind, tmp_path)

    def change(setup):
        shaken(setup)
        if masks is not None:
            setup.policy.masked.fill_(True)

    run = saved(config, tmp_path, change)
    inputs = [np.array(rows, np.float32), *([] if masks is None else [masks])]
    expected = torch.export.load(rlrisk.export(run)).module()(*map(torch.from_numpy, inputs))
    expected = expected if kind == "real" else [expected]
    for ours, theirs in zip(in_onnx(run, *inputs), expected, strict=True):
        assert ours == pytest.approx(theirs.detach().numpy(), rel=1e-4, abs=1e-6)


def test_a_format_that_cannot_be_written_names_its_cure(monkeypatch):
    with pytest.raises(RlriskError, match="Did you mean 'onnx'"):
        rlrisk.export("run", format="ONNX")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RlriskError, match=r"\.\[onnx\]"):
        rlrisk.export("run", format="onnx")


def test_the_report_draws_the_action_against_the_total_and_against_an_observation(tmp_path):
    setup = set_up(load_config(tabular(COSTS, tmp_path, HORIZON, **SEEING)))
    random_table(setup)
    panels = figure_of(lambda axes: total_map(axes, setup)).axes
    assert [each.get_title() for each in panels] == ["stage 1", "stage 2"]
    assert panels[0].get_ylabel() == "cost so far"
    setup = set_up(load_config(own(Aim, algorithm={"name": "fixed", "rule": lambda x: 20 + 5 * x})))
    assert can_map(setup)
    across, up = figure_of(lambda axes: network_map(axes, setup)).axes[0].lines[0].get_data()
    assert up == pytest.approx(20 + 5 * across, abs=1e-4) and across[-1] > 0.9
