"""What the survey of a small table does with its pooled critic: judge finds, and look further."""

import math
from typing import Any

import numpy as np
import torch

from rlrisk.algorithms.candidates import SURELY, Candidate, Found, Judge, trusted
from rlrisk.algorithms.corners import Corners
from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.estimators.pooled_critic import FOLDS, PooledCritic
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.source import Source, derive_seed

ROUNDS, BASES, HALVINGS = 6, 12, 10
# A find takes the place of the last two climbs if it beats them by this share of the range of
# values, or has this much less excess.
CLEARLY = 0.01


class PooledSurvey:
    def __init__(self, critic: PooledCritic, corners: Corners, objective: Objective) -> None:
        self.critic, self.corners, self.objective = critic, corners, objective

    @property
    def has_samples(self) -> bool:
        return bool(self.critic.starts.any())

    def sample(self, sampler: Source, steps: int, seed: int) -> int:
        """Pool about so many steps of the sampler's policy, and return how many they were."""
        length, taken = sampler.criterion.length(), 0
        while taken < max(steps, 1):
            wanted = min(max(steps - taken, 1), sampler.largest_batch // 16 + 1)
            batch = sampler.transitions(wanted, max(length, 2), derive_seed(seed, taken))
            self.critic.absorb(batch, max(length, 2))
            taken += len(batch.rewards)
        return taken

    def _chances(self, thetas: list[Floats]) -> Floats:
        return np.array([self.corners.chances(theta) for theta in thetas])

    def _excess(self, figures: Floats) -> Floats:
        excesses = self.objective.excesses(*figures)
        return np.max(excesses, 0) if excesses else np.full(figures.shape[1:], -1.0)

    def _scores(self, chances: Floats) -> Floats:
        """A row of values, and one of excesses."""
        figures = self.critic.figures(chances)
        return np.stack([self.objective.value(*figures), self._excess(figures)])

    def figures(self, theta: Floats) -> list[float]:
        return self.critic.figures(self._chances([theta]))[:, 0].tolist()

    def judged(self, found: Found) -> Found:
        """With the critic's figures, and their standard errors for those that were trusted."""
        chances = self._chances([each.theta for each in found])
        figures = self.critic.figures(chances).T.tolist()
        noises, wanted = np.full(len(found), np.inf), [each.trusted for each in found]
        partial = self.critic.without_each_fold(chances[wanted])
        noises[wanted] = self._excess(partial).std(0) * math.sqrt(FOLDS - 1)
        return [
            each._replace(figures=figure, noise=float(noise))
            for each, figure, noise in zip(found, figures, noises, strict=True)
        ]

    def search(self, found: Found) -> Floats:
        """The best corner within the limit, or mixture of two neighbours on either side of it.

        Each round looks around the best corners so far, both within the limit and outside it.
        """
        aim = -min(SURELY * Judge(self.objective).ranked(trusted(found))[0].noise, CLEARLY)
        corners = np.unique(self.corners.nearest(self._chances([f.theta for f in found])), axis=0)
        scores, fresh = self._scores(corners), np.ones(len(corners), bool)
        known, points, marks = set(map(bytes, corners)), [corners], [scores]
        for _ in range(ROUNDS):
            if not len(bases := _promising(scores, aim, fresh)):
                break
            fresh[bases] = False
            beside = self.corners.neighbours(corners[bases])
            theirs = self._scores(beside)
            own = np.repeat(bases, len(beside) // len(bases))
            mixed = self._crossings(corners[own], scores[:, own], beside, theirs, aim)
            unknown = {key: n for n, key in enumerate(map(bytes, beside)) if key not in known}
            known, new = known | unknown.keys(), list(unknown.values())
            corners, scores = np.r_[corners, beside[new]], np.c_[scores, theirs[:, new]]
            fresh = np.r_[fresh, np.ones(len(new), bool)]
            points += [beside[new], mixed]
            marks += [theirs[:, new], self._scores(mixed)]
        values, excesses = np.hstack(marks)
        best = np.lexsort((-values, np.maximum(excesses, aim)))[0]
        return self.corners.with_chances(np.vstack(points)[best])

    def _crossings(
        self, ones: Floats, scores: Floats, others: Floats, theirs: Floats, aim: float
    ) -> Floats:
        """Where the line from a safe corner to a bolder one meets the aim, by bisection."""
        safe = scores[1] <= aim
        crossed = (safe != (theirs[1] <= aim)) & (safe == (theirs[0] > scores[0]))
        inside = np.where(safe[:, None], ones, others)[crossed]
        outside = np.where(safe[:, None], others, ones)[crossed]
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            within = (self._scores(middle)[1] <= aim)[:, None]
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        return inside

    def rival(self, found: Found) -> Candidate | None:
        """An earlier find that is clearly better than any policy between the last two."""
        judge, (*others, bold, safe) = Judge(self.objective), found
        best = judge.ranked(trusted(others), 1.5)[0]
        line = [bold.theta + place * (safe.theta - bold.theta) for place in np.linspace(0, 1, 33)]
        values, excesses = self._scores(self._chances(line))
        if judge.excess(best) > 0:
            return best if excesses.min() > judge.excess(best) + CLEARLY / 2 else None
        width = np.ptp([judge.value(each) for each in found])
        reached = values[excesses <= 0].max(initial=-np.inf)
        return best if judge.value(best) > reached + CLEARLY * width else None

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.from_numpy(getattr(self.critic, name)) for name in ("sums", "starts")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, saved in state.items():
            getattr(self.critic, name)[:] = saved.numpy()


def _promising(scores: Floats, aim: float, fresh: Bools) -> Ints:
    """The best safe corners, the least unsafe, and those that gain most for their excess."""
    values, excesses = scores
    safe = excesses <= aim
    gains = values - (values[safe].max() if safe.any() else values.min())
    bold = ~safe & (gains > 0)
    orders = (
        (safe, -values),
        (bold | ~safe.any(), excesses),
        (bold, -gains / np.maximum(excesses - aim, 1e-12)),
    )
    picks = []
    for among, key in orders:
        rows = np.flatnonzero(fresh & among)
        picks.append(rows[np.argsort(key[rows], kind="stable")[:BASES]])
    return np.unique(np.concatenate(picks))
