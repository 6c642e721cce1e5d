"""The default settings in SUMO, against the fixed-time programme of a generated network."""

import argparse
import subprocess
import tempfile
from itertools import pairwise
from pathlib import Path

import sumo

import rlrisk
from rlrisk.domains.sumo.domain import SumoDomain
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.evaluation.table import terminal_table, with_interval

BLOCK = 100
# Each road's nodes, then its vehicles a second in a quiet half hour and in a busy one.
MAIN_ROAD = ([(0, 1), (1, 1), (2, 1), (3, 1)], (0.01, 0.17))
SIDE_ROADS = [([(x, 0), (x, 1), (x, 2)], (0.005, 0.1)) for x in (1, 2)]
HALF_HOUR = 1800
BOUND_SHARE = 0.9


def write_network(folder: Path) -> dict[str, str]:
    """A main road crosses two side roads. All are two-way, and driven straight through."""
    roads = [(road[::way], rates) for road, rates in (MAIN_ROAD, *SIDE_ROADS) for way in (1, -1)]
    nodes, edges, turns, routes = {}, [], [], []
    flows: list[list[str]] = [[], []]
    for number, (road, rates) in enumerate(roads):
        names, priority = [f"road{number}.{n}" for n in range(len(road) - 1)], 1 + (number < 2)
        for x, y in road:
            kind = "traffic_light" if (x, y) in road[1:-1] else "dead_end"
            nodes[x, y] = f'<node id="{x}{y}" x="{BLOCK * x}" y="{BLOCK * y}" type="{kind}"/>'
        for name, ((x, y), (u, v)) in zip(names, pairwise(road), strict=True):
            edges.append(f'<edge id="{name}" from="{x}{y}" to="{u}{v}" priority="{priority}"/>')
        turns += [f'<connection from="{a}" to="{b}"/>' for a, b in pairwise(names)]
        routes.append(f'<route id="r{number}" edges="{" ".join(names)}"/>')
        for half, rate in enumerate(rates):
            flows[half].append(
                f'<flow id="f{number}.{half}" route="r{number}" probability="{rate}" '
                f'begin="{half * HALF_HOUR}" end="{(half + 1) * HALF_HOUR}" departSpeed="max"/>'
            )
    routes += flows[0] + flows[1]
    parts = {"nodes": nodes.values(), "edges": edges, "connections": turns, "routes": routes}
    for tag, lines in parts.items():
        (folder / f"{tag}.xml").write_text("\n".join([f"<{tag}>", *lines, f"</{tag}>"]))
    command = [
        *(str(Path(sumo.SUMO_HOME, "bin", "netconvert")), "-X", "never", "--no-turnarounds"),
        *("-n", "nodes.xml", "-e", "edges.xml", "-x", "connections.xml", "-o", "net.xml"),
    ]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return {"network": str(folder / "net.xml"), "routes": str(folder / "routes.xml")}


def study(folder: Path, seed: int) -> None:
    problem = {"name": "sumo"} | write_network(folder)
    config = {"problem": problem, "criterion": "average", "seed": seed}
    neutral = rlrisk.train(config, folder / "neutral")
    bound = float(f"{BOUND_SHARE * neutral.summary['variance']:.2g}")
    objective = {"name": "variance-constrained", "bound": bound}
    limited = rlrisk.train(config | {"objective": objective}, folder / "limited")
    results = rlrisk.evaluate([neutral, limited], steps=20_000, seed=seed)
    print(terminal_table(results, SumoDomain(SumoSettings())))
    for key in ("mean_change", "variance_change"):
        print(f"{key}: {with_interval(results[1][key], results[1][f'{key}_interval'])}")


def learners(folder: Path, seed: int, sumocfg: Path | None, steps: int) -> None:
    """`ppo` and `sac` on the cost `delay`, at equal steps."""
    files = {"sumocfg": str(sumocfg)} if sumocfg else write_network(folder)
    problem = {"name": "sumo", "cost": "delay"} | files
    config = {"problem": problem, "criterion": "average", "seed": seed, "steps": steps}
    runs = [rlrisk.train(config | {"algorithm": name}, folder / name) for name in ("ppo", "sac")]
    results = rlrisk.evaluate(runs, steps=5000, seed=seed)
    for result in results:
        print(f"{result['algorithm']}: delay {result['delay']:.1f} s")
    print(f"own programme: delay {results[0]['programme_delay']:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=101)
    parser.add_argument("--out", type=Path, help="a new folder, to keep the network and the runs")
    parser.add_argument("--learners", action="store_true", help="set sac beside ppo instead")
    parser.add_argument("--sumocfg", type=Path, help="with --learners, another network")
    parser.add_argument("--steps", type=int, default=30_000, help="with --learners")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.out or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        if arguments.learners:
            learners(folder, arguments.seed, arguments.sumocfg, arguments.steps)
        else:
            study(folder, arguments.seed)


if __name__ == "__main__":
    main()
