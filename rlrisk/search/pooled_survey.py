"""Judge a small table's candidates by the pooled critic, and search for better ones."""

import math
from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.sampler import Sampler, derive_seed
from rlrisk.search.candidates import SURELY, Candidate, Candidates, Judge, trusted
from rlrisk.search.deterministic import DeterministicPolicies
from rlrisk.search.pooled_critic import FOLDS, PooledCritic

ROUNDS, BASES, HALVINGS = 6, 12, 10
# A candidate takes the place of the last two runs if it beats them by this share of the range of
# values, or has this much less violation.
CLEARLY = 0.01


class PooledSurvey:
    def __init__(
        self, critic: PooledCritic, deterministic: DeterministicPolicies, objective: Objective
    ) -> None:
        self.critic, self.deterministic, self.objective = critic, deterministic, objective

    @property
    def has_samples(self) -> bool:
        return bool(self.critic.starts.any())

    def sample(self, sampler: Sampler, steps: int, seed: int) -> int:
        """Pool about so many steps of the sampler's policy, and return how many they were."""
        length, taken = sampler.criterion.length(), 0
        while taken < max(steps, 1):
            wanted = min(max(steps - taken, 1), sampler.largest_batch // 16 + 1)
            batch = sampler.transitions(wanted, max(length, 2), derive_seed(seed, taken))
            self.critic.absorb(batch, max(length, 2))
            taken += len(batch.rewards)
        return taken

    def _probs(self, thetas: list[Floats]) -> Floats:
        return np.array([self.deterministic.probs(theta) for theta in thetas])

    def _violation(self, statistics: Floats) -> Floats:
        violations = self.objective.violations(*statistics)
        return np.max(violations, 0) if violations else np.full(statistics.shape[1:], -1.0)

    def _scores(self, probs: Floats) -> Floats:
        """A row of values, and one of violations."""
        statistics = self.critic.statistics(probs)
        return np.stack([self.objective.value(*statistics), self._violation(statistics)])

    def statistics(self, theta: Floats) -> list[float]:
        return self.critic.statistics(self._probs([theta]))[:, 0].tolist()

    def judged(self, candidates: Candidates) -> Candidates:
        """With the critic's statistics, and their standard errors for those that were trusted."""
        probs = self._probs([each.theta for each in candidates])
        statistics = self.critic.statistics(probs).T.tolist()
        noises, wanted = np.full(len(candidates), np.inf), [each.trusted for each in candidates]
        partial = self.critic.without_each_fold(probs[wanted])
        noises[wanted] = self._violation(partial).std(0) * math.sqrt(FOLDS - 1)
        return [
            each._replace(statistics=statistic, noise=float(noise))
            for each, statistic, noise in zip(candidates, statistics, noises, strict=True)
        ]

    def search(self, candidates: Candidates) -> Floats:
        """Find the best deterministic policy within the limit, or mixture of two neighbours.

        Each round looks around the best so far, both within the limit and outside it.
        """
        aim = -min(SURELY * Judge(self.objective).ranked(trusted(candidates))[0].noise, CLEARLY)
        deterministic = np.unique(
            self.deterministic.nearest(self._probs([f.theta for f in candidates])), axis=0
        )
        scores, fresh = self._scores(deterministic), np.ones(len(deterministic), bool)
        known, points, marks = set(map(bytes, deterministic)), [deterministic], [scores]
        for _ in range(ROUNDS):
            if not len(bases := _promising(scores, aim, fresh)):
                break
            fresh[bases] = False
            beside = self.deterministic.neighbours(deterministic[bases])
            theirs = self._scores(beside)
            own = np.repeat(bases, len(beside) // len(bases))
            mixed = self._crossings(deterministic[own], scores[:, own], beside, theirs, aim)
            unknown = {key: n for n, key in enumerate(map(bytes, beside)) if key not in known}
            known, new = known | unknown.keys(), list(unknown.values())
            deterministic, scores = np.r_[deterministic, beside[new]], np.c_[scores, theirs[:, new]]
            fresh = np.r_[fresh, np.ones(len(new), bool)]
            points += [beside[new], mixed]
            marks += [theirs[:, new], self._scores(mixed)]
        values, violations = np.hstack(marks)
        best = np.lexsort((-values, np.maximum(violations, aim)))[0]
        return self.deterministic.with_probs(np.vstack(points)[best])

    def _crossings(
        self, ones: Floats, scores: Floats, others: Floats, theirs: Floats, aim: float
    ) -> Floats:
        """Bisect for where the line from a safe policy to a bolder one meets the aim."""
        safe = scores[1] <= aim
        crossed = (safe != (theirs[1] <= aim)) & (safe == (theirs[0] > scores[0]))
        inside = np.where(safe[:, None], ones, others)[crossed]
        outside = np.where(safe[:, None], others, ones)[crossed]
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            within = (self._scores(middle)[1] <= aim)[:, None]
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        return inside

    def rival(self, candidates: Candidates) -> Candidate | None:
        """An earlier candidate that is clearly better than any policy between the last two."""
        judge, (*others, bold, safe) = Judge(self.objective), candidates
        best = judge.ranked(trusted(others), 1.5)[0]
        line = [bold.theta + place * (safe.theta - bold.theta) for place in np.linspace(0, 1, 33)]
        values, violations = self._scores(self._probs(line))
        if judge.violation(best) > 0:
            return best if violations.min() > judge.violation(best) + CLEARLY / 2 else None
        width = np.ptp([judge.value(each) for each in candidates])
        reached = values[violations <= 0].max(initial=-np.inf)
        return best if judge.value(best) > reached + CLEARLY * width else None

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.from_numpy(getattr(self.critic, name)) for name in ("sums", "starts")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, saved in state.items():
            getattr(self.critic, name)[:] = saved.numpy()


def _promising(scores: Floats, aim: float, fresh: Bools) -> Ints:
    """Pick the best safe policies, the least unsafe, and those that gain most by a violation."""
    values, violations = scores
    safe = violations <= aim
    gains = values - (values[safe].max() if safe.any() else values.min())
    bold = ~safe & (gains > 0)
    orders = (
        (safe, -values),
        (bold | ~safe.any(), violations),
        (bold, -gains / np.maximum(violations - aim, 1e-12)),
    )
    picks = []
    for among, key in orders:
        rows = np.flatnonzero(fresh & among)
        picks.append(rows[np.argsort(key[rows], kind="stable")[:BASES]])
    return np.unique(np.concatenate(picks))
