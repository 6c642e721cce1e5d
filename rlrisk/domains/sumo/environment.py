"""The signals of a user's network in SUMO, as an environment. See docs/sumo.md."""

import math
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from gymnasium import spaces as gymnasium_spaces

from rlrisk.arrays import Floats, Ints, Stream
from rlrisk.domains.sumo.files import SumoFiles, read_files
from rlrisk.domains.sumo.lanes import Lanes
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.domains.sumo.signals import GREEN, Signal, read_signals
from rlrisk.domains.sumo.simulation import Simulation, SumoWarnings
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.spaces import Spaces, describe
from rlrisk.problems.vector_env import Environment, Stepped, VectorEnv
from rlrisk.problems.workers import WorkerVectorEnv, tell_parent

SIGNALS = ("reward", "arrived", "time_lost")
MEASURES = {"throughput": ("arrived", "steps"), "delay": ("time_lost", "arrived")}


@dataclass(frozen=True)
class Scenario:
    settings: SumoSettings
    files: SumoFiles
    signals: Sequence[Signal]
    lanes: Lanes
    spaces: Spaces
    steps: range
    """The seconds at which a step can begin."""
    endless: bool
    """Whether trajectories begin at any step, and go on from the last to the first."""
    own_programme: bool
    """Whether the signals are left alone, whatever the actions."""


def change(signal: Signal, old: int, new: int) -> dict[int, str]:
    """The states that lead from one phase to another, by the second at which each appears."""
    pairs = list(zip(signal.phases[old], signal.phases[new], strict=True))
    # A movement that only loses its right of way is warned too.
    stops = [a in GREEN and (b not in GREEN or a + b == "Gg") for a, b in pairs]
    if not any(stops):
        return {0: signal.phases[new]}
    yellow = "".join("y" if stop else a for stop, (a, _) in zip(stops, pairs, strict=True))
    cleared = signal.yellow + signal.all_red
    return {0: yellow, signal.yellow: yellow.replace("y", "r"), cleared: signal.phases[new]}


class SumoVectorEnv(VectorEnv):
    """Steps a network's signals, in one simulation, since a process can hold only one.

    A state is only the time of day: setting out from one brings new vehicles, which is what lets a
    resumed run match an unbroken one.
    """

    trips: Floats
    lost: float

    def __init__(self, scenario: Scenario, on_warning: Callable[[str], None], count: int) -> None:
        super().__init__(scenario.spaces, count, 1)
        self.scenario, self.lanes = scenario, scenario.lanes
        self.names = [signal.name for signal in scenario.signals]
        self.simulation = Simulation(scenario.files, on_warning)

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        steps, self.random = self.scenario.steps, np.random.default_rng(streams[0])
        drawn = steps[self.random.integers(len(steps))] if self.scenario.endless else steps[0]
        self._begin(drawn if states is None else int(states[0, 0]))
        self._show(rows)

    def step(self, rows: Ints, actions: Ints) -> Stepped:
        stepped = Stepped.empty(1, len(SIGNALS))
        self._advance(actions[0])
        before, self.trips = self.trips, self._trips()
        if self.scenario.settings.cost == "delay":
            lost, self.lost = self.lost, self._lost_so_far()
            cost = self.lost - lost
        else:
            cost = self.lanes.costs(self.queues, self.timers).sum()
        stepped.signals[0] = -cost, *(self.trips - before)
        if self.time not in self.scenario.steps:
            if self.scenario.endless:
                self._begin(self.scenario.steps[0])
            else:
                stepped.terminal[0] = True
        self._show(rows)
        return stepped

    def _begin(self, time: int) -> None:
        """Fill the empty network, under a rule that is the same for every policy."""
        scenario = self.scenario
        self.time = time - _warm_up(scenario.settings)
        self.simulation.load(self.time, int(self.random.integers(2**31)))
        self.showing = np.zeros(len(self.names), np.int64)
        self.queues = np.zeros(len(self.lanes.names))
        self.last_green = np.full(len(self.lanes.links), self.time)
        with self.simulation.running() as sumo:
            for signal in () if scenario.own_programme else scenario.signals:
                sumo.trafficlight.setRedYellowGreenState(signal.name, signal.phases[0])
        while self.time < time:
            self._advance(self.lanes.neediest(self.queues, self.timers))
        self.trips = self._trips()
        self.lost = self._lost_so_far() if scenario.settings.cost == "delay" else 0.0

    @property
    def timers(self) -> Floats:
        return (self.time - self.last_green) / self.scenario.settings.interval

    def _advance(self, phases: Ints) -> None:
        """Simulate one interval, in stretches over which no light changes."""
        interval, began = self.scenario.settings.interval, self.time
        due: dict[int, list[tuple[str, str]]] = {0: []}
        if self.scenario.own_programme:
            due = {second: [] for second in range(interval)}
        else:
            for number in np.flatnonzero(phases != self.showing).tolist():
                signal = self.scenario.signals[number]
                for second, state in change(signal, self.showing[number], phases[number]).items():
                    due.setdefault(second, []).append((signal.name, state))
            self.showing[:] = phases
        with self.simulation.running() as sumo:
            for start, stop in pairwise([*sorted(due), interval]):
                for name, state in due[start]:
                    sumo.trafficlight.setRedYellowGreenState(name, state)
                self.time = began + stop
                self.simulation.step(self.time)
                states = "".join(map(sumo.trafficlight.getRedYellowGreenState, self.names))
                self.last_green[self.lanes.green(states)] = self.time
            # These direct calls cost less than subscriptions, which SUMO renews at each stretch.
            self.queues[:] = list(map(sumo.lane.getLastStepHaltingNumber, self.lanes.names))

    def _trips(self) -> Floats:
        """Count the trips that have ended since loading, and the seconds that they lost."""
        with self.simulation.running() as sumo:
            keys = (f"device.tripinfo.{key}" for key in ("count", "timeLoss", "departDelay"))
            count, *means = (float(sumo.simulation.getParameter("", key)) for key in keys)
        return np.array([count, count * sum(means)])

    def _lost_so_far(self) -> float:
        """The seconds lost by trips that have ended, are under way, or are waiting to set out."""
        with self.simulation.running() as sumo:
            on_road, waiting = sumo.vehicle.getIDList(), sumo.simulation.getPendingVehicles()
            late = sum(map(sumo.vehicle.getDepartDelay, (*on_road, *waiting)))
            return self.trips[1] + late + sum(map(sumo.vehicle.getTimeLoss, on_road))

    def _show(self, rows: Ints) -> None:
        with self.simulation.running() as sumo:
            vehicles = np.array(list(map(sumo.lane.getLastStepVehicleNumber, self.lanes.names)))
        features = self.lanes.features(self.queues, vehicles, self.timers, self.showing)
        self.observations[rows], self.states[rows] = features.ravel(), self.time


def _copies(scenario: Scenario, on_warning: Callable[[str], None], count: int) -> VectorEnv:
    """Several simulations need a worker each, which sends SUMO's warnings back to the run."""
    if scenario.settings.copies == 1:
        return SumoVectorEnv(scenario, on_warning, 1)
    return WorkerVectorEnv(
        partial(_in_worker, scenario),
        scenario.spaces,
        count,
        workers=count,
        on_message=on_warning,
        cure="Set problem.copies to 1",
    )


def _in_worker(scenario: Scenario, count: int) -> VectorEnv:
    # Each worker would repeat what libsumo prints as it is imported.
    with redirect_stdout(None), suppress(ImportError):
        import libsumo  # noqa: F401
    return SumoVectorEnv(scenario, tell_parent, count)


def _warm_up(settings: SumoSettings) -> int:
    """The warm-up in seconds, rounded up to whole intervals."""
    return -(-settings.warm_up // settings.interval) * settings.interval


def _window(settings: SumoSettings, files: SumoFiles) -> tuple[int, int]:
    """The seconds to simulate. Traffic must cover them, to within a warm-up at either end."""
    (first, last), cfg, slack = files.demand.period, files.cfg, _warm_up(settings)
    begin, end = settings.begin, settings.end
    # A .sumocfg often runs on long after the last departure, to let the network empty.
    if begin is None:
        stated = settings.sumocfg and cfg.begin >= first - slack
        begin = math.ceil(cfg.begin) if stated else first
    if end is None:
        end = math.floor(cfg.end) if cfg.end is not None and cfg.end <= last + slack else last
    if begin < first - slack or end > last + slack:
        raise RlriskError(
            f"{_departures(files)}, so the routes do not cover {begin:,} to {end:,}. "
            "Move problem.begin and problem.end inside that time, or extend the routes."
        )
    return begin, end


def _departures(files: SumoFiles) -> str:
    first, last = files.demand.period
    names = files.names("routes", "additional")
    return f"{names}: vehicles set out from second {first:,} to {last:,}"


def _steps(settings: SumoSettings, files: SumoFiles, fewest: int) -> range:
    begin, end = _window(settings, files)
    steps = range(begin + _warm_up(settings), end - settings.interval + 1, settings.interval)
    if len(steps) < fewest:
        raise RlriskError(
            f"{_departures(files)}. After the warm-up, {begin:,} to {end:,} holds {len(steps):,} "
            f"steps of {settings.interval} s, and the routes run out before step {fewest:,}. "
            f"Extend them, or lower problem.warm_up{' or criterion.horizon' * (fewest > 1)}."
        )
    return steps


def _check_interval(signals: Sequence[Signal], interval: int) -> None:
    slowest = max(signals, key=lambda signal: signal.yellow + signal.all_red)
    if (needed := slowest.yellow + slowest.all_red) >= interval:
        raise RlriskError(
            f"Signal '{slowest.name}' takes {needed} s of yellow and red to change, which leaves "
            f"no green in problem.interval, {interval} s. Raise it to about {needed + 5}."
        )


def _description(settings: SumoSettings, files: SumoFiles, signals: Sequence[Signal]) -> str:
    begin, end = _window(settings, files)
    phases = sum(len(signal.phases) for signal in signals)
    return (
        f"{len(signals):,} signalled junction{'s' * (len(signals) > 1)} with {phases:,} green "
        f"phases, and {files.demand.departures(begin, end):,} vehicles "
        f"from second {begin:,} to {end:,}"
    )


def build_environment(
    settings: SumoSettings, criterion: Criterion, trained: bool, own_programme: bool
) -> Environment:
    """Read and check the files, whose traffic must last for the criterion's stages.

    For a policy that is already `trained`, SUMO is not needed until it is stepped.
    """
    files = read_files(settings)
    (network,) = files.cfg.files["network"]
    # Up to format 2 a NEMA phase was an action by itself, and a saved policy must keep its actions.
    pair_nema = settings.stored_format is None or settings.stored_format > 2
    signals = read_signals(network, files.cfg.files["additional"], pair_nema)
    _check_interval(signals, settings.interval)
    steps = _steps(settings, files, criterion.stages)
    lanes = Lanes(signals, settings)
    on_warning = SumoWarnings()
    if not trained:
        # With every route read at once, a faulty one stops the run before it begins.
        trial = Simulation(files, on_warning)
        trial.load(steps[0] - _warm_up(settings), 0, "--route-steps", "0")
        trial.close()
    spaces = describe(
        gymnasium_spaces.Box(0, np.inf, lanes.shape),
        gymnasium_spaces.MultiDiscrete([len(signal.phases) for signal in signals]),
        str(network),
    )
    endless = criterion.cut_has_future
    scenario = Scenario(settings, files, signals, lanes, spaces, steps, endless, own_programme)
    return Environment(
        source="sumo",
        spaces=spaces,
        copies=lambda count, _: _copies(scenario, on_warning, count),
        count=settings.copies,
        signals=SIGNALS,
        state_size=int(settings.copies == 1),
        can_end=criterion.must_end,
        sign=-1,
        measures=MEASURES,
        description=_description(settings, files, signals),
    )
