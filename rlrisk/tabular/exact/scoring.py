"""The statistics that the local search optimises, and the count of its work."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import Chance, Risk
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.gradients import RiskGrid, staged_moments
from rlrisk.tabular.exact.moments import exact_moments, table_moments, with_rewards
from rlrisk.tabular.exact.risks import Bounded, certainty_equivalent, table_law

# Work is in units of about a microsecond: for a step of the optimiser, for a linear system, for one
# outcome or probability, and for one update on a grid.
STEP, SYSTEM, OUTCOME, UPDATE = 500.0, 600.0, 0.1, 0.003


class Scorer:
    """Statistics of the rewards less `offset`, but a probability or utility of the outcome."""

    def __init__(self, model: TabularModel, criterion: Criterion, offset: float) -> None:
        self.original, self.model = model, with_rewards(model, model.reward - offset)
        self.criterion, self.shift = criterion, offset * criterion.total_weight
        self.costs = [with_rewards(model, model.costs[name]) for name in criterion.costs]
        self.staged = criterion.staged
        self.grid: RiskGrid | None = None
        self.bias = 0.0
        """What is added to the grid's statistic to bring it to the proven one."""
        self.work = 0.0

    def centre_grid(self, table: Floats, std: float) -> None:
        criterion = replace(self.criterion, normalised=False)
        mean, variance = table_moments(self.model, criterion, table)
        self.grid = RiskGrid.around(
            self.model, criterion, table, mean, max(variance**0.5, std / 30)
        )

    def price(self, with_gradient: bool) -> float:
        """The work of one evaluation."""
        outcomes, stages = len(self.model.reward), self.criterion.stages
        each = (
            30 + OUTCOME * outcomes * stages / 10
            if self.staged
            else SYSTEM + OUTCOME * outcomes * 5
        )
        work = each * (1 + len(self.costs)) + (200 + UPDATE * self.grid.size if self.grid else 0.0)
        return 2 * work + STEP + 3 * OUTCOME * stages * self.model.pairs if with_gradient else work

    def differentiable(self, table: Tensor) -> tuple[Tensor, ...]:
        self.work += self.price(with_gradient=True)

        def moments(model: TabularModel) -> tuple[Tensor, ...]:
            if self.staged:
                return _Given.apply(table, partial(staged_moments, model)).unbind()
            return exact_moments(model, self.criterion, table)

        risks = _Given.apply(table, self._risk).unbind() if self.grid else ()
        return *moments(self.model), *(moments(each)[0] for each in self.costs), *risks

    def quick(self, table: Floats) -> tuple[float, ...]:
        self.work += self.price(with_gradient=False)
        table = np.ascontiguousarray(table)

        def moments(model: TabularModel) -> Any:
            if self.staged:
                return staged_moments(model, table)[0].tolist()
            return table_moments(model, self.criterion, table)

        risks = self._risk(table, with_gradient=False)[0].tolist() if self.grid else ()
        return *moments(self.model), *(moments(each)[0] for each in self.costs), *risks

    def proven(self, table: Floats) -> tuple[float, ...]:
        """The exact statistics, and the worse of the proven bounds on that of the tail."""
        costs = (table_moments(each, self.criterion, table)[0] for each in self.costs)
        found = (*table_moments(self.model, self.criterion, table), *costs)
        if not (risk := self.criterion.tail):
            return found
        if not np.isfinite(found).all():
            return *found, np.nan
        try:
            _, low, high = self._bounded(table, risk)
        except RlriskError:
            # A policy whose episodes are too long to follow is passed over, unless all are.
            if not self.grid:
                raise
            return *found, np.nan
        return *found, high if isinstance(risk, Chance) else low - self.shift * risk.is_reward

    def _bounded(self, table: Floats, risk: Risk) -> Bounded:
        """The summary takes the cheap answer where there is one, and must agree."""
        policy = self.original, self.criterion, table
        if known := certainty_equivalent(*policy, risk):
            return known
        law = table_law(*policy) or table_law(*policy, cheap=False)
        assert law
        return law.risk(risk)

    def _risk(self, table: Floats, with_gradient: bool = True) -> tuple[Floats, Floats]:
        assert self.grid and self.criterion.tail
        value, gradient = self.grid.risk(self.criterion.tail, table, self.shift, with_gradient)
        value = value - self.shift * self.criterion.tail.is_reward + self.bias
        return np.array([value]), gradient[None]


class _Given(torch.autograd.Function):
    """Values whose gradients a function gives with them."""

    @staticmethod
    def forward(context: Any, table: Tensor, function: Callable[[Floats], Any]) -> Tensor:
        values, context.gradients = function(table.detach().contiguous().numpy())
        return torch.from_numpy(values)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> Any:
        return torch.from_numpy(np.tensordot(upstream.numpy(), context.gradients, 1)), None
