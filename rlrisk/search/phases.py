"""The plan of a run: which objective is optimised, from where, for what share of the steps.

Variance has local minima, and the policies within a limit can form separate regions, so one
optimisation run is not enough. A survey looks along the frontier, its best race in two rounds of
trials, and the winner is refined. docs/methods.md has the whole plan.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective, closeness_to
from rlrisk.search.candidates import FINAL_AIM, SURELY, Candidate, Candidates, Judge, trusted
from rlrisk.search.deterministic import DeterministicPolicies

FINALS, RECHECKS, EDGES, BISECTIONS = 3, 10, 3, 6
NEIGHBOURS_A_PARAMETER, MOST_NEIGHBOURS, MOST_PARAMETERS_FOR_NEIGHBOURS = 5, 150, 64
BASES = 16
# Survey runs aim from this far above the best mean down to the worst, as a share of that range.
HIGHEST_AIM = 0.25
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
    """With 0, the starting policy is only measured."""
    progress: tuple[float, float]
    """The part of the schedules that it runs through."""
    start: Callable[[Candidates], Start]
    warm_up: int = 0
    """Updates over which the actor's step grows from 0, while the critic catches up with a jump."""
    rough: bool = False
    urgency: float = 1.0
    """Scales the multipliers' step."""


@dataclass(frozen=True)
class Planner:
    objective: Objective
    initial: Floats
    std: float
    between_weight: float
    deterministic: DeterministicPolicies | None
    search: Callable[[Candidates], Floats] | None
    """The best policy that a pooled critic can see, if there is one."""
    scouts: int
    trials: int
    of_return: bool
    """Only the variance of a return has maxima between vertices that a gradient cannot cross."""
    network: bool
    """Whether a network faces risk. It takes much of a run to learn the task at all."""
    caution: float
    """Scales how far inside the limit the last two phases aim. With 0 there is no such aim."""

    def phases(self) -> list[Phase]:
        if self.trials:
            refine = Phase("refine", 0.42, 220, (0.6, 1.0), self._winner, warm_up=10)
            return [*self._search(), refine, *self._tighten()]
        run = Phase("climb", 0.5, 600, (0.0, 1.0), lambda _: Start(self.objective))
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
            Phase("neutral", 0.15, 150, (0.0, 0.2), lambda _: self._extreme(1)),
            Phase("climb", 0.2, 200, (0.2, 0.5), lambda _: first),
            Phase("climb", 0.25, 200, (0.3, 0.6), second),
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
        phases = [Phase("neutral", 0.03, 50, (0.0, 0.3), lambda _: self._extreme(1))]
        if self.scouts:
            phases += self._survey()
            heats = [partial(self._trial, n, len(phases)) for n in range(self.trials)]
            phases += [Phase("trial", 0.16 / self.trials, 55, (0.4, 0.65), h, 12) for h in heats]
        else:
            heats = [partial(self._afresh, n) for n in range(self.trials)]
            phases += [Phase("trial", 0.8 / self.trials, 250, (0.15, 0.55), h) for h in heats]
        finals = [partial(self._final, n, len(phases)) for n in range(FINALS)]
        return phases + [
            Phase("trial", 0.06, 60, (0.5, 0.75), final, 10, urgency=URGENCY) for final in finals
        ]

    def _survey(self) -> list[Phase]:
        phases = [Phase("survey", 0.01, 20, (0.0, 0.1), lambda _: self._extreme(-1))]
        for number in range(self.scouts):
            for start in (partial(self._aimed, number), self._released):
                phases.append(Phase("survey", 0.08 / self.scouts, 18, (0.0, 0.2), start))
        if (
            self.of_return
            and self.deterministic
            and self.initial.size <= MOST_PARAMETERS_FOR_NEIGHBOURS
        ):
            for number in range(min(NEIGHBOURS_A_PARAMETER * self.initial.size, MOST_NEIGHBOURS)):
                phases.append(
                    _measurement(
                        0.08 / MOST_NEIGHBOURS, partial(self._neighbour, number), rough=True
                    )
                )
            rechecks = [partial(self._recheck, n, len(phases) + 1) for n in range(RECHECKS)]
            phases += [_measurement(0.04 / RECHECKS, recheck) for recheck in rechecks]
            entrants = len(phases) + 1
            if self.objective.constraints:
                for edge, step in product(range(EDGES), range(BISECTIONS)):
                    phases.append(_measurement(0.004, partial(self._bisect, edge, step, entrants)))
        return phases

    @property
    def _judge(self) -> Judge:
        return Judge(self.objective)

    def _extreme(self, sign: int) -> Start:
        return Start(Objective(lambda mean, *_: sign * mean / self.std), self.initial)

    def _aimed(self, number: int, candidates: Candidates) -> Start:
        # Levels crowd towards the best mean, where a feasible region is worth most.
        depth = (1 + HIGHEST_AIM) * (number / self.scouts) ** 1.3 - HIGHEST_AIM
        level = candidates[0].mean + depth * (candidates[1].mean - candidates[0].mean)
        return Start(closeness_to(level, self.std, self.between_weight), self.initial)

    def _released(self, _: Candidates) -> Start:
        """Freed from its level, a survey run sinks to the nearest local minimum of the variance."""
        if self.objective.constraints:
            return Start(Objective(lambda _, variance, *__: -variance / self.std**2))
        return Start(self.objective)

    def _neighbour(self, number: int, candidates: Candidates) -> Start:
        """Pick an unmeasured neighbour of the best policy within the limit or, in turn, outside."""
        deterministic = self.deterministic
        assert deterministic
        measured = {deterministic.key(each.theta) for each in candidates if not each.trusted}
        bases = self._judge.promising(candidates)[number % 2 :]
        nearby = (policy for base in bases[:BASES] for policy in deterministic.around(base.theta))
        unmeasured = (policy for policy in nearby if deterministic.key(policy) not in measured)
        return Start(self.objective, next(unmeasured, self.initial))

    def _recheck(self, number: int, entrants: int, candidates: Candidates) -> Start:
        """The best of many rough measurements are partly the luckiest, so they are repeated."""
        rough = [each for each in candidates[:entrants] if not each.trusted] or candidates
        order = self._judge.promising(rough)[1:] if number % 2 else self._judge.ranked(rough)
        return Start(self.objective, (order or rough)[number // 2 % len(order or rough)].theta)

    def _bisect(self, edge: int, step: int, entrants: int, candidates: Candidates) -> Start:
        """Towards the limit, on the line from the best safe policy to a bolder one.

        A gradient along that line gathers speed, and can shoot over the variance's maximum on it.
        """
        assert self.deterministic
        if self.search:
            # The critic needs no rollouts of its own to bisect, so they go to the best policy.
            best = self.deterministic.softened(self._judge.ranked(candidates)[0].theta)
            return Start(
                self.objective, self.search(candidates) if step == BISECTIONS - 1 else best
            )
        starts = self._distinct(
            self._judge.promising(trusted(candidates[:entrants]), SURELY), candidates
        )
        safe, bold = starts[0], starts[min(1 + edge, len(starts) - 1)]
        share = 0.5
        for number, measured in enumerate(candidates[len(candidates) - step :]):
            share += 0.5 ** (number + 2) * (-1 if self._judge.violation(measured) > 0 else 1)
        return Start(self.objective, self.deterministic.mixed(safe.theta, bold.theta, share))

    def _afresh(self, number: int, candidates: Candidates) -> Start:
        """Without a survey, trials set out from the neutral policy and the first one in turn."""
        theta = self.initial if number % 2 else candidates[0].theta
        return Start(self.objective, theta, [0.05] * len(self.objective.constraints))

    def _distinct(self, starts: Candidates, candidates: Candidates) -> Candidates:
        width = abs(candidates[0].mean - candidates[1].mean) if self.scouts else self.std
        return self._judge.distinct(starts, width)

    def _trial(self, number: int, entrants: int, candidates: Candidates) -> Start:
        """The best that may be within the limit, the best that surely is, then bolder ones."""
        measured = trusted(candidates[:entrants])
        hopeful, *bolder = self._judge.promising(measured, errors=-0.5)
        sure, *_ = self._judge.ranked(measured, 1.5)
        starts = self._distinct([hopeful, *bolder], candidates)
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
        theta = (
            self.deterministic.softened(candidate.theta) if self.deterministic else candidate.theta
        )
        multipliers = candidate.multipliers
        if len(multipliers) == 1:
            multipliers = [min(max(multipliers[0], price), MOST_PRICES * price)]
        elif not any(multipliers):
            multipliers = [price / len(multipliers) for _ in multipliers]
        return Start(self._held(self.objective, candidate), theta, multipliers)

    def _held(self, objective: Objective, start: Candidate) -> Objective:
        """Keep a run that starts within the limit from crossing into a region outside it."""
        if self.deterministic and not self._judge.is_stuck(start):
            return objective.centred(start.mean, self.between_weight)
        return objective

    def _safer(self, candidates: Candidates) -> Start:
        """A refinement that slid over a ridge is stuck there, so this goes back behind it."""
        refined, safe = candidates[-1], self._judge.ranked(trusted(candidates), SURELY)[0]
        if self._judge.is_stuck(refined) and self._judge.violation(safe) < 0:
            return self._from(safe, trusted(candidates))._replace(multipliers=refined.multipliers)
        return Start(self._held(self._inside(candidates, 9, LEAST_TIGHTENING), refined))

    def _inside(self, candidates: Candidates, errors: float, least: float = 0.0) -> Objective:
        """The objective with its limits drawn in by some of the last phase's standard errors."""
        if not (self.objective.constraints and self.caution):
            return self.objective
        margin = min(max(errors * self.caution * candidates[-1].noise, least), MOST_TIGHTENING)
        return self.objective.moved(-margin)


def _measurement(share: float, start: Callable[[Candidates], Start], rough: bool = False) -> Phase:
    return Phase("survey", share, 0, (1.0, 1.0), start, rough=rough)
