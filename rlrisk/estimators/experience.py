"""Rollouts of a fixed length, and the statistics of the episodes that ended in the latest ones."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Floats
from rlrisk.estimators.pilot import Pilot
from rlrisk.models.seen import in_one_axis, indexed
from rlrisk.objectives.cost_risks import CostRisk
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.objectives import Constraint
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.objectives.tails import Risk, Tail
from rlrisk.optim.lagrangian import Feedback
from rlrisk.rollouts.continuing import ContinuingRollouts, Rollout
from rlrisk.rollouts.lockstep import LockstepRollouts
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.network_sampler import NetworkSampler

# The steps that each copy takes in a batch: usually, at least, and in lockstep, where all copies
# are stepped anyway. A small batch is still spread over `USUAL_COPIES` if it can be.
ROLLOUT_LENGTH, SHORTEST_ROLLOUT, LOCKSTEP_ROLLOUT, USUAL_COPIES = 128, 16, 32, 16
# The statistics pool the outcomes of this many batches, within this range of outcomes.
POOLED_BATCHES, FEWEST_OUTCOMES, ENOUGH_OUTCOMES = 4, 16, 1000
# The weight of the latest batch in the smoothed statistics, and in their deviations.
LEVELS_RENEWED, STDS_RENEWED = 0.5, 0.1
# A CVaR's level is first raised to this power, and reaches its own at this share of the run.
FIRST_POWER, WIDE_TAIL_UNTIL = 0.3, 0.35
# A violation's unit is at least so many standard errors, or the price would follow the noise.
ERRORS_A_UNIT = 12.0


class Levels(NamedTuple):
    """What the utilities hold still, from recent outcomes."""

    statistics: Floats
    tail: Risk | None
    threshold: float
    lowest: float
    highest: float
    cost_risks: tuple[tuple[CostRisk, float], ...] = ()
    """Each as it is trained on, with its threshold."""


class Experience:
    """Collects a network's batches, and keeps what they show of its statistics."""

    def __init__(self, sampler: NetworkSampler) -> None:
        self.sampler, self.criterion = sampler, sampler.criterion
        self.rollouts: ContinuingRollouts | None = None
        self.outcomes: Outcomes | None = None
        self.statistics, self.smoothed, self.stds = np.zeros((3, self.criterion.statistics))
        """Those of the pooled outcomes, the same smoothed, and one outcome's deviations."""
        self.episode_steps, self.rollout_length = 1.0, 1
        """Under `average`, one copy's steps in a batch count as an episode."""

    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        """Start from the pilot's outcomes, since many batches may pass before an episode ends."""
        if outcomes and not self.criterion.long_run:
            self.episode_steps = pilot.steps / len(outcomes.values)
            self._add(outcomes, 0)

    @property
    def episode_lengths(self) -> set[int]:
        """The shortest and the longest so far."""
        return self.rollouts.lengths if self.rollouts else set()

    @property
    def can_give_up(self) -> bool:
        return len(self.episode_lengths) > 1

    @property
    def saw_outcomes(self) -> bool:
        return bool(self.episode_lengths) or self.criterion.long_run

    def collect(self, steps: int, seed: int, random_share: float = 0.0) -> Rollout:
        """Take about `steps`, in which `random_share` of the copies act at random."""
        sampler, theta = self.sampler, self.sampler.policy.theta_array
        if not self.outcomes and not self.criterion.long_run:
            outcomes, taken, _ = measure(sampler, theta, 1, seed, TRAINING_TAIL)
            self.calibrate(Pilot(steps=taken), outcomes)
        self.rollouts = rollouts = self.rollouts or self._rollouts(self._copies_for(steps))
        copies = len(rollouts.rows)
        self.rollout_length = max(steps // copies, 1)
        # Random actions only help to find a terminal state, so skip them when all episodes have
        # one length.
        random_copies = int(random_share * copies) if self.can_give_up else 0
        rollout = rollouts.collect(self.rollout_length, seed, random_copies)
        if sampler.adapting:
            sampler.policy.encoder.absorb(in_one_axis(indexed(rollout.seen, slice(-1))))

        # The rate at which episodes end, smoothed over about two episodes of each copy.
        rate = len(rollout.outcomes.values) / ((copies - random_copies) * self.rollout_length)
        share = min(self.rollout_length / self.episode_steps / 2, 0.5) if self.outcomes else 1.0
        self.episode_steps = 1 / ((1 - share) / self.episode_steps + share * rate)
        self._add(rollout.outcomes, POOLED_BATCHES * steps / self.episode_steps)
        return rollout

    def _copies_for(self, steps: int) -> int:
        sampler = self.sampler
        count = max(steps // ROLLOUT_LENGTH, min(steps // SHORTEST_ROLLOUT, USUAL_COPIES), 2)
        return min(max(count, steps // LOCKSTEP_ROLLOUT * sampler.in_lockstep), sampler.most_chains)

    def _rollouts(self, copies: int) -> ContinuingRollouts:
        kind = LockstepRollouts if self.sampler.in_lockstep else ContinuingRollouts
        return kind(self.sampler, copies)

    def _add(self, new: Outcomes, wanted: float) -> None:
        """Take in some outcomes, and keep older ones too if they are fewer than `wanted`."""
        if not (count := len(new.values)):
            return
        old, kept = self.outcomes, max(count, int(min(wanted, ENOUGH_OUTCOMES)), FEWEST_OUTCOMES)
        joined = Outcomes.joined([old, new]) if old and len(old.draws) == len(new.draws) else new
        self.outcomes = joined.mapped(lambda each: each[..., -kept:])
        terms = self.outcomes.all_terms(self.criterion)
        self.statistics = terms.mean(1)
        self.smoothed += (LEVELS_RENEWED if old else 1.0) * (self.statistics - self.smoothed)
        self.stds += (STDS_RENEWED if old else 1.0) * (terms.std(1) - self.stds)

    def levels(self, progress: float = 1.0) -> Levels:
        """A CVaR's tail starts wide, so that more than a few outcomes teach the first policies.

        That is the soft risk of Greenberg and others, "Efficient Risk-Averse Reinforcement
        Learning" (2022).
        """
        assert self.outcomes
        draws, tail = self.outcomes.draws, self.criterion.tail
        power = float(np.interp(progress, (0.0, WIDE_TAIL_UNTIL), (FIRST_POWER, 1.0)))
        if isinstance(tail, Tail):
            tail = replace(tail, level=tail.level**power)
        threshold = tail.threshold(draws) if tail else 0.0
        of_costs = tuple(
            each.for_training(self.outcomes.cost_draws(self.criterion, each.cost), power)
            for each in self.criterion.cost_risks
        )
        return Levels(self.smoothed, tail, threshold, draws.min(), draws.max(), of_costs)

    def feedback(self) -> Feedback:
        return Feedback(
            statistics=self.statistics.tolist(),
            unit_of=self._unit_of,
            lag=max(self.episode_steps / self.rollout_length, 1.0),
            can_give_up=self.can_give_up,
            wide_tail_until=WIDE_TAIL_UNTIL,
            step_errors=tuple((self.stds * math.sqrt(self.episode_steps)).tolist()),
        )

    def _unit_of(self, limit: Constraint) -> float:
        """The size of a large violation, which follows the present policy's own spread."""
        assert self.outcomes
        if limit.is_floor:
            usual = math.sqrt(self.smoothed[1])
        elif limit.is_on_cost and limit.statistic != "chance":
            of_cost = self.stds[2 + self.criterion.costs.index(limit.name)]
            # Under `average` an outcome is the mean of many steps, which hides their variance.
            usual = max(of_cost * math.sqrt(len(self.outcomes.draws)), abs(limit.bound) / 4)
        else:
            usual = limit.bound
        noise = ERRORS_A_UNIT * self.stds[limit.place] / math.sqrt(len(self.outcomes.values))
        return float(max(usual, noise) or abs(self.smoothed[limit.place] - limit.bound) or 1.0)

    def state_dict(self) -> dict[str, Any]:
        parts = [each for each in self.outcomes or () if each is not None]
        return {
            "outcomes": [torch.tensor(np.array(each)) for each in parts],
            "moments": [each.tolist() for each in (self.statistics, self.smoothed, self.stds)],
            "episode_steps": self.episode_steps,
            "copies": len(self.rollouts.rows) if self.rollouts else 0,
            "rollouts": self.rollouts.state_dict() if self.rollouts else {},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.statistics, self.smoothed, self.stds = np.array(state["moments"])
        self.episode_steps = state["episode_steps"]
        if state["outcomes"]:
            values, within, between, *others = (each.numpy() for each in state["outcomes"])
            self.outcomes = Outcomes(values, within, float(between), *others)
        if state["rollouts"]:
            self.rollouts = self._rollouts(state["copies"])
            self.rollouts.load_state_dict(state["rollouts"])
