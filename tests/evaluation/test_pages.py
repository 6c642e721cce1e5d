"""The reports of a sweep and of its runs, as a reader meets them."""

import base64
import re
from xml.etree import ElementTree

import pytest

import rlrisk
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
