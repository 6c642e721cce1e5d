import ast
import pickle
from dataclasses import replace

import numpy as np
import pytest

from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import CRITERIA, Criterion
from tests.helpers import ROOT

PACKAGE = ROOT / "rlrisk"
ALL = [
    Criterion("average"),
    Criterion("discounted", 0.9),
    Criterion("episodic", horizon=7),
    Criterion("finite-horizon", horizon=7),
]
# They read what a user wrote, to build a criterion, choose its defaults or refuse it.
MAY_COMPARE = ("settings", "settings.py", "config", "migrations")
MAY_COMPARE_FILES = ("runs/goals.py", "problems/structure.py")


def comparisons(source):
    """The lines that compare something with a criterion's name, or look one up in a literal."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            parts = [part for side in sides for part in getattr(side, "elts", [side])]
        elif isinstance(node, ast.MatchValue):
            parts = [node.value]
        elif isinstance(node, ast.Dict):
            # One such key alone is as likely to be the plain word "average".
            parts = [key for key in node.keys if getattr(key, "value", None) != "average"]
        else:
            continue
        if any(isinstance(part, ast.Constant) and part.value in CRITERIA for part in parts):
            yield node.lineno


@pytest.mark.parametrize(
    "source",
    [
        'c.name != "average"',
        'name in ("episodic", "other")',
        '{"average": 1, "episodic": 2}.get(name)',
        'match name:\n case "discounted": pass',
    ],
)
def test_a_comparison_is_recognised(source):
    assert list(comparisons(source))


def test_shared_code_compares_no_criterions_name():
    files = [file.relative_to(PACKAGE) for file in PACKAGE.rglob("*.py")]
    found = [
        f"{file}:{line}"
        for file in files
        if set(file.parts).isdisjoint(MAY_COMPARE)
        and file.as_posix() not in (*MAY_COMPARE_FILES, "objectives/criteria.py")
        for line in comparisons((PACKAGE / file).read_text(encoding="utf-8"))
    ]
    assert found == []


@pytest.mark.parametrize("criterion", ALL, ids=CRITERIA)
def test_the_name_decides_the_class_also_of_a_copy(criterion):
    assert type(criterion) is CRITERIA[criterion.name]
    assert pickle.loads(pickle.dumps(criterion)) == criterion
    assert type(replace(criterion, costs=("loss",))) is type(criterion)
    renamed = replace(criterion, name="episodic")
    assert renamed.must_end and not renamed.staged and renamed.horizon == criterion.horizon


def test_an_unknown_name_is_refused():
    with pytest.raises(RlriskError, match=r"no criterion 'total'.*finite-horizon"):
        Criterion("total")


@pytest.mark.parametrize("criterion", ALL, ids=CRITERIA)
def test_the_steps_weights_add_up_to_the_total_weight(criterion):
    assert criterion.step_weights(7).sum() == pytest.approx(criterion.total_weight)
    if (gamma := criterion.equivalent_gamma) is not None:
        assert 1 / (1 - gamma) == pytest.approx(criterion.total_weight)


@pytest.mark.parametrize("criterion", ALL, ids=CRITERIA)
def test_the_clock_tells_the_time(criterion):
    times = np.arange(50)
    assert np.array_equal(criterion.time_of(criterion.clock(times)), times)
