"""The signalled lanes: their cost (Prashanth and Ghavamzadeh, equation 71) and features.

A lane's movements can turn red at different times, so each has its own timer and an equal share
of the lane. Where they all change together, that is the paper's one timer a lane.
"""

from collections.abc import Sequence

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.domains.sumo.signals import GREEN, Signal
from rlrisk.errors import RlriskError, suggestion

FEATURES = 7
MAIN_QUEUE, SIDE_QUEUE, YIELDING_QUEUE, MAIN_TIMER, SIDE_TIMER, MOVING, SHOWING = range(FEATURES)
# A change of phase costs time, so the first policy leans towards traffic that is already moving.
FIRST_THETA = (2.0, 2.0, 1.0, 1.0, 1.0, 3.0, 3.0)
_IS_GREEN = np.isin(np.arange(256), list(GREEN.encode()))


def _on_main_roads(signals: Sequence[Signal], named: list[str] | None) -> Bools:
    if named is None:
        tops = [max(movement.priority for movement in each.movements) for each in signals]
        pairs = zip(signals, tops, strict=True)
        return np.array([m.priority == top for each, top in pairs for m in each.movements])
    roads = [movement.road for each in signals for movement in each.movements]
    for name in named:
        if name not in roads:
            raise RlriskError(
                f"problem.main_roads: no edge '{name}' leads to a signal. "
                + suggestion(name, dict.fromkeys(roads))
            )
    return np.isin(roads, named)


class Lanes:
    """The cost and the features of the signalled lanes.

    Queues and vehicles have an entry for each of `names`, and timers one a movement.
    """

    def __init__(self, signals: Sequence[Signal], settings: SumoSettings) -> None:
        self.shape = (len(signals), max(len(each.phases) for each in signals), FEATURES)
        movements = [(n, m) for n, each in enumerate(signals) for m in each.movements]
        names, self.lane = np.unique([m.lane for _, m in movements], return_inverse=True)
        self.names: list[str] = names.tolist()
        self.share = 1 / np.bincount(self.lane)[self.lane]
        firsts = np.cumsum([0, *(len(each.phases[0]) for each in signals)])
        self.links = np.array([firsts[n] + m.link for n, m in movements])
        main = _on_main_roads(signals, settings.main_roads)
        self.weights = self.share * np.where(main, settings.main_weight, settings.side_weight)
        self.queue_weight, self.timer_weight = settings.queue_weight, settings.timer_weight

        # One entry for each movement that each phase lets go.
        slots, self.served, yields = np.array(
            [
                (n * self.shape[1] + slot, number, state[movement.link] == "g")
                for number, (n, movement) in enumerate(movements)
                for slot, state in enumerate(signals[n].phases)
                if state[movement.link] in GREEN
            ],
            dtype=np.int64,
        ).T
        self.slots, main = slots, main[self.served]
        queue = np.where(yields, YIELDING_QUEUE, np.where(main, MAIN_QUEUE, SIDE_QUEUE))
        timer = np.where(main, MAIN_TIMER, SIDE_TIMER)
        self.places = (slots * FEATURES + [queue, timer, np.full_like(queue, MOVING)]).ravel()

    def green(self, states: str) -> Bools:
        """Whether each movement has green, from all the signals' states laid end to end."""
        return _IS_GREEN[np.frombuffer(states.encode(), np.uint8)[self.links]]

    def costs(self, queues: Floats, timers: Floats) -> Floats:
        """Each movement's part of the cost."""
        return self.weights * (self.queue_weight * queues[self.lane] + self.timer_weight * timers)

    def neediest(self, queues: Floats, timers: Floats) -> Ints:
        """At each signal, the phase whose movements cost most."""
        costs = self.costs(queues, timers)[self.served]
        signals, slots, _ = self.shape
        return np.bincount(self.slots, costs, signals * slots).reshape(signals, slots).argmax(1)

    def features(self, queues: Floats, vehicles: Floats, timers: Floats, showing: Ints) -> Floats:
        """Compute the policy's features, as [signal, phase, feature]."""
        amounts = self.share * [queues[self.lane], timers, (vehicles - queues)[self.lane]]
        sums = np.bincount(self.places, amounts[:, self.served].ravel(), np.prod(self.shape))
        features = sums.reshape(self.shape).astype(np.float64, copy=False)
        features[np.arange(len(showing)), showing, SHOWING] = 1.0
        return features
