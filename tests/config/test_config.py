import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings

from rlrisk import RlriskError, RlriskWarning
from rlrisk.config.loading import load_config, parse_overrides
from rlrisk.config.schema import warn_about_schedules
from rlrisk.config.shipped import shipped_configs
from tests.mutations import EDITS, mutated

BASE = "problem: {name: maintenance}\ncriterion: {name: average}\n"
TABLE = "criterion: average\nproblem:\n  name: tabular\n  path: m.csv\n"
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9))


def load(tmp_path, text, *words):
    (tmp_path / "run.yaml").write_text(text, encoding="utf-8")
    return load_config(tmp_path / "run.yaml", parse_overrides(words))


@pytest.mark.parametrize("typed", ["1e6", "1_000_000", "1000000", "1.0e+6"])
def test_counts_may_be_written_many_ways(tmp_path, typed):
    config = load(tmp_path, BASE + f"steps: {typed}\nalgorithm: {{actor: {{rate: 1e-3}}}}")
    assert (config.steps, config.algorithm.actor.rate) == (1_000_000, 0.001)


@pytest.mark.parametrize("name", ["on", "off", "no", "NA", "007", "1e3", "2024-01-01"])
def test_start_states_keep_their_spelling(tmp_path, name):
    text = f"problem: {{name: tabular, path: m.csv, start: {name}}}\ncriterion: average"
    assert load(tmp_path, text).problem.start == {name: 1.0}
    assert load(tmp_path, BASE, f"problem.start={name}").problem.start == {name: 1.0}


def test_a_model_path_is_relative_to_its_config(tmp_path):
    config = load(tmp_path, "problem: {name: tabular, path: m.csv}\ncriterion: average")
    assert config.problem.path == str(tmp_path / "m.csv")


def test_an_override_keeps_the_other_defaults_of_its_section(tmp_path):
    actor = load(tmp_path, BASE, "algorithm.actor.rate=0.01").algorithm.actor
    assert (actor.rate, actor.optimiser) == (0.01, "adam")


def test_a_new_name_drops_only_the_old_kinds_keys():
    config = load_config("papers/rs-spsa-n", {"objective.name": "mean", "algorithm.name": "sf"})
    assert (config.objective.name, config.algorithm.name) == ("mean", "sf")
    assert config.algorithm.size == 0.2


def test_numpy_scalars_become_plain_numbers():
    config = load_config("machine", {"seed": np.int64(3), "objective.bound": np.float32(2)})
    assert (type(config.seed), type(config.objective.bound)) == (int, float)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BASE + "objective:\n  name: variance-constrained\n  bond: 4", "line 5.*'bound'"),
        (BASE + "step: 5", "line 3: unknown key 'step'. Did you mean 'steps'"),
        (BASE + "algorithm: {actor: {rat: 1}}", "algorithm.actor.rat.*'rate'"),
        (BASE + "algorithm: {name: spssa}", "unknown algorithm 'spssa'. Did you mean 'spsa'"),
        (BASE + "policy: {name: linear, ofset: 1}", "'offset'"),
        (BASE + "objective: variance-constrained", "'objective.bound' is missing"),
        (BASE + "objective: {name: variance-constrained, bound: -1}", "bound is '-1'.*0"),
        (BASE + "objective: {name: variance-constrained, bound: nan}", "finite"),
        (BASE + "steps: 2.5", "steps is '2.5'"),
        (BASE + "seed: 1\nseed: 2", "line 4: 'seed' is given twice"),
        (BASE + "seed: [1", "not valid YAML"),
        (BASE + "seed: !!python/object/apply:os.getpid []", "tag.*not supported"),
        (BASE + "seed: &a [*a]", "too deeply nested"),
        (BASE + "seed: " + "[" * 5000, "the limit is 16 levels"),
        (BOMB, "aliases repeat more than 100,000"),
        (BASE + "policy:\n\toffset: 1", "line 4.*spaces, not tabs"),
        (TABLE + '  start: "C:\\Users"', "line 5.*single quotes"),
        (TABLE + "  encoding: russian", "line 5.*name a code page"),
        (TABLE + "  encoding: base64", "line 5.*name a code page"),
        (TABLE + "  start: {é: 0.5, e\u0301: 0.5}", "line 5.*given twice"),
        (TABLE + "  arrays: {}", "both a problem.path and problem.arrays"),
        (TABLE.replace("m.csv", '"\\0"'), "leads nowhere"),
        ("problem: tabular\ncriterion: average", "'problem.path' is missing"),
        ("problem: traffic", "'criterion' needs a name, one of: average"),
        ("problem: traffic\ncriterion: episodic", "never ends.*average, discounted"),
        ("problem: traffic\ncriterion: average\nalgorithm: exact", "Use actor-critic"),
        (BASE + "algorithm: {name: exact, method: backward-induction}", "policy-iteration"),
        (BASE + "policy: {box: [0, 1], initial: 2}", "outside policy.box"),
        ("", "a config is a list of keys"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_bad_config_is_refused_with_file_place_and_cure(tmp_path, text, expected):
    with pytest.raises(RlriskError, match=f"run.yaml.*{expected}"):
        load(tmp_path, text)


@pytest.mark.parametrize(
    "saved",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace("\n", "\r").encode(),
        TABLE.replace(" ", "\u00a0").encode(),
        f"# Модель станка\n{TABLE}".encode("cp1251"),
        b"<<: [{criterion: average}, {criterion: episodic}]\n" + TABLE.encode().partition(b"\n")[2],
    ],
    ids=["mark", "utf-16", "old line ends", "no-break spaces", "foreign comment", "merged"],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_saved_forms_give_the_clean_config(tmp_path, saved):
    (tmp_path / "saved.yaml").write_bytes(saved)
    assert load_config(tmp_path / "saved.yaml") == load(tmp_path, TABLE)


@settings(max_examples=300)
@given(edits=EDITS)
def test_a_mutated_config_loads_or_is_refused(tmp_path_factory, edits):
    text = TABLE + "  start: {a: 1}\nalgorithm: {actor: &r {rate: 1e-3}, critic: *r}\nsteps: 1e6\n"
    path = tmp_path_factory.getbasetemp() / "mutated.yaml"
    path.write_bytes(mutated(text.encode(), edits))
    with contextlib.suppress(RlriskError), warnings.catch_warnings(action="ignore"):
        config = load_config(path)
        assert load_config(config.model_dump(mode="json")).model_dump() == config.model_dump()


def test_a_bad_override_is_blamed_on_the_override(tmp_path):
    with pytest.raises(RlriskError, match=r"override criterion\.gama.*'gamma'"):
        load(tmp_path, BASE, "criterion.name=discounted", "criterion.gama=0.5")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", shipped_configs())
def test_shipped_configs_load_by_name_without_warnings(name):
    config = load_config(name)
    warn_about_schedules(config)
    assert config == load_config(shipped_configs()[name])


@pytest.mark.parametrize(
    ("key", "exponent", "expected"),
    [
        ("actor", 0.68, "the hessian must learn faster than the actor"),
        ("multiplier", 0.72, "the actor must learn faster than the multiplier"),
        ("critic", 0.4, r"needs it in \(0.5, 1\]"),
    ],
)
def test_power_schedules_out_of_order_give_a_warning(key, exponent, expected):
    config = load_config("papers/rs-sf-n", {f"algorithm.{key}.exponent": exponent})
    with pytest.warns(RlriskWarning, match=expected):
        warn_about_schedules(config)
