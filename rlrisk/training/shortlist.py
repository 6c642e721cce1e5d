"""The policies of a run that are worth trying in the final check."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Floats
from rlrisk.models.trainable import TrainablePolicy
from rlrisk.training.candidates import Candidate

# The run is cut into periods. Each offers its best policy, and the last few their mean θ too.
PERIODS, AVERAGED_PERIODS = 16, 3

Rank = tuple[float, float]
"""The violation, and then minus the value, so that lower is better."""


class Average:
    """The mean of some arrays."""

    def __init__(self) -> None:
        self.count, self.total = 0, np.zeros(1)

    def add(self, values: Floats) -> None:
        self.count, self.total = self.count + 1, self.total + values

    @property
    def mean(self) -> Floats:
        return self.total / self.count

    def state_dict(self) -> dict[str, Any]:
        return {"count": self.count, "total": torch.from_numpy(self.total)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.count, self.total = state["count"], state["total"].numpy()


class Shortlist:
    def __init__(self) -> None:
        self.best: dict[int, tuple[Rank, dict[str, Any]]] = {}
        """By period, the rank and the `state_dict` of its best policy."""
        self.averages: dict[int, Average] = {}

    def add(self, done: float, rank: Rank, acted: dict[str, Any], theta: Floats) -> None:
        """Note the policy that `acted` in an update and the θ after it. `done` runs to 1."""
        period = min(int(done * PERIODS), PERIODS - 1)
        if period not in self.best or rank <= self.best[period][0]:
            self.best[period] = rank, acted
            kept = (*sorted(self.best, key=lambda each: self.best[each][0])[:2], period)
            self.best = {each: found for each, found in self.best.items() if each in kept}
        if period >= PERIODS - AVERAGED_PERIODS:
            self.averages.setdefault(period, Average()).add(theta.ravel())

    def candidates(
        self,
        policy: TrainablePolicy,
        thetas: Sequence[Floats],
        is_limited: bool,
        bounds: tuple[float, float],
    ) -> list[Candidate]:
        """List the present policy and the best and, with limits, `thetas` and the periods' means.

        Each is followed by its form without noise, if it has one. This changes `policy`.
        """
        best = [state for _, state in sorted(self.best.values(), key=lambda each: each[0])]
        states = [deepcopy(policy.state_dict()), best[0]]
        if is_limited:
            for theta in (*thetas, *(each.mean for each in self.averages.values())):
                policy.set_theta(theta)
                states.append(deepcopy(policy.state_dict()))
            states += best[1:2]
        found = []
        for state in states:
            found.append(Candidate(state))
            policy.load_state_dict(state)
            if policy.remove_noise(bounds):
                found.append(Candidate(deepcopy(policy.state_dict()), noiseless=True))
        return found

    def extend(self, chosen: dict[str, Any]) -> None:
        """Begin anew for a longer run, in which the policy that was `chosen` stays a candidate."""
        ranks = [rank for rank, _ in self.best.values()]
        self.best = {-1: (min(ranks), deepcopy(chosen))} if ranks else {}
        self.averages = {}

    def state_dict(self) -> dict[str, Any]:
        averages = {period: each.state_dict() for period, each in self.averages.items()}
        return {"best": self.best, "averages": averages}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best, self.averages = state["best"], {}
        for period, saved in state["averages"].items():
            self.averages.setdefault(period, Average()).load_state_dict(saved)
