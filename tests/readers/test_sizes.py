import os
import subprocess
import sys

import pytest
from gymnasium import spaces

import rlrisk
from rlrisk.problems import model_checks
from rlrisk.readers import sheet
from tests.environments import Arms, own
from tests.helpers import HEADER, MACHINE_CSV, model_of, tabular


@pytest.mark.parametrize(
    ("name", "size", "expected"),
    [
        ("huge.csv", 2e9, "2,000 MB, and the limit for a model file is 1,000 MB"),
        ("huge.npz", 2e9, "2,000 MB, and the limit for a model file is 1,000 MB"),
        ("huge.yaml", 2e7, "20 MB, and the limit for a config file is 10 MB"),
    ],
)
def test_a_huge_file_is_refused_unread(tmp_path, name, size, expected):
    (path := tmp_path / name).touch()
    os.truncate(path, int(size))
    config, overrides = (path, {}) if "yaml" in name else ("machine", {"problem.path": path})
    with pytest.raises(rlrisk.RlriskError, match=expected):
        rlrisk.train(config, tmp_path / "run", overrides=overrides)
    path.unlink()


def test_a_folder_is_no_model_file(tmp_path):
    with pytest.raises(rlrisk.RlriskError, match="is a folder"):
        rlrisk.train("machine", tmp_path / "run", overrides={"problem.path": tmp_path})


@pytest.mark.parametrize(
    ("module", "limit", "most", "expected"),
    [
        (sheet, "MOST_CELLS", 40, "line 9: the limit is 39 cells"),
        (model_checks, "MOST_STATES", 2, "2 states, and the limit is 1"),
        (model_checks, "MOST_CHOICES", 4, "2 states and up to 2 actions"),
    ],
)
def test_a_model_loads_up_to_each_limit(tmp_path, monkeypatch, module, limit, most, expected):
    monkeypatch.setattr(module, limit, most)
    assert model_of(MACHINE_CSV, tmp_path).pairs == 4
    monkeypatch.setattr(module, limit, most - 1)
    with pytest.raises(rlrisk.RlriskError, match=expected):
        model_of(MACHINE_CSV, tmp_path)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"criterion": {"name": "finite-horizon", "horizon": 1e7}}, "horizon.*1000000"),
        ({"criterion": {"name": "finite-horizon", "horizon": 1e6}}, "limit is 50,000,000"),
        ({"algorithm": {"name": "spsa", "perturbations": 1e9}}, "16 GB. Lower algorithm.pert"),
        ({"algorithm": {"name": "sf", "trajectories": 1e12}}, "16 GB. Lower algorithm.pert"),
        (
            {"algorithm": "actor-critic", "criterion": {"name": "episodic", "max_steps": 1e6}},
            "16 GB. Shorten trajectories",
        ),
    ],
)
def test_settings_that_could_not_fit_in_memory_are_refused(tmp_path, overrides, expected):
    rows = "".join(f"s,{action},end,1,{action}\n" for action in range(1400))
    config = tabular(HEADER + rows, tmp_path, "discounted", steps=1000)
    with pytest.raises(rlrisk.RlriskError, match=expected):
        rlrisk.train(config, tmp_path / "run", overrides=overrides)


class ManyArms(Arms):
    action_space = spaces.Discrete(100_000)


def test_the_refusal_of_many_actions_names_them(tmp_path):
    expected = r"10,000 steps.* 100,000 actions.* 16\.03 GB.* limit is 16 GB.*max_steps"
    with pytest.raises(rlrisk.RlriskError, match=expected):
        rlrisk.train(own(ManyArms), tmp_path / "run")


@pytest.mark.quick_sample()
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_horizon_too_long_for_a_cap_on_memory_is_refused(tmp_path):
    script = (
        "import resource, sys, psutil, rlrisk.api, rlrisk.cli; "
        "cap = psutil.Process().memory_info().vms + 3 * 10**9; "
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap)); "
        "sys.exit(rlrisk.cli.main(['train', '--config', 'long.yaml']))"
    )
    config = "problem: inventory\ncriterion: {name: finite-horizon, horizon: 1e6}"
    (tmp_path / "long.yaml").write_text(config)
    words = [sys.executable, "-c", script]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "A horizon of 1,000,000 stages" in done.stderr and "ulimit" in done.stderr
