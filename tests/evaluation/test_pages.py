"""The reports of a sweep and of its runs, as a reader meets them."""

import base64
import re
from xml.etree import ElementTree

import pytest

import rlrisk
from rlrisk.evaluation.headline import headline
from rlrisk.evaluation.table import shared_name
from tests.browser import CHROMIUM, Visit, visit

in_chromium = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    grid = {"objective.bound": [0.01, 4], "seed": [0, 1]}
    done = rlrisk.sweep("machine", folder, overrides={"steps": 5000, "sweep": grid}, workers=1)
    rlrisk.evaluate(done.runs, folder / "evaluation", steps=10_000)
    return folder


def plots_in(page):
    return [base64.b64decode(data).decode() for data in re.findall(r'base64,(.*?)"', page)]


@pytest.mark.parametrize("name", ["report.html", "evaluation/report.html"])
def test_a_page_and_its_plots_name_no_outside_resource(folder, name):
    page = (folder / name).read_text(encoding="utf-8")
    assert plots_in(page)
    for text in (page, *plots_in(page)):
        links = re.findall(r"""(?:\b(?:src|srcset|href)=|url\(|@import\s)["']?(.{5})""", text)
        assert links
        assert all(link.startswith(("data:", "#")) for link in links)
        assert "<script" not in text


def test_seeds_share_a_name_and_a_colour(folder):
    page = (folder / "evaluation" / "report.html").read_text(encoding="utf-8")
    assert re.search(r">\s*objective\.bound=4\s*</", page)
    plot = plots_in(page)[0]
    assert "objective.bound=4 (2 seeds)" in ElementTree.fromstring(plot).itertext()
    assert set(re.findall(r"fill: (#\w+)", plot)) - {"#ffffff"} == {"#0072b2", "#d55e00"}


def texts_of(page, title):
    (plot,) = plots_in(re.search(f'<img alt="{title}".*?>', page)[0])
    return set(ElementTree.fromstring(plot).itertext())


@pytest.mark.quick_sample()
def test_a_limit_on_the_cvar_is_plotted_beside_the_domains_rule(tmp_path):
    objective = {"name": "cvar-constrained", "level": 0.1, "bound": 1000}
    config = {"problem": "hedging", "criterion": "episodic", "objective": objective, "steps": 1000}
    run = rlrisk.train(config | {"algorithm": {"name": "fixed", "rule": lambda _: [0.5]}}, tmp_path)
    rlrisk.evaluate(run, tmp_path / "report", steps=10_000)
    page = (tmp_path / "report" / "report.html").read_text(encoding="utf-8")
    # The tick shows that the bound is drawn as a cost, and not as a negative reward.
    wanted = {"10% CVaR of the total cost", "bound", "1000", "delta hedging"}
    assert wanted <= texts_of(page, "Mean against CVaR")
    assert "delta hedging" in texts_of(page, "Mean against variance")


def test_a_small_policy_shows_the_probabilities_that_it_mixes(tmp_path):
    run = rlrisk.train("machine", tmp_path / "best", overrides={"algorithm": "exact"})
    rlrisk.evaluate(run, tmp_path, steps=10_000)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    mixed = {f"{prob:.0%}" for prob in rlrisk.load_policy(run).probabilities("good").values()}
    assert {text for text in texts_of(page, "Policy: best") if "%" in text} == mixed
    assert "Mean against CVaR" not in page


@pytest.mark.parametrize(("base", "size"), [(50.0, "40%"), (8.0, "62")])
def test_the_headline_gives_no_percentage_of_a_mean_near_zero(base, size):
    change = 70 - base
    result = {"name": "safe", "quantity": "cost", "verdict": None, "buys_nothing": False}
    result |= {"mean": 70.0, "exact_mean": None, "baseline": "bold", "mean_change": change}
    result |= {"mean_change_interval": [1, 99], "mean_change_percent": 100 * change / base}
    assert headline([result]).endswith(f"which is {size} worse than “bold”.")


@pytest.mark.parametrize(
    ("names", "shared"),
    [
        (["seed=0,a=1", "seed=12,a=1"], "a=1"),
        (["safe/seed_0", "safe/seed_1"], "safe"),
        (["seed=0", "seed=1"], "seed=0"),
        (["monday", "tuesday"], "monday"),
        (["safe-seed3"], "safe-seed3"),
    ],
)
def test_a_group_is_named_without_its_seeds(names, shared):
    assert shared_name(names) == shared


@in_chromium
@pytest.mark.quick_sample()
@pytest.mark.parametrize("name", ["report.html", "evaluation/report.html"])
def test_a_page_loads_alone_and_fits_a_laptop(folder, name, tmp_path):
    assert visit(folder / name, tmp_path) == Visit([], [], broken_images=0, too_wide=0)


@in_chromium
@pytest.mark.quick_sample()
def test_the_browser_would_notice_each_fault(tmp_path):
    page = tmp_path / "faulty.html"
    page.write_text(f'<!doctype html><img src="lost.png"><script>lost()</script>{"w" * 999}')
    found = visit(page, tmp_path / "profile")
    assert found.requests == [(tmp_path / "lost.png").as_uri()]
    assert (len(found.complaints), found.broken_images, found.too_wide) == (2, 1, 1)
