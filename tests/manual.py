"""The manual's pages, and a reader who types in what they show."""

import re
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import yaml

import rlrisk
from rlrisk.cli import main
from rlrisk.config import loading
from rlrisk.config.loading import load_config
from rlrisk.sweeps import sweeping
from tests.helpers import ROOT

PAGES = {file.stem: file for file in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
COMMAND = re.compile(r"rlrisk |python -m rlrisk |python (train|evaluate)\.py ")
# They install, serve or take minutes. Make's targets and the benchmarks are checked to exist.
NOT_RUN = ("pip ", "source ", "make ", "tensorboard ", "dask ", "python -m benchmarks.")
# For a YAML block that shows only some keys.
REST_OF_CONFIG = {"problem": "maintenance", "criterion": {"name": "finite-horizon", "horizon": 3}}


def page(name):
    return PAGES[name].read_text(encoding="utf-8")


def table(name, first_title):
    """The rows of every table on the page whose header begins so, as lists of cells."""
    bodies = re.findall(rf"^\| {first_title} \|.*\n.*\n((?:\|.*\n)+)", page(name), re.M)
    return [[c.strip() for c in row.split("|")[1:-1]] for row in "".join(bodies).splitlines()]


def quoted(text):
    return re.findall(r"`([^`\n]+)`", text)


class Block(NamedTuple):
    lead_in: str
    language: str
    text: str


def blocks(name):
    text = page(name)
    return [Block(text[: m.start()].rstrip(), *m.groups()) for m in FENCED.finditer(text)]


class Reader:
    """Works in `folder` as in a clone, in this process, with at most `steps` a run."""

    def __init__(self, folder, monkeypatch, capsys, steps):
        self.capsys, self.names = capsys, {}
        for shipped in ("configs", "examples"):
            shutil.copytree(ROOT / shipped, folder / shipped)
        shutil.copy(ROOT / "configs" / "portfolio.csv", folder / "prices.csv")
        monkeypatch.chdir(folder)

        def shortened(*given, real=loading.read_config):
            data = (config := real(*given)).data
            data["steps"] = min(float(data.get("steps") or steps), steps)
            for key, values in (data.get("sweep") or {}).items():
                data["sweep"][key] = values[:2] if isinstance(values, list) else values
            return config

        for module in (loading, sweeping):
            monkeypatch.setattr(module, "read_config", shortened)
        monkeypatch.setattr(sweeping, "cores", lambda: 1)
        # A page's scheduler is not ours to call; the sweeps' test starts its own.
        monkeypatch.setattr(sweeping, "run_on_cluster", lambda to, _: sweeping.run_locally(to, 1))

    def follow(self, block):
        if saved := re.search(r"Save\s+this\s+as\s+`(\S+)`:$", block.lead_in):
            Path(saved[1]).write_text(block.text, encoding="utf-8")
        elif block.lead_in.endswith("prints:"):
            printed = self.capsys.readouterr().out.splitlines()
            assert [line for line in block.text.splitlines() if line not in printed] == []
        elif block.language == "sh":
            for line in block.text.replace("\\\n", " ").splitlines():
                self._type(line)
        elif block.language == "python":
            exec(block.text, self.names)
        elif block.language == "yaml":
            self._try_config(block.text)
        else:
            assert block.language in ("csv", "text"), "give the block a language that is known here"

    def _type(self, line):
        if start := COMMAND.match(line):
            words = shlex.split(line[start.end() :], comments=True)
            assert main([*filter(None, start.groups()), *words]) == 0, line
        else:
            assert line.startswith(NOT_RUN), f"tests/manual.py cannot run: {line}"

    def _try_config(self, text):
        given = yaml.safe_load(text)
        if given.keys() >= REST_OF_CONFIG.keys():
            Path("shown.yaml").write_text(text, encoding="utf-8")
            rlrisk.train("shown.yaml")
        else:
            load_config(REST_OF_CONFIG | given)
