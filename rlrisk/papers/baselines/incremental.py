"""The methods that learn at every transition: what happens before and between stretches of them.

Departures, each with a key that restores the chapter: a pilot run sets the first values and the
distinguished state; steps shrink with a pair's own visits; and the saved policy is greedy in an
average of recent tables, not in the last.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from rlrisk.algorithms.method import Update, check_finite
from rlrisk.arrays import Floats, Ints
from rlrisk.objectives.criteria import MEASURING_TAIL
from rlrisk.optim.schedules import schedule_at
from rlrisk.papers.baselines import memory as rules
from rlrisk.papers.baselines import settings as kinds
from rlrisk.papers.baselines.free_loops import without_free_loops
from rlrisk.papers.baselines.memory import ERRORS, RETURNS, REWARDS, Rule, blank_memory
from rlrisk.papers.baselines.table import TableMethod
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.network_sampler import NetworkSampler

if TYPE_CHECKING:
    from rlrisk.papers.baselines.simulated import SimulatedDriver
    from rlrisk.papers.baselines.stepwise import StepwiseDriver

PILOT_SHARE = 0.01
# Table t of T has a weight of about (t / T)^RECENCY in the average.
RECENCY = 3
# The actor's default bound grows to this, so that it explores before it settles.
FINAL_BOUND = 2.5
# Free loops are sought at every so many renewals of the policy, and at the last.
LOOPS_EVERY = 10
_METHODS = {
    "q-learning": rules.Q_LEARNING,
    "sarsa": rules.SARSA,
    "q-p-learning": rules.Q_P,
    "tabular-actor-critic": rules.ACTOR_CRITIC,
    "relative-q": rules.RELATIVE_Q,
    "r-smart": rules.R_SMART,
}


def polynomials(states: Ints, visits: Floats, degree: int) -> Floats:
    """The span of 1, i, ..., i^degree, in a basis that is orthonormal where the visits are.

    The powers themselves are so nearly parallel that one step size cannot suit them all.
    """
    places = 2 * (states - states[0]) / max(states[-1] - states[0], 1) - 1
    columns = np.polynomial.chebyshev.chebvander(places, min(degree, len(states) - 1))
    shares = visits + max(0.01 * visits.mean(), 0.01)
    roots = np.sqrt(shares / shares.sum())[:, None]
    return np.ascontiguousarray(np.linalg.qr(roots * columns)[0] / roots)


def _moments(tally: Floats) -> tuple[float, float]:
    weight, origin, first, second = tally.tolist()
    shift = first / (weight or 1.0)
    return origin + shift, max(second / (weight or 1.0) - shift * shift, 0.0)


def _driver(sampler: CompiledSampler | NetworkSampler) -> "SimulatedDriver | StepwiseDriver":
    """Make the driver that suits the sampler.

    Only the one in use is imported, and so compiled.
    """
    if isinstance(sampler, CompiledSampler):
        from rlrisk.papers.baselines.simulated import SimulatedDriver

        return SimulatedDriver(sampler)
    from rlrisk.papers.baselines.stepwise import StepwiseDriver

    return StepwiseDriver(sampler)


class Incremental(TableMethod):
    scalars = ("spent", "piloting", "reward_mean", "reward_std", "reference", "averaged", "moments")

    def __init__(
        self,
        settings: kinds.TrajectorySettings,
        sampler: CompiledSampler | NetworkSampler,
        steps: int,
        seed: int,
        sign: int,
    ) -> None:
        super().__init__(sampler, steps, seed)
        self.settings, self.sign = settings, sign
        self.degree = getattr(self.settings, "degree", None)
        self.method = _METHODS[self.settings.name] if self.degree is None else rules.LINEAR_Q
        self.driver = _driver(sampler)
        basis = polynomials(self.states, np.ones(len(self.states)), self.degree or 0)
        self.memory = blank_memory(
            method=self.method,
            stages=self.criterion.stages,
            slots=int(self.choices.max()),
            basis=basis,
            basis_row=self.owner,
            watch_loops=self.criterion.must_end and self.settings.impatience > 0,
        )
        self.average = np.zeros_like(self.memory.values)
        self.tried = np.full(len(self.average), self.method in (rules.LINEAR_Q, rules.ACTOR_CRITIC))
        self.arrays = self.memory._asdict() | {
            "walk": self.memory.walk.view(np.uint8),
            "average": self.average,
            "tried": self.tried,
        }
        self.piloting, self.reward_mean, self.reward_std, self.reference = (
            self.settings.pilot,
            0.0,
            0.0,
            0,
        )
        self.averaged = 0
        self.moments: tuple[float, float] | None = None

    def update(self) -> Update:
        steps, improving_at = self.stretch(), self._next_improvement()
        steps = min(steps, improving_at - self.spent)
        self.driver.follow(self._rule(), self.memory, steps, self.next_seed(0))
        self.spent += steps
        update = self._report(steps)
        if self.piloting:
            if self.spent >= PILOT_SHARE * self.budget:
                self._end_pilot()
            return update
        self.memory.tallies[:] = 0.0
        if self.spent == improving_at:
            self._improve()
        return update

    def _rule(self) -> Rule:
        settings, criterion, progress = self.settings, self.criterion, self.spent / self.budget
        rule = Rule(
            gamma=float(criterion.gamma),
            length=criterion.length(MEASURING_TAIL),
            stage_pairs=self.pairs if criterion.staged else 0,
        )
        if self.piloting:
            return rule
        rule = rule._replace(
            method=self.method,
            impatience=settings.impatience,
            by_visits=settings.clock == "visits",
            step_size=schedule_at(settings.step_size, progress),
            reference=self.reference,
        )
        if isinstance(settings, kinds.GreedySettings):
            # SARSA finds the best policy that explores, so its exploration must all but end.
            pace = 2 if self.method == rules.SARSA else 1
            rule = rule._replace(exploration=schedule_at(settings.exploration, pace * progress))
        if isinstance(settings, kinds.SarsaSettings):
            return rule._replace(trace=settings.trace, replacing=settings.traces == "replacing")
        if isinstance(settings, kinds.TabularActorCriticSettings):
            # Until two rewards have differed there is no unit, and the actor waits.
            std = (self.reward_std or np.inf) if settings.pilot else 1.0
            actor = schedule_at(settings.actor_step, progress)
            bound = settings.bound or FINAL_BOUND * progress
            return rule._replace(slow_step=actor, bound=bound, std=std)
        if isinstance(settings, kinds.RSmartSettings):
            distinguished = int(self.first_pair[self.owner[self.reference]])
            return rule._replace(
                slow_step=schedule_at(settings.gain_step, progress),
                contraction=settings.contraction or 1.0,
                corrected=settings.gain == "corrected",
                reference=distinguished if settings.version == "ssp" else -1,
            )
        return rule

    def _report(self, steps: int) -> Update:
        """Sum up a stretch for the curves. The moments are those of the policy that explores."""
        tallies, criterion = self.memory.tallies, self.criterion
        mean, variance = _moments(tallies[REWARDS])
        if self.piloting:
            self.reward_mean = mean
        self.reward_std = self.reward_std or variance**0.5
        if criterion.long_run:
            self.moments = mean, variance
        elif tallies[RETURNS, 0]:
            self.moments = _moments(tallies[RETURNS])
            if criterion.normalised:
                self.moments = self.moments[0], variance * criterion.total_weight
        # Until a trajectory has ended, the part of one stands in.
        moments = self.moments or (self.memory.walk["earned"].item(), 0.0)
        bias, noise = _moments(tallies[ERRORS])
        curves = {"td_error/value": (bias * bias + noise) ** 0.5}
        if criterion.long_run:
            curves["gain"] = self.sign * (
                mean if self.piloting else self.memory.walk["gain"].item()
            )
        largest = {
            "a value": np.abs(self.memory.values).max(),
            "the TD error": curves["td_error/value"],
        }
        largest["the variance"] = variance + moments[1]
        check_finite(largest, self.spent, "algorithm.step_size.rate")
        return Update(moments[0], moments[1], steps, curves)

    def _end_pilot(self) -> None:
        memory = self.memory
        visits = memory.visits.reshape(-1, self.pairs).sum(0)
        of_states = np.add.reduceat(visits, self.first_pair)
        self.reference = int(self.first_pair[of_states.argmax()])
        memory.basis[:] = polynomials(self.states, of_states, self.degree or 0)
        self.piloting, memory.tallies[:] = False, 0.0
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Every value becomes what the pilot's mean reward would earn, and the clocks go to 0."""
        memory, criterion = self.memory, self.criterion
        level = np.zeros((criterion.stages, 1))
        if criterion.long_run:
            memory.walk["gain"] = self.reward_mean
            level += self.reward_mean * (self.method == rules.RELATIVE_Q)
        elif not self.sampler.can_end:
            level[:, 0] = self.reward_mean * (criterion.total_weight - np.arange(criterion.stages))
        table = memory.companion if self.method == rules.ACTOR_CRITIC else memory.values
        table.reshape(-1, self.pairs)[:] = level
        if self.method == rules.LINEAR_Q:
            memory.weights[..., 0] = level / memory.basis[0, 0]
        memory.visits[:] = memory.state_visits[:] = memory.walk["steps"] = 0
        memory.walk["under_way"] = False

    def _next_improvement(self) -> int:
        """The step at which the policy is next renewed: for Q-P-learning, an evaluation's end."""
        if not isinstance(self.settings, kinds.QPLearningSettings):
            return self.spent + self.stretch()
        count = self.settings.evaluations
        return -(-(self.spent * count // self.budget + 1) * self.budget // count)

    def _improve(self) -> None:
        memory, table = self.memory, self.memory.values
        if self.method == rules.LINEAR_Q:
            weights = memory.weights[:, np.arange(self.pairs) - self.first_pair[self.owner], :-1]
            table = (weights * memory.basis[self.owner]).sum(-1).ravel()
        self.tried |= memory.visits > 0
        self.averaged += 1
        share = (RECENCY + 1) / (RECENCY + self.averaged) if self.settings.averaging else 1.0
        self.average += share * (table - self.average)
        scores = self.average
        due = self.averaged % LOOPS_EVERY == 0 or self.spent >= self.budget
        if due and (memory.free_moves[:, 0] >= 0).any():
            scores = self._without_loops(scores)
            if self.method not in (rules.LINEAR_Q, rules.ACTOR_CRITIC):
                table[:] = self._without_loops(table)
        self.act_greedily(*self.driver.by_action(scores, self.tried))
        if isinstance(self.settings, kinds.QPLearningSettings):
            memory.companion[:] = table
            if self.settings.warm_start:
                # The next policy is much like this one: keep its values, but take longer steps.
                memory.visits[:] /= 2
            else:
                self._start_afresh()

    def _without_loops(self, table: Floats) -> Floats:
        moves = self.memory.free_moves
        return without_free_loops(table, self.tried, moves, self.first_pair, self.owner)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"driver": self.driver.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        # Earlier releases kept no free moves.
        super().load_state_dict({"free_moves": torch.from_numpy(self.memory.free_moves)} | state)
        self.driver.load_state_dict(state["driver"])
