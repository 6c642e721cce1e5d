import gzip
import os
import shutil
import subprocess
import sys
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import torch

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.domains.sumo.domain import SumoDomain, environment_of
from rlrisk.domains.sumo.environment import change
from rlrisk.domains.sumo.files import read_files
from rlrisk.domains.sumo.lanes import MAIN_QUEUE, MOVING, SHOWING, YIELDING_QUEUE
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.domains.sumo.signals import Signal, read_signals
from rlrisk.errors import RlriskError, RlriskWarning
from rlrisk.evaluation.table import terminal_table
from rlrisk.runs.setup import set_up
from tests.helpers import train_until_interrupted

if not os.environ.get("CI"):
    pytest.importorskip("libsumo", exc_type=ImportError)

import libsumo
import sumo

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
ROW = np.zeros(1, np.int64)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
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


def cars(*trips):
    """Each is a second and a route. A last one, far later, keeps the routes from running out."""
    return "".join(
        f'<vehicle id="{n}" depart="{second}"><route edges="{edges}"/></vehicle>'
        for n, (second, edges) in enumerate([*trips, (900, "na ax")])
    )


def begun(config, seed=0, **options):
    copies = environment_of(load_config(config), False, **options).copies(1, ())
    copies.reset(ROW, np.array([seed], np.uint64))
    return copies


def costs(copies, *actions):
    return [-copies.step(ROW, np.array([action])).signals[0, 0] for action in actions]


def theta(run):
    return torch.load(Path(run, "checkpoint.pt"))["policy"]["theta"]


def test_each_signal_has_its_own_phases_and_times(network):
    found = [signal[:4] for signal in read_signals(network)]
    assert found == [("a", ["GGr", "rgG"], 3, 2), ("b", ["Grr", "rGr", "rrG"], 4, 0)]


def test_cost_and_features_are_those_worked_by_hand(config):
    vehicles = cars((0, "na ax"), (3, "na ax"), (6, "sb be"), (38, "wa ab be"), (42, "wa ab be"))
    copies = begun(config(vehicles, "episodic"))
    # After 3 steps, three side lanes have been red for 3, and three cars wait on them.
    assert costs(copies, *[(0, 0)] * 3)[-1] == pytest.approx(0.5 * 0.4 * (3 + 9))
    assert copies.observations.reshape(2, 3, 7).tolist() == [
        [[0, 0, 0, 0, 0, 0, 1], [0, 2, 0, 0, 3, 0, 0], [0] * 7],
        [[0, 0, 0, 0, 0, 0, 1], [0, 0, 0, 0, 3, 0, 0], [0, 1, 0, 0, 3, 0, 0]],
    ]
    assert copies.masks.tolist() == [[True, True, False, True, True, True]]
    costs(copies, (1, 2))
    assert copies.observations.reshape(2, 3, 7)[0, 0, MOVING] == 1
    # Two cars wait on wa, half of which has been red for 4 steps, as has ab; mb for 7.
    wanted = 0.5 * (0.6 * (2 + 4 / 2 + 4) + 0.4 * 7)
    assert costs(copies, *[(1, 2)] * 3)[-1] == pytest.approx(wanted)
    features = copies.observations.reshape(2, 3, 7)
    assert features[0, :2][:, [MAIN_QUEUE, YIELDING_QUEUE]].tolist() == [[2, 0], [0, 1]]
    assert features[..., SHOWING].tolist() == [[0, 1, 0], [0, 0, 1]]


def test_the_weights_and_main_roads_can_be_set(config):
    weights = {"main_weight": 7, "side_weight": 1, "queue_weight": 100, "timer_weight": 2}
    copies = begun(config(cars((0, "sb be")), "episodic", main_roads=["sb"], **weights))
    assert costs(copies, *[(0, 0)] * 3)[-1] == pytest.approx(7 * (100 + 2 * 3) + 2 * 2 * 3)


def test_sumo_shows_yellow_then_all_red_before_a_new_green(config, monkeypatch):
    copies, shown, step = begun(config(criterion="episodic")), [], libsumo.simulation.step

    def watched(until):
        while libsumo.simulation.getTime() < until:
            step()
            shown.append(tuple(map(libsumo.trafficlight.getRedYellowGreenState, "ab")))

    monkeypatch.setattr(libsumo.simulation, "step", watched)
    costs(copies, (1, 2), (1, 2))
    at_a, at_b = map(list, zip(*shown, strict=True))
    assert at_a == ["yyr"] * 3 + ["rrr"] * 2 + ["rgG"] * 15
    assert at_b == ["yrr"] * 4 + ["rrG"] * 16


def test_a_movement_that_stays_green_is_not_stopped():
    signal = Signal("a", ["GGr", "GrG", "GGG"], 3, 0, [])
    assert change(signal, 0, 1) == {0: "Gyr", 3: "GrG"}
    assert change(signal, 0, 2) == {0: "GGG"}


def test_the_own_programme_is_costed_in_the_same_way(config):
    copies = begun(config(cars((0, "wa ab be")), "episodic"), own_programme=True)
    # At 40 s, ab and half of wa were last green 10 s ago, and sb has never been.
    assert costs(copies, *[(1, 1)] * 4)[-1] == pytest.approx(0.5 * (0.6 * 1.5 + 0.4 * 4))


def test_a_trip_is_counted_once_with_the_time_that_it_lost(config):
    copies = begun(config(cars((0, "na ax")), "episodic"))
    steps = [copies.step(ROW, np.array([(n >= 6, 0)], int)).signals[0] for n in range(12)]
    _, arrived, lost = np.sum(steps, 0)
    # Its light turns green at 65 s, and it would have got there in about 5.
    assert arrived == 1 and 55 < lost < 70


def test_an_episode_ends_with_the_routes_and_a_chain_goes_round(config):
    copies = begun(config(criterion="episodic", end=50, warm_up=15))
    assert [copies.step(ROW, np.zeros((1, 2), int)).terminal[0] for _ in range(3)] == [0, 0, 1]
    copies, times = begun(config(end=50, warm_up=15)), []
    for _ in range(6):
        assert not copies.step(ROW, np.zeros((1, 2), int)).terminal[0]
        times.append(copies.states[0, 0])
    assert sorted(times) == [20, 20, 30, 30, 40, 40]


def test_a_seed_fixes_the_traffic_and_simulations_take_turns(config):
    actions = [(0, 0), (1, 2), (0, 1)] * 5
    copies = [begun(config(criterion="episodic")) for _ in range(2)]
    with pytest.raises(RlriskError, match="Another run"):
        costs(copies[0], (0, 0))
    found = []
    for number, seed in ((0, 1), (1, 2), (1, 1)):
        copies[number].reset(ROW, np.array([seed], np.uint64))
        found.append(costs(copies[number], *actions))
    assert found[0] == found[2] != found[1]


@pytest.mark.parametrize(
    ("vehicles", "period"),
    [
        (
            '<trip depart="7:00:00"/><trip depart="triggered"/><trip depart="1:0:0:1"/>',
            (25200, 86401),
        ),
        ('<interval begin="5" end="50"><flow period="2"/></interval>', (5, 50)),
        ('<flow begin="10" number="20" period="exp(0.5)"/>', (10, 50)),
        ('<flow number="5" vehsPerHour="360"/><vType id="car"/>', (0, 50)),
        ('<flow begin="10" probability="0.1"/>', (10, 86410)),
    ],
)
def test_the_period_is_read_from_the_routes(network, tmp_path, vehicles, period):
    text = f"<routes>{vehicles}</routes>"
    for data in (text.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(text.encode())):
        (tmp_path / "routes").write_bytes(data)
        settings = SumoSettings(network=str(network), routes=str(tmp_path / "routes"))
        assert read_files(settings).demand.period == period


def departures(copies, steps):
    """The second at which each vehicle entered, with the main road green."""
    found = {}
    for _ in range(steps):
        costs(copies, (0, 0))
        vehicles = libsumo.vehicle.getIDList()
        found |= {name: libsumo.vehicle.getDeparture(name) for name in vehicles}
    return found


MAIN = 'from="wa" to="be"'
LATE_STARTS = {
    "number": (f'<flow id="f" {MAIN} end="3600" number="400"/>', 33),
    "begin": (f'<flow id="f" {MAIN} begin="begin" end="3600" number="400"/>', 33),
    "interval": (f'<interval end="3600"><flow id="f" {MAIN} number="400"/></interval>', 33),
    "day": (f'<flow id="f" {MAIN} number="8640"/>', 30),
    "over": (f'<flow id="f" {MAIN} period="5" number="100"/>', 0),
    "random": (f'<flow id="f" {MAIN} begin="0" probability="0.2" number="100"/>', 0),
    "poisson": (f'<flow id="f" {MAIN} period="exp(0.2)" number="100"/>', 0),
    "trip": (f'<trip id="t" {MAIN} depart="begin"/>', 0),
}


@pytest.mark.parametrize("name", LATE_STARTS)
def test_traffic_keeps_its_times_wherever_a_trajectory_begins(config, name):
    traffic, wanted = LATE_STARTS[name]
    last = f'<trip id="last" {MAIN} depart="3600"/>'
    copies = begun(config(traffic + last, "episodic", begin=3200))
    assert len(departures(copies, 30)) == wanted


def test_routes_in_any_order_lose_no_vehicle(config):
    vehicles = (
        f'<trip id="c" {MAIN} depart="600"/>'
        f'<flow id="f" {MAIN} begin="300" end="500" period="100"/>'
        '<vType id="van"/><route id="r" edges="wa ab be"/>'
        '<vehicle id="b" type="van" route="r" depart="0:04:10"/>'
        f'<trip id="d" {MAIN} depart="700"/><trip id="a" {MAIN} depart="0"/>'
    )
    found = departures(begun(config(vehicles, "episodic")), 65)
    assert found == {"a": 0, "b": 250, "f.0": 300, "f.1": 400, "c": 600}


def test_sumos_warnings_reach_the_user_once_for_each_kind(config, capfd):
    copies = begun(config(cars((0, "na ax"), (5, "na ax")), "episodic"))
    with pytest.warns(RlriskWarning, match="SUMO says: Teleporting vehicle '0'") as caught:
        costs(copies, *[(0, 0)] * 70)
    assert libsumo.simulation.getParameter("", "stats.teleports.total") == "2"
    assert len(caught) == 1
    assert capfd.readouterr() == ("", "")


def test_warnings_come_back_from_copies_in_other_processes(config, capfd):
    settings = load_config(config(cars((0, "na ax")), "episodic", copies=2))
    copies, rows = environment_of(settings, False).copies(2, ()), np.arange(2)
    copies.reset(rows, rows.astype(np.uint64))
    with pytest.warns(RlriskWarning, match="SUMO says: Teleporting vehicle '0'") as caught:
        for _ in range(35):
            copies.step(rows, np.zeros((2, 2), int))
    assert len(caught) == 1
    assert capfd.readouterr() == ("", "")


def nema_network(folder, *options):
    grid = "--grid --grid.number=1 --grid.attach-length=100 -L=2 --tls.set=A0 -o=nema.xml"
    command = [Path(sumo.SUMO_HOME, "bin", "netgenerate"), "--tls.default-type=NEMA"]
    subprocess.run([*command, *grid.split(), *options], cwd=folder, check=True)
    return folder / "nema.xml"


NEMA_FLOWS = "".join(
    f'<flow id="{a}{b}" from="{a}0A0" to="A0{b}0" end="3000" probability="0.03"/>'
    for a, b in permutations(("left", "right", "top", "bottom"), 2)
)


@pytest.mark.parametrize(("options", "pairs"), [((), 2), (("--turn-lanes=1",), 8)])
def test_nema_phases_are_the_pairs_that_sumos_controller_shows(config, tmp_path, options, pairs):
    network = nema_network(tmp_path, *options)
    (signal,) = read_signals(network)
    assert (len(signal.phases), signal.yellow, signal.all_red) == (pairs, 3, 2)
    copies = begun(config(NEMA_FLOWS, "episodic", network=str(network)), own_programme=True)
    shown = set()
    for second in range(1, 3000):
        copies.simulation.step(second)
        shown.add(libsumo.trafficlight.getRedYellowGreenState("A0"))
    assert set(signal.phases) <= shown


def test_a_released_run_on_a_nema_signal_keeps_its_actions(config, tmp_path):
    settings = load_config(config(NEMA_FLOWS, network=str(nema_network(tmp_path))))
    assert environment_of(settings, trained=True).spaces.existing.size == 2
    settings.problem.read_as_stored(2)
    with pytest.warns(RlriskWarning, match="each NEMA phase of signal 'A0' shown alone"):
        assert environment_of(settings, trained=True).spaces.existing.size == 4


@pytest.fixture
def scenario(network, tmp_path):
    """Makes the config of a .sumocfg whose files lie in several folders."""

    def make(options="", additional=""):
        folder = tmp_path / "town"
        (folder / "more files").mkdir(parents=True, exist_ok=True)
        files = {
            "town.net.xml.gz": network.read_text(),
            "cars.xml": f'<routes><flow id="car" type="van" {MAIN} number="3"/></routes>',
            "more files/trips.xml.gz": '<routes><include href="early.xml"/></routes>',
            "more files/early.xml": f'<routes><trip id="early" {MAIN} depart="120"/></routes>',
            "types.xml": '<add><vType id="van" length="7"/>'
            f'<trip id="bus" {MAIN} depart="150"/></add>',
            "signals.xml": f"""<additional>
                <tlLogic id="b" programID="new" type="static"><phase state="Grr" duration="9"/>
                <phase state="yrr" duration="2"/><phase state="rGg" duration="9"/>
                <phase state="ryy" duration="2"/></tlLogic>
                <tlLogic id="a" programID="0" offset="5"/>
                <inductionLoop id="loop" lane="wa_0" pos="9" file="{tmp_path}/output.xml"/>
                <edgeData id="edges" file="{tmp_path}/output.xml"/>{additional}</additional>""",
            "town.sumocfg": f"""<configuration><input><net-file value="town.net.xml.gz"/>
                <route-files value="cars.xml, more%20files/trips.xml.gz"/>
                <a v="types.xml,signals.xml"/></input>
                <time><begin value="0:01:40"/><end value="400"/></time>
                <summary-output value="{tmp_path}/output.xml"/><time-to-teleport value="-1"/>
                <gui-settings-file value="absent.xml"/>{options}</configuration>""",
        }
        for name, text in files.items():
            data = text.encode()
            (folder / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        problem = {"name": "sumo", "sumocfg": str(folder / "town.sumocfg"), "warm_up": 0}
        return {"problem": problem, "criterion": "episodic"}

    return make


def assert_is_the_town(config):
    environment = environment_of(load_config(config), trained=True)
    wanted = "2 signalled junctions with 4 green phases, and 5 vehicles from second 100 to 400"
    assert environment.description == wanted
    copies = begun(config)
    assert copies.scenario.signals[1][:4] == ("b", ["Grr", "rGg"], 2, 0)
    found = departures(copies, 29)
    assert found == {"car.0": 100, "early": 120, "bus": 150, "car.1": 200, "car.2": 300}
    assert libsumo.vehicletype.getLength("van") == 7
    assert libsumo.inductionloop.getIDList() == ("loop",)
    assert libsumo.simulation.getOption("time-to-teleport") == "-1"


@pytest.mark.filterwarnings("ignore:.*training stopped")
def test_a_sumocfg_is_read_whole_and_its_run_stands_alone(scenario, tmp_path):
    settings = scenario() | {"algorithm": {"name": "actor-critic", "batch": 30}, "steps": 60}
    assert_is_the_town(settings)
    rlrisk.train(settings, tmp_path / "run")
    rlrisk.train(settings | {"steps": 120}, tmp_path / "run", resume=True)
    with pytest.raises(RlriskError, match="changed settings"):
        rlrisk.train(settings | scenario('<scale value="2"/>'), tmp_path / "run", resume=True)
    assert not (tmp_path / "output.xml").exists()

    shutil.rmtree(tmp_path / "town")
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    assert_is_the_town(moved / "config.yaml")
    run = rlrisk.train(moved / "config.yaml", moved, overrides={"steps": 180}, resume=True)
    assert run.summary["steps"] > 120


def test_keys_outrank_the_sumocfg(scenario, config):
    settings = scenario()
    settings["problem"] |= {"routes": config(cars((110, "na ax")))["problem"]["routes"], "end": 130}
    assert departures(begun(settings), 2) == {"0": 110}


def test_an_option_that_is_not_applied_is_named(scenario):
    with pytest.warns(RlriskWarning, match="does not apply load-state"):
        begun(scenario('<load-state value="state.xml"/>'))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"options": '<route-files value="absent.xml"/>'}, "absent.xml: no such route file"),
        ({"options": '<end value="late"/>'}, "town.sumocfg, <end>: .*late"),
        ({"options": '<step-length value="0.3"/>'}, "whole seconds"),
        ({"options": '<scale value="much"/>'}, "SUMO cannot run .*scale"),
        ({"additional": '<include href="signals.xml"/>'}, "signals.xml includes itself"),
        ({"additional": '<wautJunction wautID="w" junctionID="a"/>'}, "by time of day"),
        ({"additional": '<rerouter id="r" edges="wa" file="r.xml"/>'}, "rerouter 'r'"),
        ({"additional": '<busStop id="s" lane="zz_0"/>'}, "SUMO cannot run .*signals.xml.*zz_0"),
    ],
)
def test_a_bad_sumocfg_is_refused_quietly(scenario, capfd, parts, message):
    with pytest.raises(RlriskError, match=message):
        begun(scenario(**parts))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"network": "absent.xml"}, "absent.xml: no such network file"),
        ({"vehicles": "<flow"}, r"rou.xml cannot be read as XML: .* line 1"),
        ({"routes": None}, "'problem.routes' is missing"),
        ({"vehicles": ""}, "has no <vehicle>"),
        ({"vehicles": '<trip id="t" depart="soon"/>'}, "trip 't': .*soon"),
        ({"vehicles": '<include href="more.xml"/>'}, "more.xml: no such route file"),
        ({"vehicles": cars((0, "na ax"), (800, "zz"))}, "SUMO cannot run .*morning.* edge 'zz'"),
        ({"end": 3001}, "routes do not cover 0 to 3,001"),
        ({"criterion": {"name": "finite-horizon", "horizon": 301}}, "run out before step 301"),
        ({"interval": 5}, "Signal 'a' takes 5 s"),
        ({"main_roads": ["waa"]}, "Did you mean 'wa'"),
    ],
)
def test_bad_input_is_refused_quietly_before_a_run_begins(config, tmp_path, capfd, keys, message):
    with pytest.raises(RlriskError, match=message):
        rlrisk.train(config(**keys), tmp_path / "run")
    assert not (tmp_path / "run").exists()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tlLogic", "other", "no traffic signal"),
        ('state="rgG"', 'state="rg"', "tlLogic 'a': each phase"),
        ("net", "routes", "holds <routes>"),
        ('<junction id="w"', '<junction id="v"', "SUMO cannot run .*edited.xml.*'w'"),
    ],
)
def test_a_bad_network_is_refused_quietly(config, network, tmp_path, capfd, old, new, message):
    (tmp_path / "edited.xml").write_text(network.read_text().replace(old, new))
    with pytest.raises(RlriskError, match=message):
        begun(config(network=str(tmp_path / "edited.xml")))
    assert capfd.readouterr() == ("", "")


def test_a_fault_that_sumo_meets_midway_is_named(config, capfd):
    copies = begun(config(cars((0, "na ax"), (15, "na be")), "episodic"))
    with pytest.raises(RlriskError, match=r"SUMO cannot run .* no valid route"):
        costs(copies, (0, 0), (0, 0))
    assert capfd.readouterr() == ("", "")


def test_without_the_extra_the_error_gives_the_cure(config, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsumo", None)
    with pytest.raises(RlriskError, match=r"pip install .*\[sumo\]"):
        begun(config())


def test_a_run_learns_and_is_reported_beside_the_own_programme(config, network, tmp_path):
    settings = config(warm_up=20) | {"algorithm": {"name": "actor-critic", "batch": 128}}
    run = rlrisk.train(settings | {"steps": 1400, "policy": {"initial": 0}}, tmp_path / "run")
    (result,) = rlrisk.evaluate(run, steps=1000)
    untrained = set_up(load_config(settings)).sampler
    uniform = untrained.totals(np.zeros((1, 7)), ROW, 2, np.full(100, 0.01)).outcomes.values
    assert result["mean_interval"][1] < min(result["programme_mean_interval"][0], *-uniform[0])
    assert "(own programme)" in terminal_table([result], SumoDomain(SumoSettings()))

    # The user's own simulation is neither disturbed by a saved policy nor replaced by a run.
    libsumo.start(["sumo", "-X", "never", "-n", str(network), "-b", "77"])
    try:
        features = np.random.default_rng(0).random((2, 3, 7))
        odds = np.exp(features @ theta(run).numpy()) * [[1, 1, 0], [1, 1, 1]]
        for found, each in zip(rlrisk.load_policy(run).probabilities(features), odds, strict=True):
            assert list(found.values()) == pytest.approx(each[each > 0] / each.sum(), rel=1e-4)
        with pytest.raises(RlriskError, match="simulation of its own"):
            rlrisk.evaluate(run)
        assert libsumo.simulation.getTime() == 77
    finally:
        libsumo.close()


def test_a_stopped_run_resumes_to_the_same_weights(config, tmp_path):
    settings = config() | {"algorithm": {"name": "actor-critic", "batch": 30}, "steps": 130}
    settings["checkpoint_every"] = 1
    whole = rlrisk.train(settings, tmp_path / "whole")
    train_until_interrupted(settings, tmp_path / "run", 50)
    assert not torch.equal(theta(whole), theta(tmp_path / "run"))
    rlrisk.train(tmp_path / "run" / "config.yaml", tmp_path / "run", resume=True)
    assert torch.equal(theta(whole), theta(tmp_path / "run"))


VARIANTS = {
    "mlp": {"policy": "mlp", "algorithm": {"name": "ppo", "batch": 40}},
    "copies": {"problem.copies": 2},
    "spsa": {"algorithm": {"name": "spsa", "length": 20}},
    "discounted": {"criterion": {"name": "discounted", "gamma": 0.5}},
    "episodic": {"criterion": "episodic", "problem.end": 100},
    "horizon": {"criterion": {"name": "finite-horizon", "horizon": 8}},
    "limits": {"objective": {"name": "cvar-constrained", "bound": 9}, "constraints.time_lost": 50},
}


@pytest.mark.quick_sample("mlp")
@pytest.mark.parametrize("name", VARIANTS)
def test_other_settings_train_export_and_report(config, tmp_path, name):
    settings = config() | {"algorithm": {"name": "actor-critic", "batch": 40}, "steps": 100}
    run = rlrisk.train(settings, tmp_path / "run", overrides=VARIANTS[name])
    features = np.random.default_rng(0).random((2, 3, 7))
    probs = rlrisk.load_policy(run).probabilities(features, 1)
    assert [list(each) for each in probs] == [[0, 1], [0, 1, 2]]
    assert run.summary["quantity"] == "cost" and run.summary["mean"] > 0
    if name != "mlp":
        program = torch.export.load(rlrisk.export(run)).module()
        exported = program(torch.tensor(features.reshape(1, -1)).float())[0, 1]
        assert exported.tolist() == pytest.approx(list(probs[1].values()), abs=1e-5)
        rlrisk.evaluate(run, tmp_path / "report", steps=40)
        assert "(own programme)" in (tmp_path / "report" / "report.html").read_text()
