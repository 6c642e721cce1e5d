import pickle
import sys

import gymnasium
import numpy as np
import pytest
import yaml

from rlrisk import RlriskError
from rlrisk.config.loading import load_config, parse_overrides

MODULE = """
class Utility:
    def __init__(self, aversion: float, order=2, label: str = "a", span: tuple[int, int] = (0, 1),
                 extra=None): ...

class Search:
    def __init__(self, task, sampler, objective, steps, seed, elite: int = 5): ...

class Short:
    def __init__(self, task): ...
"""
BASE = "problem: maintenance\ncriterion: average\n"
UTILITY = BASE + "objective:\n  name: own_parts:Utility\n  aversion: 2\n"


class Shop(gymnasium.Env):
    def __init__(self, prices=None, path="here", workers=1, rule=lambda: 0): ...


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own_parts.py").write_text(MODULE)

    def loaded(text, *words):
        (tmp_path / "run.yaml").write_text(text)
        return load_config(tmp_path / "run.yaml", parse_overrides(words))

    yield loaded
    sys.modules.pop("own_parts", None)


def stored_and_loaded(config, folder):
    folder.mkdir()
    (folder / "config.yaml").write_text(yaml.safe_dump(config.model_dump(mode="json")))
    return load_config(folder / "config.yaml")


def test_keys_take_the_constructors_types_and_defaults(load):
    objective = load(UTILITY, "objective.order=0.5", "objective.extra=[1, no, x]").objective
    assert objective.load().__name__ == "Utility"
    wanted = {"aversion": 2.0, "order": 0.5, "label": "a", "span": (0, 1), "extra": [1, False, "x"]}
    assert repr(objective.arguments) == repr(wanted)


@pytest.mark.parametrize("label", ["007", "1e3", "no"])
def test_the_stored_config_loads_from_another_folder(load, tmp_path, label):
    config = load(UTILITY, f"objective.label={label}")
    assert config.model_dump()["objective"]["order"] == 2
    del sys.modules["own_parts"]
    sys.path.remove(str(tmp_path))
    again = stored_and_loaded(config, tmp_path / "moved")
    assert again.model_dump() == config.model_dump()
    assert again.objective.arguments["label"] == label
    assert pickle.loads(pickle.dumps(config)) == config


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (UTILITY + "  ordre: 1", "line 6: unknown key 'objective.ordre'. Did you mean 'order'"),
        (UTILITY + "  order: high", "line 6: objective.order is 'high'"),
        (UTILITY + "  span: [1, 2, 3]", "line 6: objective.span is"),
        (BASE + "objective: own_parts:Utility", "line 3: 'objective.aversion' is missing"),
        (BASE + "objective: own_parts:Nothing", "line 3: .*cannot find 'own_parts:Nothing'"),
        (BASE + "objective: no_such_module:A", "line 3: .*cannot import.*`code`"),
        (BASE + "policy: own_parts:Utility", "line 3: unknown policy"),
        (BASE + "algorithm: {name: 'own_parts:Search', seed: 1}", "unknown key 'algorithm.seed'"),
        (BASE + "algorithm: own_parts:Short", "first parameters task, sampler"),
        (UTILITY + "algorithm: exact", "objective of your own. Use actor-critic"),
        (UTILITY + "algorithm: {update: per-step}", "objective of your own. Use update: batch"),
        (UTILITY + "algorithm: {name: spsa, evaluation: td}", "your own. Use evaluation"),
        (UTILITY + "algorithm: relative-q", "cannot learn 'own_parts:Utility'. Use actor-critic"),
        (UTILITY + "algorithm: phantom", "objective 'mean'. Use actor-critic"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_bad_section_is_refused_with_its_place_and_a_cure(load, text, expected):
    with pytest.raises(RlriskError, match=f"run.yaml.*{expected}"):
        load(text)


def test_an_own_objective_gets_the_defaults_of_risk(load):
    config = load(UTILITY, "criterion=discounted", "algorithm.trials=0")
    assert (config.is_neutral, config.steps) == (False, 150_000_000)


def test_an_own_method_has_only_its_later_parameters_as_keys(load):
    config = load(BASE + "algorithm: {name: spsa, size: 1}", "algorithm.name=own_parts:Search")
    assert (config.algorithm.arguments, config.steps) == ({"elite": 5}, 10_000_000)


def test_a_class_may_be_the_name_or_the_whole_section(tmp_path):
    whole = load_config({"problem": Shop, "criterion": "episodic"})
    assert (whole.problem.load(), whole.algorithm.name, whole.policy.name) == (Shop, "ppo", "mlp")
    assert (whole.problem.has_model, whole.steps) == (False, 1_000_000)
    section = {"name": Shop, "prices": np.arange(3.0), "path": "a.csv"}
    config = load_config({"problem": section, "criterion": "episodic"})
    arguments = stored_and_loaded(config, tmp_path / "run").problem.arguments
    np.testing.assert_array_equal(arguments.pop("prices"), np.arange(3.0), strict=True)
    assert arguments == {"path": "a.csv", "workers": 1}
    # Runs are compared without the keys of our own problems that cannot change a result.
    assert "workers" in config.model_dump(exclude={"problem": {"workers"}})["problem"]


def test_a_class_that_no_import_finds_is_held():
    class Local:
        def __init__(self, size=1): ...

    config = load_config("machine", {"objective": Local})
    assert (config.objective.load(), config.objective.arguments) == (Local, {"size": 1})
