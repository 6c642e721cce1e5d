"""Phases, features and costs, and what SUMO shows."""

import subprocess
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

from rlrisk.config.loading import load_config
from rlrisk.domains.sumo.domain import environment_of
from rlrisk.domains.sumo.environment import change
from rlrisk.domains.sumo.lanes import MAIN_QUEUE, MOVING, SHOWING, YIELDING_QUEUE
from rlrisk.domains.sumo.signals import Signal, read_signals
from rlrisk.errors import RlriskError, RlriskWarning
from tests.domains.sumo.driving import ROW, begun, cars, costs, libsumo, sumo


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


def test_delay_is_paid_as_it_arises_and_adds_up_to_that_of_the_trips(config):
    # More cars than the side road holds, so that some wait to enter.
    vehicles = cars(*[(0, "na ax")] * 20)
    copies = begun(config(vehicles, "episodic", cost="delay"))
    red = [copies.step(ROW, np.array([(0, 0)])).signals[0] for _ in range(8)]
    green = [copies.step(ROW, np.array([(1, 0)])).signals[0] for _ in range(12)]
    assert -red[-1][0] == pytest.approx(20 * 10, rel=0.02) and red[-1][2] == 0
    reward, arrived, lost = np.sum(red + green, 0)
    assert arrived == 20 and -reward == pytest.approx(lost, rel=1e-3)
