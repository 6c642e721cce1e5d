"""The manual, held to the product."""

import re
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rlrisk
from benchmarks.resuming import config_for
from rlrisk.config.loading import load_config
from rlrisk.config.schema import KINDS, Config
from rlrisk.settings.fields import Section
from rlrisk.settings.traits import TAIL_OBJECTIVES
from tests.helpers import ROOT
from tests.manual import FENCED, PAGES, Reader, blocks, page, quoted, table

pytestmark = pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
FEW_STEPS = 4000
# The least that each name needs beside it. Loading a config opens none of these files.
REQUIRED = {
    "tabular": {"path": "a.csv"},
    "changing": {"path": "a.csv"},
    "gymnasium": {"id": "A-v0"},
    "compiled": {"factory": "a:make"},
    "portfolio": {"path": "a.csv"},
    "sumo": {"network": "a.net.xml", "routes": "a.rou.xml"},
    "finite-horizon": {"horizon": 3},
    "variance-constrained": {"bound": 1},
    "cvar-constrained": {"bound": 1},
    "chance-constrained": {"threshold": 0, "probability": 0.1},
    "entropic": {"aversion": 1},
    "utility": {"function": "a:utility"},
    "logged": {"path": "a.csv"},
    "fixed": {"rule": "a:rule"},
}
# Runs with curves that no algorithm logs by default.
SPECIAL_RUNS = {
    "limits": {
        "problem": "two-state",
        "criterion": "average",
        "objective": {"name": "cvar-constrained", "bound": 0},
        "constraints": {"beta1": 0},
        "algorithm": {"batch": 50},
        "steps": 60_000,
    },
    **{
        name: {
            "problem": "maintenance",
            "criterion": "average",
            "objective": {"name": name} | REQUIRED[name] | own,
            "steps": 5 * FEW_STEPS,
        }
        for name, own in (
            ("chance-constrained", {}),
            ("entropic", {}),
            ("utility", {"function": abs}),
        )
    },
    "risks of a cost": {
        "problem": "two-state",
        "criterion": "average",
        "constraints": {"beta1": {"cvar": 1, "threshold": 0, "probability": 0.5}},
        "algorithm": "ppo",
        "policy": "mlp",
        "steps": FEW_STEPS,
    },
    "target": {
        "problem": "maintenance",
        "criterion": "average",
        "objective": {"name": "min-variance", "target": -1},
        "policy": "mlp",
        "steps": FEW_STEPS,
    },
    "tolerance": {
        "problem": "inventory",
        "criterion": {"name": "finite-horizon", "horizon": 2},
        "algorithm": {"name": "dpafa", "tolerance": 1e-9, "samples": 1},
        "steps": 100_000,
    },
}


def keys_of(section):
    for key, field in section.model_fields.items():
        yield key
        if isinstance(field.default, Section) and section is not Config:
            yield from keys_of(type(field.default))


def test_every_name_and_key_is_documented():
    text = "\n".join(map(page, PAGES.keys() - {"README"}))
    documented = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`[^`\n]+`|^#.*", text, re.M))))
    sections = [Config, *(kind for kinds in KINDS.values() for kind in kinds.values())]
    wanted = {key for section in sections for key in keys_of(section)}
    assert (wanted | {name for kinds in KINDS.values() for name in kinds}) - documented == set()


def test_the_readme_leads_to_every_page():
    assert set(re.findall(r"\(docs/([\w-]+)\.md", page("README"))) == PAGES.keys() - {"README"}


@pytest.mark.parametrize("name", PAGES)
def test_links_benchmarks_and_make_targets_exist(name):
    text = page(name)
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', FENCED.sub("", text)):
        path, _, anchor = link.partition("#")
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", page(target.stem).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], link
    for module in re.findall(r"python -m (benchmarks(?:\.\w+)+)", text):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").is_file() or (path / "__main__.py").is_file(), module
    for target in re.findall(r"(?:^|`)make (\w+)(?=`| +#|$)", text, re.M):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


@pytest.mark.quick_sample("README", "tutorial]")
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name) and name != "python"])
def test_a_page_can_be_followed(name, tmp_path, monkeypatch, capsys):
    reader = Reader(tmp_path, monkeypatch, capsys, FEW_STEPS)
    for block in blocks(name):
        reader.follow(block)
    for output in re.findall(r"[` ]((?:runs|report)/[\w/-]+\.(?:html|csv|json))", page(name)):
        assert (tmp_path / output).is_file()


def test_the_python_examples_do_what_they_say(tmp_path, monkeypatch, capsys):
    torch.manual_seed(0)
    reader = Reader(tmp_path, monkeypatch, capsys, steps=2_000_000)
    for block in blocks("python"):
        reader.follow(block)
    names = reader.names
    learned, best = names["results"]
    assert learned["exact_mean"] == pytest.approx(best["exact_mean"], abs=0.01)
    assert names["probs"][0].tolist() == pytest.approx(
        list(names["policy"].probabilities("good").values())
    )
    gradient = 2 * (names["module"](torch.ones(3)).item() - 2)
    assert names["gradient"].tolist() == pytest.approx([gradient] * 4, abs=0.02)


def allowed(cell, section):
    named = set(quoted(cell))
    assert named <= KINDS[section].keys()
    return KINDS[section].keys() - named if cell.startswith("all") else named


def promised(problem):
    """The combinations that both tables of docs/choosing.md allow."""
    places = [row[1:] for row in table("choosing", "problems") if problem in quoted(row[0])]
    assert places, f"give {problem} a row in docs/choosing.md"
    for method, (its_criteria, families) in product(table("choosing", "family"), places):
        family, algorithms, criteria, objectives, constraints, policies = method
        if families == "all" or re.search(r"[\w-]+", family)[0] in families.split(", "):
            yield from product(
                allowed(algorithms, "algorithm"),
                allowed(criteria, "criterion") & allowed(its_criteria, "criterion"),
                allowed(objectives, "objective"),
                allowed(policies, "policy"),
                {False, constraints == "yes"},
            )


@pytest.mark.quick_sample("tabular", "gymnasium")
@pytest.mark.parametrize("problem", KINDS["problem"])
def test_the_config_accepts_just_what_the_tables_say_works(problem):
    sections = ("algorithm", "criterion", "objective", "policy")

    def accepted(*names, constrained):
        pairs = zip(("problem", *sections), (problem, *names), strict=True)
        config = {section: {"name": name} | REQUIRED.get(name, {}) for section, name in pairs}
        try:
            return load_config(config | {"constraints": {"fuel": 1} if constrained else {}})
        except rlrisk.RlriskError:
            return None

    every = product(*(KINDS[section] for section in sections), (False, True))
    expected = set(promised(problem))
    if problem == "flow-control":
        assert "`exact` takes neither an objective of the tail" in page("choosing")
        expected = {c for c in expected if c[0] != "exact" or c[2] not in TAIL_OBJECTIVES}
    assert {c for c in every if accepted(*c[:-1], constrained=c[-1])} == expected


@cache
def curves_of(case):
    """Its tags, with a cost's name and a weight's number written as the manual writes them."""
    with TemporaryDirectory() as folder:
        config = SPECIAL_RUNS.get(case) or config_for(case, FEW_STEPS, Path(folder))
        run = rlrisk.train(config, f"{folder}/run")
        tags = EventAccumulator(str(run.path)).Reload().Tags()["scalars"]
    return {re.sub(r"/\d+$", "/<n>", tag.replace("beta1", "<name>")) for tag in tags}


def explained_curves():
    return {tag for row in table("curves", "curve") for tag in quoted(row[0])}


@pytest.mark.quick_sample("ppo", "sf-newton", "r-smart", "samw")
@pytest.mark.parametrize("case", [*KINDS["algorithm"], *SPECIAL_RUNS])
def test_every_logged_curve_is_explained(case):
    assert ("mean" in curves_of(case)) == (case not in ("exact", "fixed"))
    assert curves_of(case) - explained_curves() == set()


@pytest.mark.quick_sample()
def test_every_explained_curve_is_logged():
    assert (
        explained_curves().difference(*map(curves_of, [*KINDS["algorithm"], *SPECIAL_RUNS]))
        == set()
    )
