"""The end of a network's run: try its best policies on fresh samples, and keep one."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.objectives import Objective
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.measuring import BATCHES, measure
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import derive_seed

# With limits, every candidate gets a part of this share. The leader of each round gets the rest.
FIRST_SHARE, ROUNDS = 0.4, 4
# The share of the check that the chosen policy can expect.
LEADER_SHARE = 0.35
# Standard errors kept between the estimate and the limit: the check's own, and the verdict's.
CHECK_ERRORS, VERDICT_ERRORS = 2.0, 2.6
# A policy that is outside by so many standard errors gets no more steps.
HOPELESS_ERRORS = 3.0
FEWEST_EPISODES = 4
# Under `average`, a short chain shows how the process starts and not its long run. So few steps go
# into fewer chains.
SHORTEST_CHAIN, FEWEST_CHAINS = 200, 8
# Under `average`, a policy without noise may neglect something that takes long to build up, such as
# a queue. A check of fewer steps would not see that.
FEWEST_FOR_NOISELESS = 10_000
# In the objective's value, whose unit is an outcome's deviation.
TRIFLE = 0.5


def margin_in_stds(checked: float, judged: float) -> float:
    """The room to leave, in deviations of one outcome, if so many are checked and then judged."""
    return CHECK_ERRORS / math.sqrt(checked) + VERDICT_ERRORS / math.sqrt(judged)


@dataclass
class Trial:
    """A policy's `state_dict`, and what fresh samples have shown of it."""

    policy: dict[str, Any]
    noiseless: bool = False
    parts: list[Outcomes] = field(default_factory=list)
    steps: int = 0
    unended: int = 0


class FinalCheck:
    """`verdict_steps` is the most that the verdict may sample, or infinite where it is exact."""

    def __init__(
        self, sampler: NetworkSampler, objective: Objective, seed: int, verdict_steps: float
    ) -> None:
        self.sampler, self.objective, self.seed = sampler, objective, seed
        self.verdict_steps, self.steps = verdict_steps, 0

    def choose(self, candidates: list[Trial], steps: int, episode_steps: float) -> Any:
        """The best that is safely inside the limits, or else the nearest to that.

        Candidates come in order of promise. Those that the steps do not reach are left out.
        """
        if self.sampler.criterion.name == "average" and steps < FEWEST_FOR_NOISELESS:
            candidates = [each for each in candidates if not each.noiseless]
        limited = bool(self.objective.constraints)
        first = steps * (FIRST_SHARE if limited else 1.0)
        trials = candidates[: int(first / episode_steps / FEWEST_EPISODES)]
        if len(trials) < 2:
            return candidates[0].policy
        for trial in trials:
            self._sample(trial, first / len(trials), 0)
        for number in range(ROUNDS * limited):
            leader = self._leader(trials, LEADER_SHARE * steps)
            if (share := (steps - self.steps) / (ROUNDS - number)) > 2 * episode_steps:
                self._sample(leader, share, 1 + number)
        return self._winner(trials).policy

    def _winner(self, trials: list[Trial]) -> Trial:
        """The best that is safe, unless that gives up on the task and another is probably inside.

        To give up is to lose over half of the way to the worst trial, and more than a trifle.
        """
        best = min(trials, key=self._rank)
        loss, worst = self._rank(best)[2], max(self._rank(each)[2] for each in trials)
        least_gain = max(worst - loss, TRIFLE)
        unproven = [
            each for each in trials if self._rank(each, math.inf) < (False, 0.0, loss - least_gain)
        ]
        return min(unproven, key=self._rank, default=best)

    def _leader(self, trials: list[Trial], hoped_steps: float) -> Trial:
        """The trial to sample next: the likeliest to prove safe, of those that would be a gain.

        One that is already safe needs no more steps. Were they spent on it, a policy that gives up
        would win whenever the first round's shared random numbers were unkind to the others. Only
        when those are hopeless does it get the steps, which may yet show that it was lucky.
        """
        ranks = [self._rank(each) for each in trials]
        circles, violation, loss = min(ranks)
        if not (circles or violation):
            better = [each for each, rank in zip(trials, ranks, strict=True) if rank[2] < loss]
            trials = [each for each in better if not self._is_hopeless(each)] or trials
        return min(trials, key=lambda each: self._rank(each, hoped_steps))

    def _sample(self, trial: Trial, steps: float, round_number: int) -> None:
        """Policies of one round meet the same random numbers."""
        sampler, seed = self.sampler, derive_seed(self.seed, round_number)
        sampler.policy.load_state_dict(trial.policy)
        longest = max(int(steps) // 2, 1)
        theta = sampler.policy.theta_array
        chains = min(max(int(steps) // SHORTEST_CHAIN, FEWEST_CHAINS), BATCHES)
        totals = measure(
            sampler, theta, int(steps), seed, TRAINING_TAIL, longest=longest, chains=chains
        )
        trial.parts.append(totals.outcomes)
        trial.steps += totals.steps
        self.steps += totals.steps
        if sampler.criterion.name == "episodic":
            trial.unended += len(totals.outcomes.values) - int(totals.signals["ended"])

    def _terms(self, trial: Trial) -> Floats:
        """[statistic, outcome]."""
        criterion = self.sampler.criterion
        if criterion.name != "average":
            return Outcomes.joined(trial.parts).all_terms(criterion)
        # The first round's chains are shorter than the others, and would only add noise.
        return np.hstack([each.all_terms(criterion) for each in trial.parts[1:] or trial.parts])

    def _is_hopeless(self, trial: Trial) -> bool:
        return any(
            each.mean() > HOPELESS_ERRORS * each.std() / math.sqrt(len(each))
            for each in self.objective.violations(*self._terms(trial))
        )

    def _rank(self, trial: Trial, hoped_steps: float = 0.0) -> tuple[bool, float, float]:
        """Lower is better. With `hoped_steps`, the margin is the one that so many would need."""
        terms = self._terms(trial)
        each_step = terms.shape[1] / trial.steps
        room = margin_in_stds(
            max(trial.steps, hoped_steps) * each_step, self.verdict_steps * each_step
        )
        violations = self.objective.violations(*terms)
        worst = max((each.mean() + room * each.std() for each in violations), default=0.0)
        value = float(self.objective.value(*terms.mean(1)))
        # A policy without noise may go round in a circle for ever.
        return trial.noiseless and trial.unended > 0, max(worst, 0.0), -value
