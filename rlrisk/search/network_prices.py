"""A training network's recent statistics, and the prices that steer them inside the limits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Floats
from rlrisk.estimators.utility import Levels
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Constraint
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.objectives.tails import Tail
from rlrisk.optim.multiplier import Multiplier

FEWEST_OUTCOMES = 16
STDS_RENEWED = 0.1
# A CVaR's level is first raised to this power, and reaches its own at this share of the run.
FIRST_POWER, WIDE_TAIL_UNTIL = 0.3, 0.35
FIRST_MULTIPLIER = 0.5
# A multiplier's rate is stated for a run of few updates.
MULTIPLIER_GAIN = 0.25
# Prices stay under a ceiling that doubles with each such share of the run, so that a multiplier
# cannot wind up while the task is being learned. The ceiling starts low where a policy could meet
# its limit by giving up.
FIRST_CEILING, LOW_CEILING, DOUBLING = 4.0, 0.5, 0.1
# A violation's unit is at least so many standard errors, or the price would follow the noise.
ERRORS_A_UNIT = 12.0
# A mixture is of the policies of the latest updates, from this share of them to that.
MIXED_SHARES = 0.1, 0.3


class Recent:
    """The latest outcomes, and smoothed statistics of them."""

    def __init__(self, criterion: Criterion, smoothing: float) -> None:
        self.criterion, self.smoothing = criterion, smoothing
        self.outcomes: Outcomes | None = None
        self.statistics, self.stds = np.zeros((2, criterion.statistics))
        """`stds` are those of one outcome's terms."""

    def add(self, new: Outcomes, wanted: float) -> None:
        """Take in some outcomes, and keep older ones too if they are fewer than `wanted`."""
        if not (count := len(new.values)):
            return
        old, kept = self.outcomes, max(count, int(wanted), FEWEST_OUTCOMES)
        joined = Outcomes.joined([old, new]) if old and len(old.draws) == len(new.draws) else new
        self.outcomes = joined.mapped(lambda each: each[..., -kept:])
        terms = self.outcomes.all_terms(self.criterion)
        self.statistics += (1 - self.smoothing if old else 1.0) * (terms.mean(1) - self.statistics)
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
        return Levels(self.statistics, tail, threshold, draws.min(), draws.max(), of_costs)

    def unit(self, limit: Constraint) -> float:
        """The size of a large violation."""
        assert self.outcomes
        std = self.stds[limit.place]
        if limit.is_floor:
            usual = math.sqrt(self.statistics[1])
        elif limit.is_on_cost and limit.statistic != "chance":
            of_cost = self.stds[2 + self.criterion.costs.index(limit.name)]
            # Under `average` an outcome is the mean of many steps, which hides their variance.
            usual = max(of_cost * math.sqrt(len(self.outcomes.draws)), abs(limit.bound) / 4)
        else:
            usual = limit.bound
        noise = ERRORS_A_UNIT * std / math.sqrt(len(self.outcomes.values))
        return max(usual, noise) or abs(self.statistics[limit.place] - limit.bound) or 1.0

    def violations(self, limits: Sequence[Constraint], errors: float) -> Floats:
        """In `unit`s, of limits that are tightened by `errors` times one outcome's deviation."""
        found = []
        for limit in limits:
            margin = errors * self.stds[limit.place]
            if not limit.is_floor and limit.bound >= 0:
                margin = min(margin, limit.bound / 2 or margin)
            outside = limit.direction * (self.statistics[limit.place] - limit.bound)
            found.append((outside + margin) / self.unit(limit))
        return np.array(found)

    def state_dict(self) -> dict[str, Any]:
        parts = [each for each in self.outcomes or () if each is not None]
        outcomes = [torch.tensor(np.array(each)) for each in parts]
        return {"outcomes": outcomes, "moments": [self.statistics.tolist(), self.stds.tolist()]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.statistics, self.stds = np.array(state["moments"])
        if state["outcomes"]:
            values, within, between, *others = (each.numpy() for each in state["outcomes"])
            self.outcomes = Outcomes(values, within, float(between), *others)


class Prices:
    """One multiplier for each limit, with a proportional term as in Stooke, Achiam and Abbeel's
    "Responsive Safety in Reinforcement Learning by PID Lagrangian Methods" (2020).
    """

    def __init__(self, limits: Sequence[Constraint], multipliers: Sequence[Multiplier]) -> None:
        self.limits, self.multipliers = limits, multipliers
        for multiplier in multipliers:
            multiplier.restart(FIRST_MULTIPLIER)

    def step(
        self, violations: Floats, statistics: Floats, progress: float, can_give_up: bool, lag: float
    ) -> list[float]:
        """Move the multipliers, and give the prices.

        A price shows in the outcomes only after `lag` updates, the length of an episode. Both gains
        fall with that delay, or prices would swing between none and far too much.
        """
        first, prices = LOW_CEILING if can_give_up else FIRST_CEILING, []
        ceiling = first * 2 ** (progress / DOUBLING)
        each = zip(self.limits, self.multipliers, np.tanh(violations).tolist(), strict=True)
        for limit, multiplier, violation in each:
            # While no outcome clears the threshold, only a better mean can lead there.
            hopeless = limit.quantity == "chance" and statistics[limit.place] > 0.99
            prices.append(0.0 if hopeless else min(multiplier.price(violation / lag), ceiling))
            # A price on a wider tail need not lower the violation, and would rise in vain. Its
            # schedule waits with it, or only small steps would be left for the whole way.
            if progress >= (start := WIDE_TAIL_UNTIL if limit.quantity == "cvar" else 0.0):
                own_progress = (progress - start) / (1 - start)
                multiplier.step(violation, own_progress, MULTIPLIER_GAIN / math.sqrt(lag))
            multiplier.parameter.clamp_(max=ceiling)
        return prices

    @property
    def curves(self) -> dict[str, float]:
        curves = {}
        for limit, multiplier in zip(self.limits, self.multipliers, strict=True):
            curves[f"multiplier/{limit.label}".removesuffix("/")] = multiplier.value
            curves["step_size/multiplier"] = multiplier.timescale.rate
        return curves


def updates_to_mix(violations: Sequence[Sequence[float]]) -> list[int]:
    """The fewest latest updates to mix, and as many as were only just inside the limits in all.

    A price may swing too slowly for any fixed stretch to have the right mixture. `violations` has
    a row for each update.
    """
    if not violations:
        return []
    fewest, most = (math.ceil(share * len(violations)) for share in MIXED_SHARES)
    counts = np.arange(fewest, most + 1)
    worst = np.cumsum(violations[::-1], 0)[counts - 1].max(1) / counts
    return sorted({fewest, int(counts[np.lexsort((np.abs(worst), worst > 0))[0]])})
