"""An export gives the action itself, says what its columns are, and is checked first."""

import json

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from torch import nn

import rlrisk
from rlrisk import RlriskError
from rlrisk.runs.exporting import acting_file
from tests.environments import Nested, OneShot, own
from tests.helpers import ENDING, tabular
from tests.runs.test_saved_policies import COSTS, HORIZON, SEEING, random_table, saved, shaken

DRAWS = 4000
NOW = 1.7e9


def opened(path):
    """A function from arrays to the outputs by name, and the description in the file."""
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path)
        names = [each.name for each in session.get_outputs()]
        text = session.get_modelmeta().custom_metadata_map["columns.json"]

        def program(*inputs):
            feed = dict(zip(("observation", "mask"), inputs, strict=False))
            return dict(zip(names, session.run(None, feed), strict=True))
    else:
        extra = {"columns.json": ""}
        module, text = torch.export.load(path, extra_files=extra).module(), extra["columns.json"]

        def program(*inputs):
            outputs = module(*map(torch.from_numpy, inputs))
            return {name: each.detach().numpy() for name, each in outputs.items()}

    return program, json.loads(text)


def acting(run, form):
    torch.manual_seed(0)
    onnxruntime.set_seed(0)
    return opened(acting_file(rlrisk.export(run, format=form)))


def repeated(row, dtype=np.float32):
    return np.tile(np.array(row, dtype), (DRAWS, 1))


class Plain(OneShot):
    observation_space = spaces.Box(-1, 1, (1,))

    def __init__(self, actions):
        self.action_space = ACTION_SPACES[actions]

    def observe(self):
        return self.np_random.uniform(-1, 1, 1).astype(np.float32)

    def pay(self, action):
        return 0.0


ACTION_SPACES = {
    "box": spaces.Box(0, 4, (1,)),
    "offset": spaces.Discrete(3, start=-1),
    "matrix": spaces.Box(
        np.array([[0.0, -np.inf]]), np.array([[np.inf, np.inf]]), dtype=np.float64
    ),
    "whole": spaces.Box(-200, 200, (2,), np.int32),
    "few": spaces.Box(3, 5, (2,), np.int8),
    "binary": spaces.MultiBinary([2, 2]),
}


@pytest.mark.parametrize("form", ["pt2", "onnx"])
@pytest.mark.parametrize("actions", ACTION_SPACES)
@pytest.mark.quick_sample("box-pt2", "offset-onnx")
def test_the_actions_are_drawn_as_act_draws_them(tmp_path, actions, form):
    run = saved(own(Plain, kwargs={"actions": actions}), tmp_path, shaken)
    program, about = acting(run, form)
    rows = repeated([0.5])
    found, expected = program(rows)["action"], rlrisk.load_policy(run, seed=0).act_batch(rows)
    assert found.shape == expected.shape and found.dtype.kind == expected.dtype.kind
    assert all(ACTION_SPACES[actions].contains(each.astype(expected.dtype)) for each in found)
    for point in np.quantile(expected, [0, 0.3, 0.7], axis=0, method="lower"):
        assert (found <= point).mean(0) == pytest.approx((expected <= point).mean(0), abs=0.05)
    assert (program(rows)["action"] != found).any()
    bounds = {"box": [[0], [4]], "offset": [[-1], [1]], "matrix": [[0, None], [None, None]]}
    if actions in bounds:
        assert [about["action"]["low"], about["action"]["high"]] == bounds[actions]


class Masked(Nested):
    def info(self, action=None):
        return {"action_mask": [1, self.np_random.integers(2), 1, 1, 1]}


@pytest.mark.parametrize("form", ["pt2", "onnx"])
@pytest.mark.quick_sample("pt2")
def test_masks_offsets_and_the_names_of_nested_columns(tmp_path, form):
    run = saved(own(Masked, HORIZON), tmp_path, lambda setup: setup.policy.masked.fill_(True))
    program, about = acting(run, form)
    rows = repeated([-1, 1e3, 1, 2, 0])
    found = program(rows, repeated([1, 0, 1, 0, 1], bool))["action"]
    assert set(map(tuple, found.tolist())) == {(-1, 6), (1, 6)}
    assert (program(rows, repeated([0, 0, 0, 1, 0], bool))["action"] == [-2, 5]).all()
    assert about["inputs"]["observation"]["columns"] == [
        {"name": "observation['colour']", "low": -1, "high": 1},
        {"name": "observation['more'][0]"},
        {"name": "observation['more'][1][0]", "low": 0, "high": 1},
        {"name": "observation['more'][1][1]", "low": 0, "high": 2},
        {"name": "stage", "low": 0, "high": 2},
    ]
    assert about["inputs"]["mask"]["columns"][3] == {"entry": 1, "action": 5}


@pytest.mark.parametrize("form", ["pt2", "onnx"])
@pytest.mark.parametrize("kind", ["table", "total", "network"])
@pytest.mark.quick_sample("table-pt2")
def test_a_table_names_its_states_and_actions(tmp_path, kind, form):
    config, change, row = {
        "table": (tabular(ENDING, tmp_path, HORIZON), shaken, [0, 1]),
        "total": (tabular(COSTS, tmp_path, HORIZON, **SEEING), random_table, [0, 1, 3]),
        "network": (
            tabular(COSTS, tmp_path, HORIZON, policy={"name": "mlp", "accumulated": True}),
            shaken,
            [0, 1, 3],
        ),
    }[kind]
    run = saved(config, tmp_path, change)
    program, about = acting(run, form)
    assert about["inputs"]["observation"]["columns"][0]["names"] == ["a", "b", "end"]
    masks = [repeated([1, 1, 0], bool)] * ("mask" in about["inputs"])
    drawn = np.array(about["action"]["names"])[program(repeated(row), *masks)["action"]]
    for name, prob in rlrisk.load_policy(run).probabilities("a", 1, accumulated=3).items():
        assert (drawn == name).mean() == pytest.approx(prob, abs=0.04)
    assert "wild" not in drawn


class Clock(OneShot):
    """float32 cannot tell its two observations apart."""

    observation_space = spaces.Box(0, 2 * NOW, (1,), np.float64)
    action_space = spaces.Discrete(2)
    can_be_made = True

    def __init__(self):
        assert Clock.can_be_made

    def observe(self):
        return NOW + self.np_random.choice([-10.0, 10.0], 1)

    def pay(self, action):
        return 0.0


def later_means_one(setup):
    rows = np.array([[NOW - 10, 0, 0], [NOW + 10, 0, 0]])
    setup.policy.encoder.absorb(setup.policy.seen(rows, np.ones((2, 2), bool)))
    setup.policy.set_theta(np.array([-20.0, 20, 0, 0]))


@pytest.mark.parametrize("form", ["pt2", "onnx"])
@pytest.mark.parametrize("can_be_made", [True, False])
@pytest.mark.quick_sample("True-pt2")
def test_observations_that_need_float64_get_it(tmp_path, monkeypatch, can_be_made, form):
    run = saved(own(Clock, policy="linear"), tmp_path, later_means_one)
    monkeypatch.setattr(Clock, "can_be_made", can_be_made)
    program, about = acting(run, form)
    rows = np.array([[NOW - 10], [NOW + 10]])
    assert about["inputs"]["observation"]["dtype"] == "float64"
    assert program(rows)["action"].tolist() == [0, 1]
    with pytest.raises(Exception, match=r"dtype|type"):
        program(rows.astype(np.float32))


class TwoFaced(nn.Linear):
    def forward(self, inputs):
        outputs = super().forward(inputs)
        return -outputs if torch.compiler.is_compiling() else outputs


def test_an_export_that_differs_is_not_kept(tmp_path):
    policy = {"name": "mlp", "module": TwoFaced}
    run = saved(own(Plain, kwargs={"actions": "offset"}, policy=policy), tmp_path, shaken)
    with pytest.raises(RlriskError, match="differs from the saved policy"):
        rlrisk.export(run)
    assert not list(run.glob("*.pt2"))
