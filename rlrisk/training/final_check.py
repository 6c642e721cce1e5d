"""The end of a run: try its best policies on fresh samples, and keep one."""

import math
from typing import Any

import numpy as np
from scipy import special

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.measuring import BATCHES, measure
from rlrisk.rollouts.sampler import Sampler, derive_seed
from rlrisk.training.candidates import Candidate, Evidence, evidence_of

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
# To miss the limits costs at least this many standard deviations of an outcome, in value.
LEAST_STAKE = 0.5


def margin_in_errors(checked: float, judged: float) -> float:
    """The room to leave, in standard errors of one step, if so many are checked and then judged."""
    return CHECK_ERRORS / math.sqrt(checked) + VERDICT_ERRORS / math.sqrt(judged)


class FinalCheck:
    """Sample some policies in rounds, and choose among them and their blends.

    `verdict_steps` is the most that the verdict may sample, or infinite where it is exact.
    `bounds` are those of θ.
    """

    def __init__(
        self,
        sampler: Sampler,
        objective: Objective,
        seed: int,
        verdict_steps: float,
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self.sampler, self.objective, self.seed, self.bounds = sampler, objective, seed, bounds
        self.verdict_steps, self.steps = verdict_steps, 0
        self.evidence: dict[Candidate, Evidence] = {}

    def choose(self, offered: list[Candidate], steps: int, episode_steps: float) -> Any:
        """The `state_dict` of the best that is safely inside the limits, or else nearest to that.

        The candidates come in order of promise. Those that the steps do not reach are left out.
        """
        limited, long_run = bool(self.objective.constraints), self.sampler.criterion.long_run
        least = FEWEST_CHAINS * FIRST_CHAIN if long_run else FEWEST_EPISODES * episode_steps
        # A small check gives its first round more than the usual share, to try two policies.
        first = max(steps * (FIRST_SHARE if limited else 1.0), min(2 * least, steps))
        candidates = offered[: int(first / least)]
        if len(candidates) < 2:
            return offered[0].policy
        lot, hoped, tried = first / len(candidates), LEADER_SHARE * steps, len(candidates)
        for candidate in candidates:
            self._sample(candidate, lot, 0)
        for number in range(ROUNDS * limited):
            self._weigh(candidates)
            leader = self._leader(candidates, hoped)
            if (
                number
                and steps - self.steps > 2 * lot
                and (blend := self._blend(candidates, leader))
            ):
                self._sample(blend, lot, 0)
                candidates.append(blend)
                self._weigh(candidates)
                leader = min(leader, blend, key=lambda each: self._rank(each, hoped))
            if (share := (steps - self.steps) / (ROUNDS - number)) > least / 2:
                self._sample(leader, share, 1 + number)
        self._weigh(candidates)
        # A blend is placed by the first samples, so those cannot be all that speaks for it.
        blends = [each for each in candidates[tried:] if each.parts[1:]]
        return self._winner(candidates[:tried] + blends).policy

    def _weigh(self, candidates: list[Candidate]) -> None:
        self.evidence = evidence_of(candidates, self.sampler.criterion)

    def _blend(self, candidates: list[Candidate], leader: Candidate) -> Candidate | None:
        """A policy that should be only just safe, on a line through two of the leader's kind.

        The line begins at their best. It leads to the nearest on the other side of the limits or,
        if there is none, away from the one that shows the slope best.
        """
        alike = [each for each in candidates if each.noiseless == leader.noiseless]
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
        share = max(shares[other], -FURTHEST)
        parameters = {
            name: best.policy[name].lerp(other.policy[name], share).clamp(*self.bounds)
            for name, each in self.sampler.policy.named_parameters()
            if each.requires_grad
        }
        return Candidate(best.policy | parameters, best.noiseless)

    def _winner(self, candidates: list[Candidate]) -> Candidate:
        """The best that is safe, unless another is probably inside and its gain is worth the risk.

        To miss the limits counts as falling to the worst candidate, and as at least `LEAST_STAKE`.
        """
        best = min(candidates, key=self._rank)
        value, worst = self._value(best), min(map(self._value, candidates))

        def is_worth_it(candidate: Candidate) -> bool:
            chance, stake = (
                self._chance(candidate),
                max(value - worst, self._least_stake(candidate)),
            )
            return chance * (self._value(candidate) - value) > (1 - chance) * stake

        probable = [each for each in candidates if self._rank(each, math.inf)[:2] == (False, 0.0)]
        return min(filter(is_worth_it, probable), key=self._rank, default=best)

    def _chance(self, candidate: Candidate) -> float:
        """That a candidate which seems to be inside by the verdict's margin really is."""
        room = -self._excess(candidate, math.inf)
        error = (self._excess(candidate) + room) / CHECK_ERRORS
        # Student's t, since an error may be estimated from very few chains.
        return float(special.stdtr(FEWEST_CHAINS - 1, room / error)) if error > 0 else 1.0

    def _least_stake(self, candidate: Candidate) -> float:
        """In its own spread too, since beside a steady policy's spread any gain looks large."""
        mean, variance, *others = self.evidence[candidate].statistics
        lifted = self.objective.value(mean + math.sqrt(variance), variance, *others)
        return LEAST_STAKE * max(float(lifted) - self._value(candidate), 1.0)

    def _leader(self, candidates: list[Candidate], hoped_steps: float) -> Candidate:
        """The one to sample next: the likeliest to prove safe, of those that would be a gain.

        One that is already safe needs no more steps. Were they spent on it, a policy that gives up
        would win whenever the first round's shared random numbers were unkind to the others. Only
        when those are hopeless does it get the steps, which may yet show that it was lucky.
        """
        ranks = [self._rank(each) for each in candidates]
        circles, violation, loss = min(ranks)
        if not (circles or violation):
            better = [each for each, rank in zip(candidates, ranks, strict=True) if rank[2] < loss]
            candidates = [each for each in better if not self._is_hopeless(each)] or candidates
        return min(candidates, key=lambda each: self._rank(each, hoped_steps))

    def _sample(self, candidate: Candidate, steps: float, round_number: int) -> None:
        """Policies of one round meet the same random numbers."""
        sampler, seed = self.sampler, derive_seed(self.seed, round_number)
        sampler.policy.load_state_dict(candidate.policy)
        chains = int(steps) // (LATER_CHAIN if round_number else FIRST_CHAIN)
        totals = measure(
            sampler,
            sampler.policy.theta_array,
            int(steps),
            seed,
            TRAINING_TAIL,
            longest=max(int(steps) // 2, 1),
            chains=min(max(chains, FEWEST_CHAINS), BATCHES),
            warm_up_share=WARM_UP_SHARE,
        )
        candidate.parts.append(totals.outcomes)
        candidate.steps += totals.steps
        self.steps += totals.steps
        trajectories = len(totals.outcomes.values)
        candidate.unended += sampler.criterion.unended(trajectories, totals.signals["ended"])

    def _violation(self, candidate: Candidate, margins: Floats) -> float:
        """The largest, if each statistic were worse than its estimate by its margin."""
        statistics = self.evidence[candidate].statistics
        return max(
            (
                float(each.violation(*(statistics + each.direction * margins)))
                for each in self.objective.constraints
            ),
            default=0.0,
        )

    def _is_hopeless(self, candidate: Candidate) -> bool:
        return self._violation(candidate, -HOPELESS_ERRORS * self.evidence[candidate].errors) > 0

    def _excess(self, candidate: Candidate, hoped_steps: float = 0.0) -> float:
        """The largest violation with its margins, or with those that `hoped_steps` would leave."""
        _, errors, step_errors, own = self.evidence[candidate]
        errors = np.minimum(errors, step_errors / math.sqrt(max(candidate.steps, hoped_steps)))
        of_verdict = step_errors / math.sqrt(self.verdict_steps)
        excess = self._violation(candidate, CHECK_ERRORS * errors + VERDICT_ERRORS * of_verdict)
        # A first sample can miss a rare loss, and others' evidence must not outweigh seeing one.
        return max(excess, float(self.objective.violation(*own))) if candidate.parts[1:] else excess

    def _value(self, candidate: Candidate) -> float:
        return float(self.objective.value(*self.evidence[candidate].statistics))

    def _rank(self, candidate: Candidate, hoped_steps: float = 0.0) -> tuple[bool, float, float]:
        """Lower is better."""
        # A policy without noise may go round in a circle for ever.
        circles = candidate.noiseless and candidate.unended > 0
        return circles, max(self._excess(candidate, hoped_steps), 0.0), -self._value(candidate)
