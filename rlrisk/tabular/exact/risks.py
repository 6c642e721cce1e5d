"""The value at risk and other statistics of a table policy's tail, where they are cheap.

Each comes as an estimate and proven bounds on it, in terms of rewards.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import Chance, Entropic, Risk, Tail
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import states_in_play
from rlrisk.tabular.exact.moments import occupancy_of

# Rollouts tell more than bounds that are further apart than this share of a standard deviation.
WIDEST = 0.03
# Outcomes updated in about half a second, those that a sweep costs besides, and when sweeps end.
BELLMAN_WORK, SWEEP_WORK, SETTLED = 1e7, 1000, 1e-14
Bounded = tuple[float, float, float]


class Law(Protocol):
    """The distribution of a policy's outcome."""

    @property
    def statistics(self) -> Floats:
        """The mean and the variance come first."""

    def risk(self, risk: Risk) -> Bounded: ...

    def value_at_risk(self, level: float) -> Bounded: ...


class StepLaw(NamedTuple):
    """The long-run distribution of one step's reward."""

    values: Floats
    probs: Floats

    @property
    def statistics(self) -> Floats:
        mean = self.probs @ self.values
        return np.array([mean, self.probs @ (self.values - mean) ** 2])

    def risk(self, risk: Risk) -> Bounded:
        value = risk.of(self.values, self.probs)
        return value, value, value

    def value_at_risk(self, level: float) -> Bounded:
        value = Tail(level).threshold(self.values, self.probs)
        return value, value, value


_LATEST: WeakKeyDictionary[TabularModel, tuple[Criterion, Floats, Law | None]] = WeakKeyDictionary()


def table_law(
    model: TabularModel, criterion: Criterion, probs: Floats, cheap: bool = True
) -> Law | None:
    """The law under `probs[stage, pair]`. None if it must be `cheap` and is not, or has none."""
    probs = np.atleast_2d(probs)
    if criterion.long_run:
        shares = occupancy_of(model, criterion, probs[0])[model.outcome_pair] * model.probability
        if not np.isfinite(shares).all():
            return None
        return StepLaw(model.reward[shares > 0], shares[shares > 0] / shares.sum())
    # Runs under `average` never compile these.
    from rlrisk.tabular.exact.totals.evaluating import CHEAP, evaluate_total_table, plain_table

    of_return = replace(criterion, normalised=False, costs=(), tail=None)
    table = plain_table(model, probs)
    return evaluate_total_table(model, of_return, table, most_work=CHEAP if cheap else None)


def table_risk(
    model: TabularModel, criterion: Criterion, probs: Floats, risk: Risk
) -> Bounded | None:
    """Give a statistic of the tail, or None where that is dear or its bounds say too little."""
    if known := certainty_equivalent(model, criterion, probs, risk):
        return known
    if (law := _kept_law(model, criterion, probs)) is None:
        return None
    value, low, high = law.risk(risk)
    mean, std = law.statistics[0], law.statistics[1] ** 0.5
    if isinstance(risk, Chance):
        # The deviation of the event's indicator.
        std = math.sqrt(max(high * (1 - low), 0.0))
    elif not risk.is_reward and low < high:
        std = float(np.ptp(risk.terms(mean + std * np.array([-0.5, 0.0, 0.5]), 0.0)))
    limited = criterion.tail if isinstance(criterion.tail, Tail) else None
    proves_limit = limited and risk == Tail(limited.level) and -math.inf < limited.floor <= low
    return (value, low, high) if proves_limit or high - low <= WIDEST * std else None


def table_var(
    model: TabularModel, criterion: Criterion, probs: Floats, level: float
) -> Bounded | None:
    """Give the value at risk, or None where that is dear or its bounds say too little."""
    if (law := _kept_law(model, criterion, probs)) is None:
        return None
    value, low, high = law.value_at_risk(level)
    return (value, low, high) if high - low <= WIDEST * law.statistics[1] ** 0.5 else None


def certainty_equivalent(
    model: TabularModel, criterion: Criterion, probs: Floats, risk: Risk
) -> Bounded | None:
    """Solve the Bellman equation of an entropic risk of a total (Howard and Matheson, 1972).

    None for any other risk, and if it is dear or does not settle.
    """
    if not isinstance(risk, Entropic) or criterion.long_run:
        return None
    probs, most = np.atleast_2d(probs), int(BELLMAN_WORK / (len(model.reward) + SWEEP_WORK))
    must_end = criterion.must_end
    if (steps := most if must_end else criterion.length(SETTLED)) > most:
        return None
    used = probs.max(0)[model.outcome_pair] > 0
    met = states_in_play(model, used)
    acting, first = ~model.terminal, model.first_outcome[model.first_pair[:-1][~model.terminal]]
    values = np.zeros(len(model.states))
    for step in reversed(range(steps)):
        shares = probs[min(step, len(probs) - 1), model.outcome_pair] * model.probability
        ahead = criterion.gamma**step * model.reward + values[model.next_state]
        before = values.copy()
        values[acting] = np.minimum.reduceat(np.where(shares > 0, ahead, np.inf), first)
        exponents = -risk.aversion * np.maximum(ahead - values[model.outcome_state], 0.0)
        # Near risk neutrality the logarithm's argument is close to 1.
        less_one = np.add.reduceat(shares * np.expm1(exponents), first)
        logs = np.log(np.add.reduceat(shares * np.exp(exponents), first))
        values[acting] -= np.log1p(less_one, out=logs, where=less_one > -0.5) / risk.aversion
        if must_end and np.abs(values - before)[met].max() <= SETTLED * np.abs(values[met]).max():
            break
    else:
        if must_end:
            return None
    value = risk.of(values, model.start)
    return value, value, value


def _kept_law(model: TabularModel, criterion: Criterion, probs: Floats) -> Law | None:
    """A summary asks for several statistics of one policy."""
    kept = _LATEST.get(model)
    if not (kept and kept[0] == criterion and np.array_equal(kept[1], probs)):
        kept = _LATEST[model] = criterion, probs.copy(), table_law(model, criterion, probs)
    return kept[2]
