"""A logged run's policy: chosen on the log, and judged by it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.domains.logged.choosing import choose
from rlrisk.domains.logged.evidence import Evidence
from rlrisk.domains.logged.log import Log
from rlrisk.errors import RlriskError
from rlrisk.estimators.intervals import Interval
from rlrisk.evaluation.assessment import Statistics
from rlrisk.evaluation.verdicts import LimitEvidence
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.tails import Tail
from rlrisk.problems.problem import Problem
from rlrisk.runs.parts import Setup
from rlrisk.runs.tables import Tables
from rlrisk.settings.exact import ExactSettings
from rlrisk.tabular.solver import SolverOptions
from rlrisk.text import normal_name


@dataclass(frozen=True, kw_only=True)
class LoggedProblem(Problem):
    """The simulator of the estimated model, with the log behind it."""

    log: Log
    judged: dict[str, Evidence] = field(default_factory=dict)
    """What has been worked out for this run, since several hooks ask for it."""


class LoggedTables(Tables):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        assert isinstance(setup.problem, LoggedProblem)
        self.log, self._judged = setup.problem.log, setup.problem.judged

    def encoded(self, state: Any, stage: int) -> Floats:
        if (name := normal_name(str(state))) in self.log.unknown:
            raise RlriskError(
                f"{self.log.model.source} shows no way out of state '{name}', so the policy has "
                "no action there. Use your old rule in that state, or log steps from it."
            )
        return super().encoded(state, stage)

    def exact_statistics(self) -> None:
        """Nothing is exact in a model that is only estimated."""

    def exact_risk(self, risk: Any) -> None:
        """As `exact_statistics`."""

    def exact_var(self, level: float) -> None:
        """As `exact_statistics`."""

    def solve(self) -> dict[str, Any]:
        assert isinstance(self.setup.policy, LinearPolicy)
        self.setup.policy.set_table(self._chosen().table)
        return {"optimality": None}

    def estimated(self) -> tuple[Statistics, list[LimitEvidence]]:
        """The policy's statistics, and what the log shows of each limit."""
        evidence = self.evidence()
        return statistics_of(evidence), [evidence.on(each) for each in self.setup.limits]

    def estimated_change(self, baseline: "LoggedTables") -> dict[str, Interval]:
        """The change in the mean, the variance and the CVaR from another run on the same log."""
        ours, theirs = self.evidence(), baseline.evidence()
        changes = change_of(ours, theirs)
        if ours.criterion.tail_level == theirs.criterion.tail_level:
            _, cvar = ours.reported.minus(theirs.reported).intervals()
            changes["cvar"] = cvar.signed(self.log.model.sign)
        return changes

    def evidence(self) -> Evidence:
        """Judge the policy, as it is now, on the log."""
        listing = self.listing()
        assert listing
        table, known = np.ascontiguousarray(listing.probs), self._judged.get("policy")
        if known is None or not np.array_equal(known.table, table):
            # A saved run makes its choice again, which gives the same repeats.
            is_chosen = isinstance(self.setup.config.algorithm, ExactSettings)
            repeats = self._chosen().repeats if is_chosen else ()
            self._judged["policy"] = Evidence(self.log, self.setup.criterion, table, repeats)
        return self._judged["policy"]

    def behaviour(self) -> Evidence:
        """Judge the policy that takes each action as often as the log did."""
        criterion = self.setup.criterion
        table = np.tile(self.log.behaviour, (criterion.stages, 1))
        return self._judged.setdefault("behaviour", Evidence(self.log, criterion, table))

    def _chosen(self) -> Evidence:
        if "chosen" not in self._judged:
            setup, settings = self.setup, self.setup.config.algorithm
            options = SolverOptions(**settings.model_dump(include=set(SolverOptions._fields)))
            found = choose(self.log, setup.criterion, setup.goal, options, setup.config.seed)
            self._judged["chosen"] = found
        return self._judged["chosen"]


def statistics_of(evidence: Evidence) -> Statistics:
    """Give the statistics that the log shows, in the user's sign."""
    criterion, sign = evidence.criterion, evidence.log.model.sign
    mean, variance, *rest = evidence.intervals
    (var, cvar), risk = evidence.reported.intervals(), None
    if isinstance(criterion.tail, Tail):
        cvar = rest.pop()
    elif criterion.tail:
        risk = rest.pop().signed(sign if criterion.tail.is_reward else 1)
    costs = dict(zip(criterion.costs, rest, strict=True))
    return Statistics(mean.signed(sign), variance, costs, var.signed(sign), cvar.signed(sign), risk)


def change_of(evidence: Evidence, baseline: Evidence) -> dict[str, Interval]:
    """Estimate the change from a baseline, paired by resampled log, in the user's sign."""
    mean, variance = evidence.of_goal.moments().minus(baseline.of_goal.moments()).intervals()
    return {"mean": mean.signed(evidence.log.model.sign), "variance": variance}
