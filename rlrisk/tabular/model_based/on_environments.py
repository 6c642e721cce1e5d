"""A run on an environment with listed observations: a table's plan, if its estimate proves true.

An observation need not be the whole state, and a time limit is no part of it. So the table's plan
first gets a small share of the steps, and its policy is tried on fresh rollouts. If they come out
as the estimated model says, that plan has the rest. If not, the learner goes on from that policy.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from scipy import special

from rlrisk.algorithms.method import Method, Update
from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError
from rlrisk.estimators.intervals import mean_interval
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.table_network import TableNetwork
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.tabular.model_based.environment_pool import LEAST_WALK, EnvironmentPool
from rlrisk.tabular.model_based.estimated_model import EstimatedModel
from rlrisk.tabular.model_based.method import EFFORT, RESAMPLES, ROUGH, Budget, ModelBased

# The table's and the learner's seeds use smaller keys.
TEST = 10
UPDATES = 50
# Shares of the steps, for the table's first plan and for the test of its policy.
FIRST_SHARE, TEST_SHARE = 0.2, 0.1
CONFIDENCE = 0.999
# A time limit that cuts more episodes than this changes their risk, if too little for the test.
MOST_CUT = 0.005
# The share of random actions that the learner starts with. It learns only from those it draws.
NOISE = 0.2
# Even where nothing is random a test is off: by the end of a discounted sum, which is this share,
# and under `average` by about this many steps at the ends of each chain.
ROUNDING, EDGE_STEPS = 1e-4, 20


class CheckedModelBased(Method):
    """`make_learner` gives the network's own method for a number of steps.

    With `keep_start`, that method begins at the present policy and not at the table's.
    """

    def __init__(
        self,
        sampler: NetworkSampler,
        goal: Goal,
        budget: Budget,
        *,
        seed: int,
        make_learner: Callable[[int], Method],
        keep_start: bool,
    ) -> None:
        assert isinstance(sampler.policy, NetworkPolicy)
        self.sampler, self.goal, self.make_learner, self.seed = sampler, goal, make_learner, seed
        self.budget, self.policy = budget.steps, TableNetwork(sampler.policy)
        self.start = torch.tensor(self.policy.theta_array) if keep_start else None
        self.pool, first = EnvironmentPool(sampler), round(FIRST_SHARE * budget.steps)
        short = budget._replace(steps=first)
        self.table = ModelBased(sampler, self.pool, goal, short, seed=seed, policy=self.policy)
        self.table.go_again(self.table.steps, self.table.steps + first)
        self.table.batch = max(budget.steps // UPDATES, LEAST_WALK)
        self.tested, self.before = False, 0
        self.learner: Method | None = None
        """It counts its steps from `before`."""

    @property
    def _method(self) -> Method:
        return self.learner or self.table

    @property
    def steps(self) -> int:
        return self.before + self._method.steps

    @property
    def learning(self) -> bool:
        return self._method.learning or not self.tested

    @property
    def phase_name(self) -> str:
        return self._method.phase_name

    def update(self) -> Update:
        return self._method.update() if self._method.learning else self._test()

    def _test(self) -> Update:
        """Try the table's policy, and give the rest of the steps to the table or to the learner."""
        estimate, theta = self.table.estimate(), self.policy.theta_array
        steps, seed = round(TEST_SHARE * self.budget), derive_seed(self.seed, TEST)
        outcomes, steps, _ = measure(self.sampler, theta, steps, seed, longest=steps // 2)
        self.tested, spent = True, self.table.steps + steps
        solved = self._solved(estimate)
        if solved is not None and self._agrees(estimate, solved, outcomes, steps):
            self.table.go_again(spent, self.budget)
        else:
            if self.start is not None:
                theta[:] = self.start.numpy()
            else:
                probs = self._discounted_policy() if solved is None else solved
                self.policy.set_table((1 - NOISE) * probs + NOISE / self.pool.actions)
            self._hand_over(spent)
        measured = outcomes.terms(self.sampler.criterion.tail).mean(1)
        return Update.of(measured.tolist(), steps, {})

    def _hand_over(self, steps: int) -> None:
        self.tested, self.before = True, steps
        self.learner = self.make_learner(max(self.budget - steps, 1))

    def _solved(self, estimate: EstimatedModel) -> Floats | None:
        """The last search's policy, unless it failed or knew no way from a start to an end."""
        found = not self.table.search_failed and estimate.known[self.pool.starts > 0].all()
        return self.table.candidates[-1] if found else None

    def _agrees(
        self, estimate: EstimatedModel, probs: Floats, outcomes: Outcomes, steps: int
    ) -> bool:
        """Whether each statistic is what the estimate says, within the errors of both."""
        criterion, (ended, cut, _) = self.sampler.criterion, self.pool.endings
        risky = bool(self.table.objective.constraints) or not self.goal.is_neutral
        if criterion.must_end and risky and cut > MOST_CUT * (ended + cut):
            return False
        expected = estimate.statistics(probs)
        errors = estimate.standard_errors(probs, RESAMPLES, derive_seed(self.seed, TEST, 1))
        terms = outcomes.terms(criterion.tail)
        found, low, high = np.transpose([mean_interval(each, CONFIDENCE) for each in terms])
        reach = np.where(expected > found, high - found, found - low)
        allowed = np.hypot(reach, special.ndtri((1 + CONFIDENCE) / 2) * errors)
        edges = EDGE_STEPS * len(outcomes.values) / steps if criterion.long_run else 0
        rounding = max(ROUNDING, edges) * np.abs(found)
        rounding[1] += rounding[0] ** 2
        return bool((np.abs(found - expected) <= allowed + rounding).all())

    def _discounted_policy(self) -> Floats:
        """The best mean under a discount, for episodes that only a time limit is sure to end."""
        criterion = Criterion("discounted", 1 - 1 / max(self.pool.endings[2], 2))
        estimate, neutral = EstimatedModel(self.pool, criterion, self.goal.sign), Goal()
        try:
            return estimate.solve(neutral, False, 1, ROUGH * EFFORT, self.seed).probs
        except RlriskError:
            return self.table.candidates[0]

    def finish(self) -> None:
        self._method.finish()

    def findings(self) -> dict[str, Any]:
        return self._method.findings()

    def state_dict(self) -> dict[str, Any]:
        name = "network" if self.learner else "table"
        position = {"tested": self.tested, "before": self.before, "start": self.start}
        return position | {name: self._method.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "table" not in state:
            self._resume_learner(state["before"])
            self._method.load_state_dict(state["network"])
            return
        self.tested, self.start = state["tested"], state["start"]
        self.table.budget = self.budget if self.tested else state["table"]["budget"]
        self.table.load_state_dict(state["table"])

    def _resume_learner(self, steps: int) -> None:
        """Making a learner may change the policy, which has been loaded already."""
        if not self.learner:
            policy = self.policy.policy
            saved = deepcopy(policy.state_dict())
            self._hand_over(steps)
            policy.load_state_dict(saved)

    def inherit(self, state: dict[str, Any]) -> None:
        """Keep the other run's samples. If it went to the learner, so does this one, at once."""
        if "table" in state:
            self.table.inherit(state["table"])
        else:
            self._hand_over(self.table.steps)
            self._method.inherit(state["network"])
