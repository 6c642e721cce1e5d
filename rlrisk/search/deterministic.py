"""The deterministic policies of a table, which are the vertices of its set of policies.

Mixing two actions adds variance, so a gradient cannot see from one of them to the next. The survey
therefore also measures those that differ from a good policy in one state.
"""

from collections.abc import Iterator

import numpy as np

from rlrisk.arrays import Floats, Ints

# The lead of a chosen action's logit: in a deterministic policy, and at most in a trial's start.
SHARP_LEAD, SOFT_LEAD = 16.0, 7.0
DROPPED_LEAD = 60.0


class DeterministicPolicies:
    def __init__(self, state_of_parameter: Ints, middle: float) -> None:
        """Parameters with one number in `state_of_parameter` belong to the actions of one state."""
        self.state_of_parameter, self.middle = state_of_parameter, middle
        self.firsts = np.flatnonzero(np.diff(state_of_parameter, prepend=-1))
        self.group = np.cumsum(np.diff(state_of_parameter, prepend=-1) != 0) - 1

    def _behind(self, theta: Floats) -> Floats:
        return np.maximum.reduceat(theta[:, 0], self.firsts)[self.group] - theta[:, 0]

    def around(self, theta: Floats) -> Iterator[Floats]:
        """The nearest deterministic policy, then its neighbours, likeliest other actions first."""
        behind = self._behind(theta)
        leaders = np.flatnonzero(behind == 0)
        chosen = leaders[np.diff(self.group[leaders], prepend=-1) != 0]
        for switched in np.argsort(behind, kind="stable"):
            policy = np.full_like(theta, self.middle - SHARP_LEAD / 2)
            policy[np.where(self.group[chosen] == self.group[switched], switched, chosen)] += (
                SHARP_LEAD
            )
            yield policy

    def softened(self, theta: Floats) -> Floats:
        """Nearly the same policy, but trying every action often enough to have a gradient."""
        return (self.middle + SOFT_LEAD / 2 - np.minimum(self._behind(theta), SOFT_LEAD))[:, None]

    def pruned(self, theta: Floats) -> Floats:
        """The policy without its rare actions, which a softmax alone never quite drops."""
        behind = self._behind(theta)
        return (
            self.middle
            + DROPPED_LEAD / 2
            - np.where(behind > SOFT_LEAD, DROPPED_LEAD, behind)[:, None]
        )

    def probs(self, theta: Floats) -> Floats:
        odds = np.exp(-self._behind(theta))
        return odds / np.add.reduceat(odds, self.firsts)[self.group]

    def with_probs(self, probs: Floats) -> Floats:
        return self.middle + SOFT_LEAD / 2 + np.log(probs + 1e-12)[:, None]

    def mixed(self, first: Floats, second: Floats, share: float) -> Floats:
        """The policy that acts like `second` with probability `share`, and else like `first`."""
        return self.with_probs((1 - share) * self.probs(first) + share * self.probs(second))

    def nearest(self, probs: Floats) -> Floats:
        """Each row's likeliest actions, as probabilities."""
        ranks = np.argsort(np.argsort(probs, kind="stable"))
        return 1.0 * (ranks == np.maximum.reduceat(ranks, self.firsts, axis=1)[:, self.group])

    def neighbours(self, deterministic: Floats) -> Floats:
        """For each row of probabilities in turn, the rows that switch one state's action."""
        same_state = self.group[:, None] == self.group
        return np.where(same_state, np.eye(len(same_state)), deterministic[:, None]).reshape(
            -1, len(same_state)
        )

    def key(self, policy: Floats) -> bytes:
        return (policy > self.middle).tobytes()
