import numpy as np
import pytest

from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.dynamic_programming import policy_iteration, value_iteration
from rlrisk.tabular.exact.moments import table_moments
from tests.helpers import HEADER, model_of


@pytest.mark.parametrize("length", [6, 10, 14])
def test_policy_iteration_swims_up_a_river(tmp_path, length):
    """Going right always, each state is 12 times as common as the one before."""
    rows = []
    for s in range(length):
        left, right = max(s - 1, 0), min(s + 1, length - 1)
        rows += [f"{s},left,{left},1,{0.005 * (s == 0)}", f"{s},right,{left},0.05,0"]
        rows += [f"{s},right,{s},0.35,0", f"{s},right,{right},0.6,{int(s == right)}"]
    model = model_of(HEADER + "\n".join(rows), tmp_path)
    best = policy_iteration(model, Criterion("average"), 100)
    assert best.mean == pytest.approx(0.6 * (11 / 12) / (1 - 12.0**-length))


def test_value_iteration_ends_where_the_best_gain_differs_by_state(tmp_path):
    """Once `rich` is left there is no way back, however well leaving pays."""
    rows = "rich,stay,rich,1,2\nrich,leave,poor,1,100\npoor,stay,poor,1,1\n"
    best = value_iteration(model_of(HEADER + rows, tmp_path), Criterion("average"), 1000)
    assert (best.table.tolist(), best.mean) == ([1, 0, 1], pytest.approx(2))


@pytest.mark.parametrize("shape", ["anywhere", "band", "ring", "certain"])
def test_policy_iteration_is_exact_with_each_way_of_solving_a_large_model(shape):
    size, branches, random = 2500, 1 if shape == "certain" else 3, np.random.default_rng(0)
    state, action, _ = np.indices((size, 2, branches)).reshape(3, -1)
    near = state + random.integers(-3, 4, len(state))
    following = {"band": near.clip(0, size - 1), "ring": near % size}.get(
        shape, random.integers(size + 1, size=len(state))
    )
    model = TabularModel.from_rows(
        *(shape, list(map(str, range(size + 1))), "ab", np.c_[state, action, following]),
        *random.uniform(size=(2, len(state))),
    )
    criterion, values = Criterion("discounted", 0.97), np.zeros(size + 1)
    rewards = model.expected(model.reward)
    for _ in range(1100):
        scores = rewards + model.transitions @ (0.97 * values)
        values[:size] = np.maximum(scores[::2], scores[1::2])
    best = policy_iteration(model, criterion, 100)
    assert scores[best.table > 0] == pytest.approx(values[:size], rel=1e-11)
    achieved, _ = table_moments(model, criterion, best.table)
    assert [best.mean, achieved] == pytest.approx([values[0]] * 2, rel=1e-11)
