"""Python objects in a config arrive as given, are told apart, and survive config.yaml."""

import subprocess
import sys
import threading
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
import yaml

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.config.schema import renew_references
from rlrisk.settings import references
from rlrisk.settings.arguments import decoded
from rlrisk.settings.references import resolve
from tests.environments import Constant, own
from tests.helpers import ROOT


class Price:
    def __init__(self, value):
        self.value, self.asked, self.lock = value, 0, threading.Lock()


class Shop(Constant):
    def __init__(self, price, goal=(0, 3)):
        price.asked += 1
        super().__init__(price.value * (goal == (0, 3)), ends_after=1)


def through_yaml(value, folder):
    config = load_config(own(Constant, kwargs={"value": value}))
    text = yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False)
    assert "$object" not in text
    (folder / "config.yaml").write_text(text)
    return decoded(load_config(folder / "config.yaml").problem.kwargs, None)["value"]


@pytest.mark.parametrize(
    "value",
    [
        (0, 3),
        [(0, (1, "1e3")), {"a.b": ()}],
        {(0, 1): {2}, 5: frozenset("a")},
        np.array([[1.5, np.nan], [-np.inf, 1e-7]], np.float32),
        np.arange(300, dtype=np.uint16).reshape(3, 100).T,
        np.array(["no", "007"]),
        np.array(["2020-01-01"], "datetime64[D]"),
        np.float64(2),
        float("inf"),
        range(1, 9, 2),
        Path("a/b"),
        Constant,
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_argument_survives_config_yaml(tmp_path, value):
    found = through_yaml(value, tmp_path)
    assert (type(found), repr(found)) == (type(value), repr(value))


def test_a_data_frame_survives_config_yaml(tmp_path):
    pd = pytest.importorskip("pandas")
    columns = {"price": np.linspace(0, 1, 200), "name": ["a", None] * 100, 3: range(200)}
    frame = pd.DataFrame(columns, pd.date_range("2020", periods=200, tz="UTC", name="day"))
    pd.testing.assert_frame_equal(through_yaml(frame, tmp_path), frame)
    series = pd.Series([1, 2], name="n")
    pd.testing.assert_series_equal(through_yaml(series, tmp_path), series)


def test_a_data_frame_with_any_kind_of_column_arrives_as_given():
    pd, pa = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    columns = [
        pd.array([Decimal("1.10"), None], pd.ArrowDtype(pa.decimal128(5, 2))),
        pd.array([[1], [2, 3]], pd.ArrowDtype(pa.list_(pa.int64()))),
        pd.array([{"a": 1}, None], pd.ArrowDtype(pa.struct([("a", pa.int8())]))),
        pd.array([0, 1], pd.ArrowDtype(pa.timestamp("s", "UTC"))),
        pd.array([2**62 + 1, None], "Int64"),
        pd.Categorical(["b", "a"], ["c", "b", "a"], ordered=True),
        pd.arrays.SparseArray([0.0, 1.0]),
        pd.interval_range(0, 2).array,
        pd.period_range("2020", periods=2, freq="M").array,
        [Decimal("1.10"), Decimal(2)],
    ]
    for column in columns:
        for frame in (pd.DataFrame({"x": column}), pd.DataFrame({"x": [1, 2]}, pd.Index(column))):
            config = load_config(own(Constant, kwargs={"value": frame}))
            found = decoded(config.problem.kwargs, None)["value"]
            assert found is frame or (found.equals(frame) and repr(found) == repr(frame))
            assert (found.dtypes.tolist(), found.index.dtype) == (
                frame.dtypes.tolist(),
                frame.index.dtype,
            )


def test_overrides_and_sweeps_keep_arguments_and_leave_the_users_dicts_alone():
    kwargs = {"grid": {"size": 2}}
    overrides = {"problem.kwargs.grid.goal": (0, 3)}
    config = load_config(own(Constant, kwargs=kwargs), overrides, {"problem.kwargs.start": (1,)})
    assert decoded(config.problem.kwargs, None) == {
        "grid": {"size": 2, "goal": (0, 3)},
        "start": (1,),
    }
    assert kwargs == {"grid": {"size": 2}}


def test_any_object_resumes_and_evaluates_in_its_process(tmp_path, monkeypatch):
    price = Price(4.0)
    config = own(Shop, kwargs={"price": price, "goal": (0, 3)}, steps=100)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rlrisk.train(config, tmp_path)
        run = rlrisk.train(config | {"steps": 200}, tmp_path, resume=True)
        assert rlrisk.evaluate(run, steps=100)[0]["mean"] == 4
    assert price.asked and not [each for each in caught if "has changed" in str(each.message)]
    price.value = 5.0
    with pytest.warns(rlrisk.RlriskWarning, match="has changed"):
        rlrisk.evaluate(run, steps=100)
    monkeypatch.setattr(references, "_given", {})
    with pytest.raises(rlrisk.RlriskError, match=r"problem\.kwargs\.price was a Python object"):
        rlrisk.evaluate(run)
    assert rlrisk.load_policy(run).act(0) in (0, 1)


def test_closures_over_different_objects_are_told_apart(tmp_path):
    runs = []
    for value in (1.0, 2.0):
        price = Price(value)
        runs.append(rlrisk.train(own(lambda: Shop(price), steps=100), tmp_path / str(value)))  # noqa: B023
    assert [rlrisk.evaluate(run, steps=100)[0]["mean"] for run in runs] == [1, 2]
    with pytest.raises(rlrisk.RlriskError, match="cannot be compared"):
        rlrisk.evaluate(runs)


SCRIPT = """
import numpy as np
from rlrisk.settings.references import hold
class Table: pass
table = Table()
table.names, table.values = set("abcdef"), np.zeros(5000)
print(hold(lambda: table))
table.values[2500] = 1
print(hold(lambda: table))
"""


def test_a_reference_depends_on_content_and_not_on_the_process():
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=ROOT).split() for _ in range(2)
    )
    assert first == second and first[0] != first[1]


def test_a_run_from_before_digests_and_tags_is_still_the_same_run():
    price = Price(3.0)
    given = load_config(own(lambda goal: Shop(price), kwargs={"goal": (0, np.int64(3))}))
    released = given.problem.factory.rpartition("-")[0]
    assert resolve(released, "problem.factory", None)(None).reward == 3
    for goal, same in (([0, 3], True), ([0, 4], False)):
        stored = load_config(own(released, kwargs={"goal": goal}))
        renew_references(stored, given)
        assert (stored == given) == same
