"""The end of a network's run: try its best policies on fresh samples, and keep one."""

import math
from typing import Any

import numpy as np
from scipy import special

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.measuring import BATCHES, measure
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.search.trials import Evidence, Trial, evidence_of

# With limits, every candidate gets a part of this share. The leader of each round gets the rest.
FIRST_SHARE, ROUNDS = 0.4, 4
# The share of the check that the chosen policy can expect.
LEADER_SHARE = 0.35
# Standard errors kept between the estimate and the limit: the check's own, and the verdict's.
CHECK_ERRORS, VERDICT_ERRORS = 2.0, 2.6
# A policy that is outside by so many standard errors gets no more steps.
HOPELESS_ERRORS = 3.0
FEWEST_EPISODES = 4
# A blend lies at most this share of the distance between two policies beyond one of them.
FURTHEST = 1.0
# Under `average`, a short chain shows how the process starts and not its long run. So few steps go
# into fewer chains. The later rounds' are longer, since blends use any room that they seem to show.
FIRST_CHAIN, LATER_CHAIN, FEWEST_CHAINS, WARM_UP_SHARE = 200, 1000, 8, 0.1
# Under `average`, a policy without noise may neglect something that takes long to build up, such as
# a queue. A check of fewer steps would not see that.
FEWEST_FOR_NOISELESS = 10_000
# A gain of so many deviations of an outcome, which are the unit of the objective's value.
TRIFLE = 0.5


def margin_in_stds(checked: float, judged: float) -> float:
    """The room to leave, in deviations of one outcome, if so many are checked and then judged."""
    return CHECK_ERRORS / math.sqrt(checked) + VERDICT_ERRORS / math.sqrt(judged)


class FinalCheck:
    """Sample some policies in rounds, and choose among them and their blends.

    `verdict_steps` is the most that the verdict may sample, or infinite where it is exact.
    `bounds` are those of θ.
    """

    def __init__(
        self,
        sampler: NetworkSampler,
        objective: Objective,
        seed: int,
        verdict_steps: float,
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self.sampler, self.objective, self.seed, self.bounds = sampler, objective, seed, bounds
        self.verdict_steps, self.steps = verdict_steps, 0
        self.evidence: dict[Trial, Evidence] = {}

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
        lot, hoped, offered = first / len(trials), LEADER_SHARE * steps, len(trials)
        for trial in trials:
            self._sample(trial, lot, 0)
        for number in range(ROUNDS * limited):
            self._weigh(trials)
            leader = self._leader(trials, hoped)
            if number and steps - self.steps > 2 * lot and (blend := self._blend(trials, leader)):
                self._sample(blend, lot, 0)
                trials.append(blend)
                self._weigh(trials)
                leader = min(leader, blend, key=lambda each: self._rank(each, hoped))
            if (share := (steps - self.steps) / (ROUNDS - number)) > 2 * episode_steps:
                self._sample(leader, share, 1 + number)
        self._weigh(trials)
        # A blend is placed by the first samples, so those cannot be all that speaks for it.
        blends = [each for each in trials[offered:] if each.parts[1:]]
        return self._winner(trials[:offered] + blends).policy

    def _weigh(self, trials: list[Trial]) -> None:
        self.evidence = evidence_of(trials, self.sampler.criterion)

    def _blend(self, trials: list[Trial], leader: Trial) -> Trial | None:
        """A policy that should be only just safe, on a line through two of the leader's kind.

        The line begins at their best. It leads to the nearest on the other side of the limits or,
        if there is none, away from the one that shows the slope best.
        """
        alike = [each for each in trials if each.noiseless == leader.noiseless]
        best = min(alike, key=self._rank)
        excess, value = self._excess(best), self._value(best)
        shares = {
            each: excess / -rise
            for each in alike
            if (rise := self._excess(each) - excess) * (self._value(each) - value) > 0
        }
        if not (others := [each for each, share in shares.items() if share and share < 1]):
            return None
        other = max(others, key=shares.__getitem__)
        theta = best.policy["theta"].lerp(other.policy["theta"], max(shares[other], -FURTHEST))
        return Trial(best.policy | {"theta": theta.clamp(*self.bounds)}, best.noiseless)

    def _winner(self, trials: list[Trial]) -> Trial:
        """The best that is safe, unless another is probably inside and its gain is worth the risk.

        To miss the limits counts as falling to the worst trial, and as at least a trifle.
        """
        best = min(trials, key=self._rank)
        value, worst = self._value(best), min(map(self._value, trials))

        def is_worth_it(trial: Trial) -> bool:
            chance, stake = self._chance(trial), max(value - worst, self._trifle(trial))
            return chance * (self._value(trial) - value) > (1 - chance) * stake

        probable = [each for each in trials if self._rank(each, math.inf)[:2] == (False, 0.0)]
        return min(filter(is_worth_it, probable), key=self._rank, default=best)

    def _chance(self, trial: Trial) -> float:
        """That a trial which seems to be inside by the verdict's margin really is."""
        room = -self._excess(trial, math.inf)
        error = (self._excess(trial) + room) / CHECK_ERRORS
        # Student's t, since an error may be estimated from very few chains.
        return float(special.stdtr(FEWEST_CHAINS - 1, room / error)) if error > 0 else 1.0

    def _trifle(self, trial: Trial) -> float:
        """In the trial's own spread too, since beside a steady policy's any gain looks large."""
        mean, variance, *others = self.evidence[trial].statistics
        lifted = self.objective.value(mean + math.sqrt(variance), variance, *others)
        return TRIFLE * max(float(lifted) - self._value(trial), 1.0)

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
        chains = int(steps) // (LATER_CHAIN if round_number else FIRST_CHAIN)
        totals = measure(
            *(sampler, sampler.policy.theta_array, int(steps), seed, TRAINING_TAIL),
            longest=max(int(steps) // 2, 1),
            chains=min(max(chains, FEWEST_CHAINS), BATCHES),
            warm_up_share=WARM_UP_SHARE,
        )
        trial.parts.append(totals.outcomes)
        trial.steps += totals.steps
        self.steps += totals.steps
        if sampler.criterion.name == "episodic":
            trial.unended += len(totals.outcomes.values) - int(totals.signals["ended"])

    def _violation(self, trial: Trial, margins: Floats) -> float:
        """The largest, if each statistic were worse than its estimate by its margin."""
        statistics = self.evidence[trial].statistics
        return max(
            (
                float(each.violation(*(statistics + each.direction * margins)))
                for each in self.objective.constraints
            ),
            default=0.0,
        )

    def _is_hopeless(self, trial: Trial) -> bool:
        return self._violation(trial, -HOPELESS_ERRORS * self.evidence[trial].errors) > 0

    def _excess(self, trial: Trial, hoped_steps: float = 0.0) -> float:
        """The largest violation with its margins, or with those that `hoped_steps` would leave."""
        _, errors, step_errors, own = self.evidence[trial]
        errors = np.minimum(errors, step_errors / math.sqrt(max(trial.steps, hoped_steps)))
        of_verdict = step_errors / math.sqrt(self.verdict_steps)
        excess = self._violation(trial, CHECK_ERRORS * errors + VERDICT_ERRORS * of_verdict)
        # A first sample can miss a rare loss, and others' evidence must not outweigh seeing one.
        return max(excess, float(self.objective.violation(*own))) if trial.parts[1:] else excess

    def _value(self, trial: Trial) -> float:
        return float(self.objective.value(*self.evidence[trial].statistics))

    def _rank(self, trial: Trial, hoped_steps: float = 0.0) -> tuple[bool, float, float]:
        """Lower is better."""
        # A policy without noise may go round in a circle for ever.
        circles = trial.noiseless and trial.unended > 0
        return circles, max(self._excess(trial, hoped_steps), 0.0), -self._value(trial)
