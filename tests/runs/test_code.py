"""A run knows its code: projects never meet, and an edit is noticed."""

import importlib
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import rlrisk
from rlrisk import RlriskError, RlriskWarning
from rlrisk.config.loading import load_config
from rlrisk.runs.setup import set_up
from rlrisk.runs.warm_start import start_from
from rlrisk.settings.modules import enter

ENV = """
import gymnasium
import numpy as np
{top}

class Env(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(0, 1, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, data=None):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {{}}

    def step(self, action):
        {inside}
        return np.zeros(1, np.float32), 0.0, True, False, {{"fuel": FUEL}}

def idle(seen):
    return 0

{bottom}
"""
CONFIG = """
problem: {problem}
criterion: episodic
constraints: {{fuel: 0.5}}
algorithm: {algorithm}
steps: 300
"""
FACTORY = '{name: gymnasium, factory: "env:Env", copies: 4}'
FIXED = '{name: fixed, rule: "env:idle"}'
# The file that holds the fuel, and how env.py gets it.
FORMS = {
    "helper": ("plant.py", {"top": "from plant import FUEL"}),
    "lazy": ("plant.py", {"inside": "from plant import FUEL"}),
    "package": ("parts/plant.py", {"top": "from parts import plant\nFUEL = plant.FUEL"}),
    "lazy package": ("parts/plant.py", {"inside": "from parts.plant import FUEL"}),
    "computed": ("plant.py", {"inside": "FUEL = __import__('pl' + 'ant').FUEL"}),
    "own path": (
        "lib/plant.py",
        {"top": "import sys\nsys.path.append(__file__[:-6] + 'lib')\nfrom plant import FUEL"},
    ),
}


@pytest.fixture(autouse=True)
def few_steps(monkeypatch, tmp_path):
    monkeypatch.setattr("rlrisk.evaluation.assessment.FEWEST_SLOW_STEPS", 300)
    yield
    enter(str(tmp_path))


def project(folder, fuel, form="helper", problem=FACTORY, algorithm=FIXED, bottom=""):
    file, parts = FORMS[form]
    (folder / file).parent.mkdir(parents=True, exist_ok=True)
    (folder / file).write_text(f"FUEL = {fuel}\n")
    (folder / "env.py").write_text(
        ENV.format_map({"top": "", "inside": "", "bottom": bottom} | parts)
    )
    (folder / "config.yaml").write_text(CONFIG.format(problem=problem, algorithm=algorithm))
    return folder / "config.yaml"


def fuel_of(result):
    return getattr(result, "summary", result)["constraints"]["fuel"]["mean"]


def two_runs(tmp_path, **options):
    configs = [project(tmp_path / f"p{fuel}", fuel, **options) for fuel in (0.25, 1.0)]
    return [
        rlrisk.train(config, config.parent / "run", overrides={"seed": seed})
        for seed, config in enumerate(configs)
    ]


@pytest.mark.parametrize("form", FORMS)
def test_two_projects_with_modules_of_one_name_never_meet(tmp_path, form):
    runs = two_runs(tmp_path, form=form)
    with pytest.warns(RlriskWarning, match="different code for their problems"):
        results = rlrisk.evaluate(runs, steps=300)
    assert [*map(fuel_of, runs + results)] == [0.25, 1, 0.25, 1]
    assert results[0]["group"] != results[1]["group"]
    assert not any("edited" in each for result in results for each in result["warnings"])


@pytest.mark.parametrize(
    ("problem", "bottom"),
    [
        ('"env:Env"', ""),
        ('{name: gymnasium, id: "env:Plant-v0"}', "gymnasium.register('Plant-v0', Env)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*different code")
def test_own_domains_and_registered_ids_are_kept_apart(tmp_path, problem, bottom):
    runs = two_runs(tmp_path, problem=problem, bottom=bottom)
    assert [*map(fuel_of, runs + rlrisk.evaluate(runs, steps=300))] == [0.25, 1, 0.25, 1]


def test_loaded_rules_of_two_projects_import_their_own_modules_in_turn(tmp_path):
    runs = two_runs(
        tmp_path, bottom="def idle(seen):\n    import plant\n    return plant.FUEL > 0.5"
    )
    policies = [rlrisk.load_policy(run) for run in runs]
    assert [policy.act([0.0]) for policy in policies * 2] == [0, 1, 0, 1]


def test_a_given_class_is_not_displaced_by_a_module_beside_the_config(tmp_path, monkeypatch):
    config = project(tmp_path / "beside", 0.25)
    monkeypatch.syspath_prepend(project(tmp_path / "mine", 1.0).parent)
    given = importlib.import_module("env").Env
    try:
        run = rlrisk.train(config, tmp_path / "run", overrides={"problem.factory": given})
    finally:
        sys.modules.pop("env", None), sys.modules.pop("plant", None)
    assert fuel_of(run) == 1


@pytest.mark.parametrize("form", FORMS)
def test_an_edit_is_noticed_and_nothing_is_lost(tmp_path, form):
    config = project(tmp_path, 0.25, form)
    run = rlrisk.train(config, tmp_path / "run")
    before = {file: file.read_bytes() for file in run.path.iterdir()}
    project(tmp_path, 0.75, form)
    for overrides in ({}, {"steps": 600}):
        with pytest.raises(RlriskError, match=r"module (parts\.)?plant has been edited"):
            rlrisk.train(config, run, resume=True, overrides=overrides)
    assert before == {file: file.read_bytes() for file in run.path.iterdir()}
    again = rlrisk.train(config, tmp_path / "again", overrides={"seed": 1})
    with pytest.warns(RlriskWarning, match="plant has been edited since run was trained"):
        old, new = rlrisk.evaluate([run, again], steps=300)
    assert (fuel_of(again), fuel_of(old), old["verdict"]) == (0.75, 0.75, "violated")
    assert old["group"] != new["group"]
    project(tmp_path, 0.25, form)
    assert rlrisk.train(config, run, resume=True).summary == run.summary


def test_comments_other_files_and_a_move_are_no_edit(tmp_path, recwarn):
    config = project(tmp_path / "old", 0.25)
    run = rlrisk.train(config, config.parent / "run")
    other = rlrisk.train(config, config.parent / "other", overrides={"seed": 1})
    (config.parent / "notes.py").write_text("FUEL = 9")
    (config.parent / "plant.py").write_text('"""A plant."""\r\n\r\nFUEL=0.25  # litres\r\n')
    moved = config.parent.rename(tmp_path / "new")
    one, two = rlrisk.evaluate([moved / "run", moved / other.path.name], steps=300)
    assert one["group"] == two["group"]
    assert rlrisk.train(moved / "config.yaml", moved / "run", resume=True).summary == run.summary
    assert not [each for each in recwarn if each.category is RlriskWarning]


def test_a_sweep_does_not_go_on_with_runs_of_the_old_code(tmp_path):
    config, seeds = project(tmp_path, 0.25), {"sweep.seed": [0, 1]}
    rlrisk.sweep(config, tmp_path / "sweep", overrides={"sweep.seed": [0]}, workers=1)
    project(tmp_path, 1.0)
    with pytest.warns(RlriskWarning, match="plant has been edited"):
        found = rlrisk.sweep(config, tmp_path / "sweep", overrides=seeds, workers=1)
    assert [*map(fuel_of, found.runs)] == [1] and len(found.failures) == 1


def test_start_from_keeps_samples_only_of_the_same_code(tmp_path):
    config = project(tmp_path / "first", 0.25, algorithm="sac")
    run = rlrisk.train(config, tmp_path / "run")

    def inherited(config):
        return start_from(set_up(load_config(config, {"start_from": run.path})))

    assert inherited(config)
    assert not inherited(shutil.copytree(config.parent, tmp_path / "copy") / "config.yaml")
    project(config.parent, 1.0, algorithm="sac")
    with pytest.warns(RlriskWarning, match="only that run's policy is kept"):
        assert not inherited(config)


def test_an_edited_module_stays_the_one_that_the_user_imported(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(project(tmp_path, 0.25).parent)
    env = importlib.import_module("env")
    old, config = env.Env, tmp_path / "config.yaml"
    try:
        project(tmp_path, 0.25, bottom="def idle(seen):\n    return 1")
        assert rlrisk.load_policy(rlrisk.train(config, tmp_path / "one")).act([0.0]) == 1
        project(tmp_path, 1.0)
        assert (
            fuel_of(rlrisk.train(config, tmp_path / "two", overrides={"problem.factory": old})) == 1
        )
        assert env.FUEL == 1 and importlib.reload(env) is env
        with pytest.raises(RlriskError, match="Import it again"):
            rlrisk.train(config, tmp_path / "three", overrides={"problem.factory": lambda: old()})
    finally:
        sys.modules.pop("env", None), sys.modules.pop("plant", None)


@pytest.mark.quick_sample()
def test_a_script_counts_by_what_the_environment_uses_of_it(tmp_path):
    def outcome(fuel, steps):
        (tmp_path / "script.py").write_text(
            ENV.format(top=f"FUEL, CALLS = {fuel}, []", inside="CALLS.append(1)", bottom="")
            + "import rlrisk\n"
            "config = {'problem': {'name': 'gymnasium', 'factory': Env}, 'criterion': 'episodic',"
            f"'algorithm': {{'name': 'fixed', 'rule': idle}}, 'steps': {steps}}}\n"
            "for _ in range(2): rlrisk.train(config, 'run', resume=True)"
        )
        command = [sys.executable, "script.py"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert outcome(0, 300).returncode == outcome(0, 600).returncode == 0
    assert "the script or notebook has been edited" in outcome(1, 600).stderr


def test_an_export_goes_with_the_result_that_it_was_made_from(machine, tmp_path):
    run = rlrisk.train(machine | {"steps": 2000}, tmp_path / "run")
    for name in ("policy.pt2", "policy.act.onnx"):
        (run.path / name).write_text(name)
    rlrisk.train(machine | {"steps": 4000}, run, resume=True)
    for name in ("policy.pt2", "policy.act.onnx"):
        assert not (run.path / name).exists()
        assert (run.path / "steps-2000" / name).read_text() == name


@pytest.mark.parametrize("make", [pd.DataFrame, np.array, list, tuple])
def test_large_arguments_that_differ_are_named_in_one_line(tmp_path, make):
    config = project(tmp_path, 0.25)
    runs = [
        rlrisk.train(
            config, tmp_path / str(n), overrides={"problem.kwargs.data": make(range(n, 999))}
        )
        for n in (0, 1)
    ]
    with pytest.raises(RlriskError, match=r"problem\.kwargs\.data\. ") as error:
        rlrisk.evaluate(runs)
    assert len(str(error.value)) < 150
