"""Trained signals against the network's own programme, on a 2 × 2 grid in SUMO."""

import argparse
import subprocess
import tempfile
from itertools import pairwise
from pathlib import Path

import sumo

import rlrisk
from rlrisk.evaluation.table import terminal_table, with_interval

BLOCK = 120
# Vehicles a second at each entry.
MAIN_RATE, SIDE_RATE = 0.2, 0.01
BOUND_SHARE = 0.8


def write_grid(folder: Path, programme: str = "static") -> dict[str, str]:
    """Single lanes, driven straight through. The horizontal roads are the main ones."""
    roads = [[(x, y) for x in range(4)] for y in (1, 2)]
    roads += [[(y, x) for x, y in road] for road in roads]
    roads += [road[::-1] for road in roads]
    nodes, edges, turns, flows = {}, [], [], []
    for number, road in enumerate(roads):
        main, names = road[0][1] == road[1][1], [f"r{number}.{n}" for n in range(3)]
        for x, y in road:
            kind = "traffic_light" if 0 < x < 3 and 0 < y < 3 else "dead_end"
            nodes[x, y] = f'<node id="{x}{y}" x="{BLOCK * x}" y="{BLOCK * y}" type="{kind}"/>'
        for name, (x, y), (u, v) in zip(names, road, road[1:], strict=False):
            edges.append(f'<edge id="{name}" from="{x}{y}" to="{u}{v}" priority="{1 + main}"/>')
        turns += [f'<connection from="{a}" to="{b}"/>' for a, b in pairwise(names)]
        flows.append(
            f'<flow id="f{number}" begin="0" end="86400" departSpeed="max" '
            f'probability="{MAIN_RATE if main else SIDE_RATE}">'
            f'<route edges="{" ".join(names)}"/></flow>'
        )
    parts = {"nodes": nodes.values(), "edges": edges, "connections": turns, "routes": flows}
    for tag, lines in parts.items():
        (folder / f"{tag}.xml").write_text("\n".join([f"<{tag}>", *lines, f"</{tag}>"]))
    network = folder / f"{programme}.net.xml"
    command = [
        *(Path(sumo.SUMO_HOME, "bin", "netconvert"), "-X", "never", "-o", network),
        *("-n", "nodes.xml", "-e", "edges.xml", "-x", "connections.xml", "--no-turnarounds"),
        *("--tls.default-type", programme),
    ]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return {"name": "sumo", "network": str(network), "routes": str(folder / "routes.xml")}
