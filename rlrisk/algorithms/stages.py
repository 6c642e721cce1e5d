"""The plan of a run: which objective is climbed, from where, for what share of the steps.

Variance has local minima, and the policies within a limit can form separate islands, so one
climb is not enough. A survey looks along the frontier, its best finds race in two rounds of
trials, and the winner is refined. docs/methods.md has the whole plan.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

from rlrisk.algorithms.candidates import FINAL_AIM, SURELY, Candidate, Found, Judge, trusted
from rlrisk.algorithms.corners import Corners
from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective, closeness_to

FINALS, RECHECKS, EDGES, BISECTIONS = 3, 10, 3, 6
CORNERS_A_WEIGHT, MOST_CORNERS, MOST_WEIGHTS_FOR_CORNERS = 5, 150, 64
BASES = 16
# Scouts aim from this far above the best mean down to the worst, as a share of that range.
HIGHEST_AIM = 0.25
LEAST_TIGHTENING, MOST_TIGHTENING = 0.03, 0.15
# Leaving a corner that lies just outside the limit can take many times its multiplier.
URGENCY = 2.0
# So a multiplier that a climb hands on is kept within this many times the going price.
MOST_PRICES = 3.0
# A network makes too few updates for a multiplier to grow from nothing.
FIRST_PRICE = 0.2


class Start(NamedTuple):
    objective: Objective
    theta: Floats | None = None
    """None goes on from where the last stage stopped."""
    multipliers: Sequence[float] = ()


@dataclass(frozen=True)
class Stage:
    name: str
    share: float
    updates: int
    """With 0, the starting policy is only measured."""
    progress: tuple[float, float]
    """The part of the schedules that it runs through."""
    start: Callable[[Found], Start]
    warm_up: int = 0
    """Updates over which the actor's step grows from 0, while the critic catches up with a jump."""
    rough: bool = False
    urgency: float = 1.0
    """Scales the multipliers' step."""


@dataclass(frozen=True)
class Planner:
    objective: Objective
    initial: Floats
    spread: float
    between_weight: float
    corners: Corners | None
    search: Callable[[Found], Floats] | None
    """The best policy that a pooled critic can see, if there is one."""
    scouts: int
    trials: int
    of_return: bool
    """Only the variance of a return has ridges between corners that scouts cannot cross."""
    network: bool
    """Whether a network faces risk. It takes much of a run to learn the task at all."""
    caution: float
    """Scales how far inside the limit the last two stages aim. With 0 there is no such aim."""

    def stages(self) -> list[Stage]:
        if self.trials:
            refine = Stage("refine", 0.42, 220, (0.6, 1.0), self._winner, warm_up=10)
            return [*self._search(), refine, *self._tighten()]
        climb = Stage("climb", 0.5, 600, (0.0, 1.0), lambda _: Start(self.objective))
        if self.network:
            return [*self._two_climbs(), *self._tighten()]
        if not self.caution:
            return [climb]
        return [replace(climb, progress=(0.1, 0.6)), *self.extension()]

    def _two_climbs(self) -> list[Stage]:
        """Failing at once has little risk, which can hold a beginner there, so the first climb
        sets out from the neutral policy. That can be a trap too, so the second may start afresh.
        """

        def second(found: Found) -> Start:
            solved = self.objective.limits and not self._judge.is_stuck(found[-1])
            afresh = Start(self.objective, self.initial, found[-1].multipliers)
            return Start(self.objective) if solved else afresh

        def better(found: Found) -> Start:
            best = min(found[:0:-1], key=self._judge.shortfall)
            aim = self._inside(found, 1)
            return Start(aim) if best is found[-1] else Start(aim, best.theta, best.multipliers)

        first = Start(self.objective, None, [FIRST_PRICE] * len(self.objective.limits))
        return [
            Stage("neutral", 0.15, 150, (0.0, 0.2), lambda _: self._extreme(1)),
            Stage("climb", 0.2, 200, (0.2, 0.5), lambda _: first),
            Stage("climb", 0.25, 200, (0.3, 0.6), second),
            Stage("refine", 0.25, 100, (0.6, 1.0), better),
        ]

    def extension(self) -> list[Stage]:
        """What follows a climb, and what a finished run does with more steps."""
        refine = Stage("refine", 0.3, 150, (0.6, 1.0), lambda found: Start(self._inside(found, 1)))
        return [refine, *self._tighten()]

    def _tighten(self) -> list[Stage]:
        tighten = Stage("tighten", 0.09, 70, (0.6, 0.9), self._safer, urgency=URGENCY)
        return [tighten] if self.caution else []

    def _search(self) -> list[Stage]:
        stages = [Stage("neutral", 0.03, 50, (0.0, 0.3), lambda _: self._extreme(1))]
        if self.scouts:
            stages += self._survey()
            heats = [partial(self._trial, n, len(stages)) for n in range(self.trials)]
            stages += [Stage("trial", 0.16 / self.trials, 55, (0.4, 0.65), h, 12) for h in heats]
        else:
            heats = [partial(self._afresh, n) for n in range(self.trials)]
            stages += [Stage("trial", 0.8 / self.trials, 250, (0.15, 0.55), h) for h in heats]
        finals = [partial(self._final, n, len(stages)) for n in range(FINALS)]
        return stages + [
            Stage("trial", 0.06, 60, (0.5, 0.75), final, 10, urgency=URGENCY) for final in finals
        ]

    def _survey(self) -> list[Stage]:
        stages = [Stage("survey", 0.01, 20, (0.0, 0.1), lambda _: self._extreme(-1))]
        for number in range(self.scouts):
            for start in (partial(self._aimed, number), self._released):
                stages.append(Stage("survey", 0.08 / self.scouts, 18, (0.0, 0.2), start))
        if self.of_return and self.corners and self.initial.size <= MOST_WEIGHTS_FOR_CORNERS:
            for number in range(min(CORNERS_A_WEIGHT * self.initial.size, MOST_CORNERS)):
                stages.append(
                    _measurement(0.08 / MOST_CORNERS, partial(self._corner, number), rough=True)
                )
            rechecks = [partial(self._recheck, n, len(stages) + 1) for n in range(RECHECKS)]
            stages += [_measurement(0.04 / RECHECKS, recheck) for recheck in rechecks]
            entrants = len(stages) + 1
            if self.objective.limits:
                for edge, step in product(range(EDGES), range(BISECTIONS)):
                    stages.append(_measurement(0.004, partial(self._bisect, edge, step, entrants)))
        return stages

    @property
    def _judge(self) -> Judge:
        return Judge(self.objective)

    def _extreme(self, sign: int) -> Start:
        return Start(Objective(lambda mean, *_: sign * mean / self.spread), self.initial)

    def _aimed(self, number: int, found: Found) -> Start:
        # Levels crowd towards the best mean, where an island is worth most.
        depth = (1 + HIGHEST_AIM) * (number / self.scouts) ** 1.3 - HIGHEST_AIM
        level = found[0].mean + depth * (found[1].mean - found[0].mean)
        return Start(closeness_to(level, self.spread, self.between_weight), self.initial)

    def _released(self, _: Found) -> Start:
        """Freed from its level, a scout sinks to the nearest island's centre."""
        if self.objective.limits:
            return Start(Objective(lambda _, variance, *__: -variance / self.spread**2))
        return Start(self.objective)

    def _corner(self, number: int, found: Found) -> Start:
        """An unmeasured corner beside the best policy within the limit or, in turn, one outside."""
        corners = self.corners
        assert corners
        measured = {corners.key(each.theta) for each in found if not each.trusted}
        bases = self._judge.promising(found)[number % 2 :]
        nearby = (corner for base in bases[:BASES] for corner in corners.around(base.theta))
        unmeasured = (corner for corner in nearby if corners.key(corner) not in measured)
        return Start(self.objective, next(unmeasured, self.initial))

    def _recheck(self, number: int, entrants: int, found: Found) -> Start:
        """The best of many rough measurements are partly the luckiest, so they are repeated."""
        rough = [each for each in found[:entrants] if not each.trusted] or found
        order = self._judge.promising(rough)[1:] if number % 2 else self._judge.ranked(rough)
        return Start(self.objective, (order or rough)[number // 2 % len(order or rough)].theta)

    def _bisect(self, edge: int, step: int, entrants: int, found: Found) -> Start:
        """Towards the limit, on the line from the best safe policy to a bolder one.

        A climb along that line gathers speed, and can shoot over the ridge of variance on it.
        """
        assert self.corners
        if self.search:
            # The critic needs no rollouts of its own to bisect, so they go to the best policy.
            best = self.corners.softened(self._judge.ranked(found)[0].theta)
            return Start(self.objective, self.search(found) if step == BISECTIONS - 1 else best)
        starts = self._distinct(self._judge.promising(trusted(found[:entrants]), SURELY), found)
        safe, bold = starts[0], starts[min(1 + edge, len(starts) - 1)]
        share = 0.5
        for number, measured in enumerate(found[len(found) - step :]):
            share += 0.5 ** (number + 2) * (-1 if self._judge.excess(measured) > 0 else 1)
        return Start(self.objective, self.corners.mixed(safe.theta, bold.theta, share))

    def _afresh(self, number: int, found: Found) -> Start:
        """Without a survey, trials set out from the neutral policy and the first one in turn."""
        theta = self.initial if number % 2 else found[0].theta
        return Start(self.objective, theta, [0.05] * len(self.objective.limits))

    def _distinct(self, starts: Found, found: Found) -> Found:
        width = abs(found[0].mean - found[1].mean) if self.scouts else self.spread
        return self._judge.distinct(starts, width)

    def _trial(self, number: int, entrants: int, found: Found) -> Start:
        """The best that may be within the limit, the best that surely is, then bolder ones."""
        measured = trusted(found[:entrants])
        hopeful, *bolder = self._judge.promising(measured, errors=-0.5)
        sure, *_ = self._judge.ranked(measured, 1.5)
        starts = self._distinct([hopeful, *bolder], found)
        if sure is not hopeful:
            starts.insert(1, sure)
        return self._from(starts[number % len(starts)], measured)

    def _final(self, number: int, entrants: int, found: Found) -> Start:
        """Aimed inside the limit, so that one that cannot get there shows it."""
        start = self._trial(number, entrants, found)
        return start._replace(objective=start.objective.moved(-FINAL_AIM))

    def _winner(self, found: Found) -> Start:
        winner = self._judge.winner(found[-FINALS:], trusted(found))
        return self._from(winner, trusted(found))

    def _from(self, candidate: Candidate, found: Found) -> Start:
        price = self._judge.price(candidate, found)
        theta = self.corners.softened(candidate.theta) if self.corners else candidate.theta
        multipliers = candidate.multipliers
        if len(multipliers) == 1:
            multipliers = [min(max(multipliers[0], price), MOST_PRICES * price)]
        elif not any(multipliers):
            multipliers = [price / len(multipliers) for _ in multipliers]
        return Start(self._held(self.objective, candidate), theta, multipliers)

    def _held(self, objective: Objective, start: Candidate) -> Objective:
        """A climb from within the limit must not slide over a ridge, and out of it for good."""
        if self.corners and not self._judge.is_stuck(start):
            return objective.centred(start.mean, self.between_weight)
        return objective

    def _safer(self, found: Found) -> Start:
        """A refinement that slid over a ridge is stuck there, so this goes back behind it."""
        refined, safe = found[-1], self._judge.ranked(trusted(found), SURELY)[0]
        if self._judge.is_stuck(refined) and self._judge.excess(safe) < 0:
            return self._from(safe, trusted(found))._replace(multipliers=refined.multipliers)
        return Start(self._held(self._inside(found, 9, LEAST_TIGHTENING), refined))

    def _inside(self, found: Found, errors: float, least: float = 0.0) -> Objective:
        """The objective with its limits drawn in by some of the last stage's standard errors."""
        if not (self.objective.limits and self.caution):
            return self.objective
        margin = min(max(errors * self.caution * found[-1].noise, least), MOST_TIGHTENING)
        return self.objective.moved(-margin)


def _measurement(share: float, start: Callable[[Found], Start], rough: bool = False) -> Stage:
    return Stage("survey", share, 0, (1.0, 1.0), start, rough=rough)
