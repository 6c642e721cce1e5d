"""A table's policy opens without torch, and answers as its checkpoint does."""

import subprocess
import sys

import numpy as np
import pytest

import rlrisk
from rlrisk.runs.lookup import LOOKUP, Lookup
from tests.helpers import ENDING, limited, tabular

HORIZON = {"name": "finite-horizon", "horizon": 3}
EXACT = {"algorithm": "exact"}
RUNS = {
    "learned": {"criterion": "discounted", "algorithm": "spsa", "steps": 2000},
    "staged": {"criterion": HORIZON, **EXACT},
    "total": {
        "criterion": HORIZON,
        "objective": limited(4),
        "policy": {"name": "linear", "accumulated": True},
        **EXACT,
    },
}


def answers(run):
    policy = rlrisk.load_policy(run, seed=0)
    states, stages = ["a", "b"] * 15, np.arange(30) % 3
    question = {"stage": stages, "accumulated": np.linspace(-9, 9, 30)}
    errors = []
    for wrong in (
        lambda: policy.act("end", accumulated=0),
        lambda: policy.act("aa", accumulated=0),
    ):
        with pytest.raises(rlrisk.RlriskError) as caught:
            wrong()
        errors.append(str(caught.value))
    with pytest.raises(rlrisk.RlriskError, match="'tabular' holds no assets"):
        policy.weights()
    return (
        policy.probabilities_batch(states, **question),
        policy.act_batch(states, **question),
        errors,
    )


@pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
@pytest.mark.parametrize("name", RUNS)
def test_the_lookup_answers_as_the_checkpoint_does(tmp_path, name):
    costs = ENDING.replace("reward", "cost")
    rlrisk.train(tabular(costs, tmp_path) | RUNS[name], tmp_path / "first")
    run = (tmp_path / "first").rename(tmp_path / "moved")
    assert Lookup.of_run(run)
    probs, *rest = answers(run)
    (run / LOOKUP).write_bytes((run / LOOKUP).read_bytes()[:-99])
    assert not Lookup.of_run(run)
    wanted, *others = answers(run)
    assert probs == [pytest.approx(each, rel=1e-12) for each in wanted]
    assert rest == others


@pytest.mark.parametrize("name", ["checkpoint.pt", "config.yaml", "model.csv"])
def test_the_lookup_is_ignored_once_a_file_has_changed(machine, tmp_path, name):
    run = rlrisk.train(machine | EXACT, tmp_path / "run").path
    assert Lookup.of_run(run)
    (run / name).write_bytes((run / name).read_bytes() + b"\n")
    assert not Lookup.of_run(run)


def test_asking_a_table_imports_neither_torch_nor_numba(machine, tmp_path):
    run = rlrisk.train(machine | EXACT, tmp_path / "run")
    program = (
        f"import sys, rlrisk; print(rlrisk.load_policy({str(run.path)!r}).act('good'), "
        "*{'torch', 'numba', 'scipy'} & sys.modules.keys())"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["hard"], done.stderr
