"""Routes, networks and .sumocfg files, good and bad."""

import gzip
import shutil
import sys

import pytest

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.domains.sumo.domain import environment_of
from rlrisk.domains.sumo.files import read_files
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.errors import RlriskError, RlriskWarning
from tests.domains.sumo.driving import MAIN, begun, cars, costs, departures, libsumo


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
