"""How rewards add up to an outcome, and which statistics of it are wanted."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.objectives.cost_risks import CostRisk
from rlrisk.objectives.tails import REPORTED_LEVEL, Risk, Tail

TRAINING_TAIL = 1e-2
MEASURING_TAIL = 1e-5


class _ChosenByName(type):
    """Makes `Criterion(name, ...)`, and so `dataclasses.replace`, build that name's subclass."""

    def __call__(cls, name: str, *arguments: Any, **keywords: Any) -> Any:
        if name not in CRITERIA:
            raise RlriskError(f"There is no criterion {name!r}. Use one of: {', '.join(CRITERIA)}.")
        return type.__call__(CRITERIA[name], name, *arguments, **keywords)


@dataclass(frozen=True)
class Criterion(metaclass=_ChosenByName):
    """The outcome of a trajectory: here its plain total, which each subclass changes as it needs.

    `Criterion("discounted", 0.9)` builds the subclass of that name. Shared code asks for the
    property that it depends on, and never compares the name.
    """

    name: str
    gamma: float = 1.0
    horizon: int = 0
    """The horizon under finite-horizon, and the cap on an episode under episodic."""
    normalised: bool = False
    costs: tuple[str, ...] = ()
    """The named costs that are limited. They add up as the rewards do."""
    tail: Risk | None = None
    """The statistic of the losses that the goal needs, such as a CVaR."""
    cost_risks: tuple[CostRisk, ...] = ()
    """The limited statistics of those costs, other than their means."""

    long_run: ClassVar[bool] = False
    """Whether the outcomes are the single steps of chains that never end, and not totals."""
    staged: ClassVar[bool] = False
    """Whether there is a fixed number of stages, so that a policy has a rule for each."""
    must_end: ClassVar[bool] = False
    """Whether a total exists only if its episode reaches a terminal state."""
    discounts: ClassVar[bool] = False
    """Whether the weights fall geometrically, so that cutting a total has a known error."""
    cut_has_future: ClassVar[bool] = False
    """Whether the rewards after a time limit still count, so that they must be estimated."""

    outcome_word: ClassVar[str] = "total"
    """What a report calls the outcome, before "reward" or "cost"."""
    trajectories_word: ClassVar[str] = "trajectories"
    length_key: ClassVar[str | None] = None
    """The key of the criterion's settings that decides how long a trajectory is."""

    @property
    def title(self) -> str:
        return self.name

    @property
    def statistics(self) -> int:
        """How many: the mean, the variance, each cost, each cost's risk, and any of the tail."""
        return 2 + len(self.costs) + len(self.cost_risks) + bool(self.tail)

    def risk_of(self, cost: str, statistic: str) -> CostRisk:
        return next(each for each in self.cost_risks if (each.cost, each.name) == (cost, statistic))

    @property
    def risky_totals(self) -> list[int]:
        """The numbers of the costs whose totals have a limit on their risk."""
        numbers = {self.costs.index(each.cost) for each in self.cost_risks}
        return [] if self.long_run else sorted(numbers)

    @property
    def needs_step_costs(self) -> bool:
        """Whether a limit is on the risk of single steps' costs."""
        return self.long_run and bool(self.cost_risks)

    @property
    def tail_of_total(self) -> bool:
        """Whether the goal needs a statistic of the total's tail, and so the total so far."""
        return self.tail is not None and not self.long_run

    @property
    def of_return(self) -> bool:
        """Whether the variance is that of the return, and not of single rewards."""
        return not self.long_run and not self.normalised

    @property
    def tail_level(self) -> float:
        """The share of worst outcomes that VaR and CVaR are reported for."""
        return self.tail.level if isinstance(self.tail, Tail) else REPORTED_LEVEL

    @property
    def fixed_horizon(self) -> int:
        """The number of stages where that is fixed, and otherwise 0."""
        return self.horizon if self.staged else 0

    @property
    def stages(self) -> int:
        """The rows of a table of the policy, which has one rule unless it has one a stage."""
        return self.horizon if self.staged else 1

    @property
    def total_weight(self) -> float:
        """The outcome of a reward of 1 at every step."""
        return float(self.horizon)

    @property
    def between_weight(self) -> float:
        """How much the differences between trajectories count in the variance."""
        return 1 - self.gamma if self.normalised else 1.0

    @property
    def equivalent_gamma(self) -> float | None:
        """The discount factor with the same total weight. None if the criterion fixes no length."""
        return None

    def length(self, tail: float = TRAINING_TAIL) -> int:
        """The steps after which at most `tail` of a return's weight is left. A chain has 0."""
        return self.horizon

    def step_weights(self, length: int) -> Floats:
        """The weight of each step's reward in a trajectory of this length."""
        return self.gamma ** np.arange(length, dtype=np.float64)

    def steps_averaged(self, steps: int, outcomes: int) -> float:
        """How many single steps each sampled outcome is the mean of. A total is no such mean."""
        return 1

    def unended(self, trajectories: int, ended: float) -> int:
        """How many of the trajectories had to reach a terminal state, and were cut instead."""
        return 0

    def policy_needs_clock(self, accumulated: bool) -> bool:
        """Whether a policy must be told the time, given whether the total so far is seen."""
        return False

    def clock(self, time: Any) -> Any:
        """What a network is told of the step's number."""
        return time

    def time_of(self, clock: Floats) -> Ints:
        """Undo `clock`."""
        return np.rint(clock).astype(np.int64)


class Average(Criterion):
    """The long-run mean of the rewards. Risk is that of a single step's reward."""

    long_run = True
    cut_has_future = True
    outcome_word = "one-step"
    trajectories_word = "chains"

    @property
    def total_weight(self) -> float:
        return 1.0

    def step_weights(self, length: int) -> Floats:
        return np.full(length, 1 / length)

    def steps_averaged(self, steps: int, outcomes: int) -> float:
        return steps / outcomes


class Discounted(Criterion):
    """The sum of the rewards, where that of step t has the weight gamma ** t."""

    discounts = True
    cut_has_future = True
    outcome_word = "discounted"
    length_key = "gamma"

    @property
    def title(self) -> str:
        return f"{self.name} (γ = {self.gamma})"

    @property
    def total_weight(self) -> float:
        return 1 / (1 - self.gamma)

    @property
    def equivalent_gamma(self) -> float:
        return self.gamma

    def length(self, tail: float = TRAINING_TAIL) -> int:
        return math.ceil(math.log(tail) / math.log(self.gamma)) if self.gamma > 0 else 1

    def step_weights(self, length: int) -> Floats:
        """The second half stands in for the steps cut off.

        So adding a constant to every reward moves the mean by exactly the right amount.
        """
        weights = super().step_weights(length)
        weights[length // 2 :] += self.gamma**length / (1 - self.gamma) / (length - length // 2)
        return weights

    def policy_needs_clock(self, accumulated: bool) -> bool:
        """The total so far says little without the weight of what is still to come."""
        return accumulated

    def clock(self, time: Any) -> Any:
        """The step's weight."""
        return self.gamma**time

    def time_of(self, clock: Floats) -> Ints:
        tiny = np.finfo(float).tiny
        return super().time_of(np.log(np.maximum(clock, tiny)) / math.log(max(self.gamma, tiny)))


class Episodic(Criterion):
    """The sum of the rewards until a terminal state. A sampled episode is cut at `horizon`."""

    must_end = True
    length_key = "max_steps"

    def unended(self, trajectories: int, ended: float) -> int:
        return trajectories - int(ended)


class FiniteHorizon(Criterion):
    """The sum of the rewards of `horizon` stages."""

    staged = True
    length_key = "horizon"

    @property
    def title(self) -> str:
        return f"{self.name} ({self.horizon} stages)"

    @property
    def equivalent_gamma(self) -> float:
        return 1 - 1 / self.horizon

    def policy_needs_clock(self, accumulated: bool) -> bool:
        return True


CRITERIA: dict[str, type[Criterion]] = {
    "average": Average,
    "discounted": Discounted,
    "episodic": Episodic,
    "finite-horizon": FiniteHorizon,
}
