"""The plan of a run that pools no samples: what is optimised, from where, for how many steps.

Variance has local minima, and the policies within a limit can form separate regions, so one
optimisation run is not enough. Several race in two rounds of trials, and the winner is refined.
docs/methods.md has the whole plan.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective
from rlrisk.search.candidates import FINAL_AIM, SURELY, Candidate, Candidates, Judge, trusted

FINALS = 3
LEAST_TIGHTENING, MOST_TIGHTENING = 0.03, 0.15
# Leaving a deterministic policy just outside the limit can take many times its multiplier.
URGENCY = 2.0
# So a multiplier that an optimisation run hands on is kept within this many times the going price.
MOST_PRICES = 3.0
# A network makes too few updates for a multiplier to grow from nothing.
FIRST_PRICE = 0.2


class Start(NamedTuple):
    objective: Objective
    theta: Floats | None = None
    """None goes on from where the last phase stopped."""
    multipliers: Sequence[float] = ()


@dataclass(frozen=True)
class Phase:
    name: str
    share: float
    updates: int
    progress: tuple[float, float]
    """The part of the schedules that it runs through."""
    start: Callable[[Candidates], Start]
    warm_up: int = 0
    """Updates over which the actor's step grows from 0, while the critic catches up with a jump."""
    urgency: float = 1.0
    """Scales the multipliers' step."""


@dataclass(frozen=True)
class Planner:
    objective: Objective
    initial: Floats
    std: float
    trials: int
    network: bool
    """Whether a network faces risk. It takes much of a run to learn the task at all."""
    caution: float
    """Scales how far inside the limit the last two phases aim. With 0 there is no such aim."""

    def phases(self) -> list[Phase]:
        if self.trials:
            refine = Phase("refine", 0.42, 220, (0.6, 1.0), self._winner, warm_up=10)
            return [*self._search(), refine, *self._tighten()]
        run = Phase("learn", 0.5, 600, (0.0, 1.0), lambda _: Start(self.objective))
        if self.network:
            return [*self._two_runs(), *self._tighten()]
        if not self.caution:
            return [run]
        return [replace(run, progress=(0.1, 0.6)), *self.extension()]

    def _two_runs(self) -> list[Phase]:
        """Plan a network's runs. Failing at once has little risk and traps a beginner, so the first
        sets out from the neutral policy. That can be a trap too, so the second may start afresh.
        """

        def second(candidates: Candidates) -> Start:
            solved = self.objective.constraints and not self._judge.is_stuck(candidates[-1])
            afresh = Start(self.objective, self.initial, candidates[-1].multipliers)
            return Start(self.objective) if solved else afresh

        def better(candidates: Candidates) -> Start:
            best = min(candidates[:0:-1], key=self._judge.shortfall)
            aim = self._inside(candidates, 1)
            return (
                Start(aim) if best is candidates[-1] else Start(aim, best.theta, best.multipliers)
            )

        first = Start(self.objective, None, [FIRST_PRICE] * len(self.objective.constraints))
        return [
            Phase("neutral", 0.15, 150, (0.0, 0.2), lambda _: self._neutral()),
            Phase("learn", 0.2, 200, (0.2, 0.5), lambda _: first),
            Phase("learn", 0.25, 200, (0.3, 0.6), second),
            Phase("refine", 0.25, 100, (0.6, 1.0), better),
        ]

    def extension(self) -> list[Phase]:
        """What follows an optimisation run, and what a finished run does with more steps."""
        refine = Phase(
            "refine", 0.3, 150, (0.6, 1.0), lambda candidates: Start(self._inside(candidates, 1))
        )
        return [refine, *self._tighten()]

    def _tighten(self) -> list[Phase]:
        tighten = Phase("tighten", 0.09, 70, (0.6, 0.9), self._safer, urgency=URGENCY)
        return [tighten] if self.caution else []

    def _search(self) -> list[Phase]:
        phases = [Phase("neutral", 0.03, 50, (0.0, 0.3), lambda _: self._neutral())]
        trials = [partial(self._afresh, n) for n in range(self.trials)]
        phases += [Phase("trial", 0.8 / self.trials, 250, (0.15, 0.55), t) for t in trials]
        finals = [partial(self._final, n, len(phases)) for n in range(FINALS)]
        return phases + [
            Phase("trial", 0.06, 60, (0.5, 0.75), final, 10, urgency=URGENCY) for final in finals
        ]

    @property
    def _judge(self) -> Judge:
        return Judge(self.objective)

    def _neutral(self) -> Start:
        return Start(Objective(lambda mean, *_: mean / self.std), self.initial)

    def _afresh(self, number: int, candidates: Candidates) -> Start:
        """Trials set out from the neutral policy and the first one in turn."""
        theta = self.initial if number % 2 else candidates[0].theta
        return Start(self.objective, theta, [0.05] * len(self.objective.constraints))

    def _trial(self, number: int, entrants: int, candidates: Candidates) -> Start:
        """The best that may be within the limit, the best that surely is, then bolder ones."""
        measured = trusted(candidates[:entrants])
        hopeful, *bolder = self._judge.promising(measured, errors=-0.5)
        sure, *_ = self._judge.ranked(measured, 1.5)
        starts = self._judge.distinct([hopeful, *bolder], self.std)
        if sure is not hopeful:
            starts.insert(1, sure)
        return self._from(starts[number % len(starts)], measured)

    def _final(self, number: int, entrants: int, candidates: Candidates) -> Start:
        """Aimed inside the limit, so that one that cannot get there shows it."""
        start = self._trial(number, entrants, candidates)
        return start._replace(objective=start.objective.moved(-FINAL_AIM))

    def _winner(self, candidates: Candidates) -> Start:
        winner = self._judge.winner(candidates[-FINALS:], trusted(candidates))
        return self._from(winner, trusted(candidates))

    def _from(self, candidate: Candidate, candidates: Candidates) -> Start:
        price = self._judge.price(candidate, candidates)
        multipliers = candidate.multipliers
        if len(multipliers) == 1:
            multipliers = [min(max(multipliers[0], price), MOST_PRICES * price)]
        elif not any(multipliers):
            multipliers = [price / len(multipliers) for _ in multipliers]
        return Start(self.objective, candidate.theta, multipliers)

    def _safer(self, candidates: Candidates) -> Start:
        """A refinement that slid over a ridge is stuck there, so this goes back behind it."""
        refined, safe = candidates[-1], self._judge.ranked(trusted(candidates), SURELY)[0]
        if self._judge.is_stuck(refined) and self._judge.violation(safe) < 0:
            return self._from(safe, trusted(candidates))._replace(multipliers=refined.multipliers)
        return Start(self._inside(candidates, 9, LEAST_TIGHTENING))

    def _inside(self, candidates: Candidates, errors: float, least: float = 0.0) -> Objective:
        """The objective with its limits drawn in by some of the last phase's standard errors."""
        if not (self.objective.constraints and self.caution):
            return self.objective
        margin = min(max(errors * self.caution * candidates[-1].noise, least), MOST_TIGHTENING)
        return self.objective.moved(-margin)
