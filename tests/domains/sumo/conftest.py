"""A small road network, and configs on it."""

import subprocess
from pathlib import Path

import pytest

# A main road runs w, a, b, e. Side roads join it: n at a, and m and s at b. Lane wa forks.
PLACES = {"w": (0, 0), "a": (1, 0), "b": (2, 0), "e": (3, 0), "n": (1, 1), "m": (2, 1)}
PLACES |= {"s": (2, -1), "x": (1, -1)}
TURNS = {"a": ["wa ab", "wa ax", "na ax"], "b": ["ab be", "mb be", "sb be"]}
PROGRAMMES = {
    "a": "GGr:30 yyr:3 rgG:20 ryy:3 rrr:2",
    "b": "Grr:30 yrr:4 rGr:10 ryr:4 rrG:10 rry:4",
}
FLOWS = "".join(
    f'<flow id="{road}" from="{road}" to="be" end="3000" probability="{rate}"/>'
    for road, rate in (("wa", 0.08), ("sb", 0.02))
)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    import sumo

    folder = tmp_path_factory.mktemp("network")
    kinds = dict.fromkeys(TURNS, ' type="traffic_light"')
    turns = [(tl, n, *turn.split()) for tl in TURNS for n, turn in enumerate(TURNS[tl])]
    links = [
        f'<connection from="{a}" to="{b}" fromLane="0" toLane="0" tl="{tl}" linkIndex="{n}"/>'
        for tl, n, a, b in turns
    ]
    parts = {
        "nodes": [
            f'<node id="{name}" x="{80 * x}" y="{80 * y}"{kinds.get(name, "")}/>'
            for name, (x, y) in PLACES.items()
        ],
        "edges": [
            f'<edge id="{e}" from="{e[0]}" to="{e[1]}" priority="{1 + (e in "wabe")}"/>'
            for e in sorted({edge for turn in turns for edge in turn[2:]})
        ],
        "connections": links,
        "tlLogics": [
            f'<tlLogic id="{tl}" type="static" programID="0">'
            + "".join(f'<phase state="{p[:3]}" duration="{p[4:]}"/>' for p in phases.split())
            + "</tlLogic>"
            for tl, phases in PROGRAMMES.items()
        ]
        + links,
    }
    for tag, lines in parts.items():
        (folder / tag).write_text(f"<{tag}>{''.join(lines)}</{tag}>")
    options = [
        "-X",
        "never",
        "-o",
        "net.xml",
        "-n=nodes",
        "-e=edges",
        "-x=connections",
        "-i=tlLogics",
    ]
    subprocess.run([Path(sumo.SUMO_HOME, "bin", "netconvert"), *options], cwd=folder, check=True)
    return folder / "net.xml"


@pytest.fixture
def config(network, tmp_path):
    def make(vehicles=FLOWS, criterion="average", **keys):
        # SUMO itself would read this name as two.
        routes = tmp_path / "morning, évening.rou.xml"
        routes.write_text(f"<routes>{vehicles}</routes>")
        problem = {"name": "sumo", "network": str(network), "routes": str(routes), "warm_up": 0}
        return {"problem": problem | keys, "criterion": criterion}

    return make


@pytest.fixture(autouse=True)
def short_evaluations(monkeypatch):
    monkeypatch.setattr("rlrisk.evaluation.assessment.FEWEST_SLOW_STEPS", 4)
    monkeypatch.setattr("rlrisk.rollouts.measuring.BATCHES", 4)
