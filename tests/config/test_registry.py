import subprocess
import sys
from typing import Literal, get_args

import pytest

from rlrisk import RlriskError
from rlrisk.config.loading import load_config
from rlrisk.settings.registry import KINDS, Kinds
from rlrisk.settings.sections import ProblemSection
from tests.helpers import ROOT


class Reservoir(ProblemSection):
    default_algorithm = "sf"
    name: Literal["reservoir"] = "reservoir"
    depth: int = 3

    def defaults(self, traits):
        return {"steps": 100 * self.depth}


def modules_after(code):
    script = f"import sys, rlrisk.cli\n{code}\nprint(*sys.modules)"
    return subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()


@pytest.mark.parametrize("section", KINDS)
def test_every_name_leads_to_settings_that_accept_it(section):
    for name, kind in KINDS[section].items():
        assert name in get_args(kind.model_fields["name"].annotation)


def test_a_config_imports_only_the_kinds_that_it_names():
    loaded = modules_after(
        "from rlrisk.config.loading import load_config\n"
        "load_config({'problem': 'parking', 'criterion': 'episodic'})"
    )
    inside = ("rlrisk.domains.", "rlrisk.papers.")
    assert {name.split(".")[2] for name in loaded if name.startswith(inside)} == {"parking"}


def test_no_settings_import_torch_or_numba():
    loaded = modules_after(
        "from rlrisk.settings.registry import KINDS\n[dict(kinds) for kinds in KINDS.values()]"
    )
    assert "rlrisk.domains.sumo.settings" in loaded
    assert not {"torch", "numba"} & set(loaded)


def test_help_does_not_wait_for_the_settings():
    assert not {"pydantic", "yaml"} & set(modules_after(""))


def test_a_registered_problem_is_checked_and_gives_defaults(monkeypatch):
    monkeypatch.setitem(KINDS, "problem", Kinds("", {}))
    KINDS["problem"].register({"reservoir": f"{__name__}:Reservoir"})
    given = {"problem": {"name": "reservoir", "depth": "7"}, "criterion": "average"}
    config = load_config(given)
    assert (config.steps, config.algorithm.name) == (700, "sf")
    assert config.model_dump()["problem"] == {"name": "reservoir", "depth": 7}
    with pytest.raises(RlriskError, match=r"'problem\.dept'\. Did you mean 'depth'"):
        load_config(given, {"problem.dept": 1})


def test_a_name_cannot_be_taken_over():
    with pytest.raises(ValueError, match="'tabular' is already registered"):
        KINDS["problem"].register({"tabular": f"{__name__}:Reservoir"})
