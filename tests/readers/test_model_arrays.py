import contextlib
import io
import shutil
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

import rlrisk
from rlrisk.config.loading import load_config
from tests.helpers import HEADER, model_of, policy_rows
from tests.mutations import EDITS, mutated
from tests.readers.building import build_problem

# As many actions as states, so that only the names can tell the layouts apart.
P = np.array([[[0.9, 0.1], [0.5, 0.5]], [[0.6, 0.4], [0.0, 1.0]]])
R = np.array([[1.0, 3.0], [0.0, -2.0]])
Q = P.transpose(1, 0, 2)
ROWS = "0,0,0,.9,1\n0,0,1,.1,1\n0,1,0,.6,3\n0,1,1,.4,3\n1,0,0,.5,0\n1,0,1,.5,0\n1,1,1,1,-2\n"
BY_MOVE = R.T[:, :, None] * np.ones(2)
PAIRS = {"R": R.ravel()[::-1], "s_indices": [1, 1, 0, 0], "a_indices": [1, 0, 1, 0]}
LISTED = sparse.coo_array(Q.reshape(4, 2)[::-1])
PARTS = {"Q_data": LISTED.data, "Q_coords": LISTED.coords, "Q_shape": LISTED.shape}
LAYOUTS = {
    "toolbox": {"P": P, "R": R},
    "lists": {"P": P.tolist(), "R": R.tolist()},
    "rewards by move": {"P": P, "R": BY_MOVE},
    "sparse lists": {"P": [*map(sparse.csr_matrix, P)], "R": (*map(sparse.csc_array, BY_MOVE),)},
    "object array": {"P": np.array([*map(sparse.lil_matrix, P)]), "R": sparse.csr_array(R)},
    "product": {"Q": Q, "R": R},
    "pairs": {"Q": LISTED.toarray(), **PAIRS},
    "sparse pairs": {"Q": LISTED.tocsr(), **PAIRS},
    "sparse parts": PARTS | PAIRS,
}


def config_of(model, criterion="discounted"):
    problem = {"name": "tabular", "arrays" if isinstance(model, dict) else "path": model}
    return {"problem": problem, "criterion": criterion, "algorithm": "exact"}


def built(model, criterion="discounted"):
    return build_problem(load_config(config_of(model, criterion))).model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_model_of_the_csv(tmp_path, layout):
    model, expected = built(LAYOUTS[layout]), model_of(HEADER + ROWS, tmp_path)
    for name in (
        "states",
        "actions",
        "start",
        "first_outcome",
        "next_state",
        "probability",
        "reward",
    ):
        np.testing.assert_array_equal(getattr(model, name), getattr(expected, name))


def test_rewards_by_state_and_named_costs():
    model = built({"P": P, "R": [4, 5], "Constraint_Energy": R})
    assert model.expected(model.reward).tolist() == [4, 4, 5, 5]
    assert model.expected(model.costs["energy"]).tolist() == R.ravel().tolist()


def test_putermans_example_with_its_illegal_action(tmp_path):
    given = {
        "R": [[5, 10], [-1, -np.inf]],
        "Q": [[(0.5, 0.5), (0, 1)], [(0, 1), (0.5, 0.5)]],
        "states": ["on", "007"],
        "actions": np.array(["stay", "move"], dtype=object),
    }
    run = rlrisk.train(config_of(given, {"name": "discounted", "gamma": 0.95}), tmp_path)
    # The second state is worth −1 / 0.05, so v = 5 + 0.95 (v − 20) / 2.
    assert run.summary["mean"] == pytest.approx(-4.5 / 0.525)
    assert [tuple(row.values()) for row in policy_rows(run)] == [
        ("on", "stay", "1.0"),
        ("on", "move", "0.0"),
        ("007", "stay", "1.0"),
    ]


def test_a_state_that_absorbs_for_nothing_ends_an_episode(tmp_path):
    given = {"P": [[[0.75, 0.25], [0, 1]]], "R": [1, 0]}
    run = rlrisk.train(config_of(given, "episodic"), tmp_path)
    assert (run.summary["mean"], run.summary["variance"]) == pytest.approx((4, 12))
    assert rlrisk.evaluate(run, steps=1000)[0]["exact_mean"] == pytest.approx(4)
    assert not built(given, "average").terminal.any()


@pytest.mark.parametrize("from_file", [False, True])
def test_a_run_on_arrays_stands_alone_and_knows_them_again(tmp_path, from_file):
    np.savez_compressed(tmp_path / "given.NPZ.npz", **LAYOUTS["sparse parts"])
    file = (tmp_path / "given.NPZ.npz").rename(tmp_path / "given.NPZ")
    given = {"Q": LISTED, **PAIRS}
    run = rlrisk.train(config_of(file if from_file else given), tmp_path / "run")
    file.unlink()
    moved = shutil.move(run.path, tmp_path / "moved")
    assert "Q_data" in np.load(moved / "model.npz", allow_pickle=False)
    assert rlrisk.evaluate(moved, steps=1000)[0]["exact_mean"] == run.summary["mean"]
    assert rlrisk.train(config_of(given), moved, resume=True).summary == run.summary
    with pytest.raises(rlrisk.RlriskError, match="differ in the array R"):
        rlrisk.train(
            config_of(given), moved, overrides={"problem.arrays.R": np.ones(4)}, resume=True
        )


def test_sparse_arrays_stay_sparse(tmp_path):
    # Dense, these would take 160 GB each.
    size = 100_000
    moves = [sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size), sparse.eye(size)]
    model = built({"P": moves, "R": [2 * moves[0], sparse.csr_array((size, size))]})
    assert (model.transitions.nnz, model.reward.sum()) == (2 * size, 2 * size)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"T": P, "R": R}, "Name them P and R"),
        ({"P": P, "Q": Q, "R": R}, "Name them P and R"),
        ({"P": np.ones((3, 2, 3)) / 3, "R": R}, r"shape \(3, 2, 3\).*name it Q"),
        ({"Q": LISTED, "R": R}, "add s_indices"),
        ({"P": P, "R": np.ones(3)}, r"R has shape \(3,\). Make it \(2, 2\) or"),
        ({"P": P.transpose(0, 2, 1), "R": R}, "state '0', action '0' sum to 1.4"),
        ({"P": P * [[[1]], [[0]]], "R": R}, "state '0', action '1' has a reward, but"),
        ({"P": P, "R": R * np.nan}, "reward is nan for state '0', action '0'"),
        ({"P": P, "R": R - np.inf}, "no state has an action"),
        ({"P": P * 1j, "R": R}, "other than real numbers"),
        ({"P": [P[0], P[1, :1]], "R": R}, "P is not an array"),
        ({"P": P, "R": R, "states": ["a", "a "]}, "'a' twice"),
        ({"P": P, "R": R, "actions": ["a"]}, "a list of 2 names"),
        ({"P": P, "R": R, "constraint_steps": R}, "reserved"),
        (PARTS | PAIRS | {"s_indices": [2, 2, 1, 1]}, "Count states from 0"),
        (PARTS | PAIRS | {"a_indices": [1, 1, 1, 0]}, "state 1, action 1 is listed twice"),
        (PARTS | PAIRS | {"Q_shape": [4, 1]}, "do not fit together"),
        (PARTS | PAIRS | {"Q_shape": [4, 10**12]}, "the limit is 5,000,000"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(given, expected):
    with pytest.raises(rlrisk.RlriskError, match=f"problem.arrays.*{expected}"):
        built(given)


def test_a_discount_among_the_arrays_is_not_silently_dropped():
    with pytest.warns(rlrisk.RlriskWarning, match=r"beta went unused.*criterion\.gamma"):
        built({"Q": Q, "R": R, "beta": 0.95})


def test_pickled_arrays_are_never_loaded(tmp_path):
    np.savez(tmp_path / "model.npz", P=LAYOUTS["object array"]["P"], R=R)
    with pytest.raises(rlrisk.RlriskError, match=r"model\.npz: P holds pickled objects"):
        built(tmp_path / "model.npz")


def assert_proper_or_refused(model):
    with contextlib.suppress(rlrisk.RlriskError), warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(built(model).transitions.sum(axis=1), 1)


@settings(max_examples=100)
@given(edits=EDITS)
def test_a_mutated_archive_loads_as_a_proper_model_or_is_refused(tmp_path_factory, edits):
    np.savez_compressed(buffer := io.BytesIO(), P=P, R=R)
    path = tmp_path_factory.getbasetemp() / "mutated.npz"
    path.write_bytes(mutated(buffer.getvalue(), edits))
    assert_proper_or_refused(path)


@settings(max_examples=300)
@given(
    layout=st.sampled_from(sorted(LAYOUTS)),
    name=st.sampled_from(["P", "Q", *PAIRS, *PARTS, "states", "constraint_a"]),
    array=arrays(
        float,
        array_shapes(min_dims=0, min_side=0, max_side=4),
        elements=st.sampled_from([0, 1, 2, 0.5, -1, 1e15, np.nan, -np.inf]),
    ),
)
def test_a_replaced_array_gives_a_proper_model_or_is_refused(layout, name, array):
    assert_proper_or_refused(LAYOUTS[layout] | {name: array})
