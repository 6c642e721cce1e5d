"""How often `met` is said when the truth is just outside a limit, and when it is 10% inside.

Each model has one action, and its statistics are known exactly. A loss is both a negative reward
and a named cost. For a total, one loss comes after a geometric wait. Under `average` one comes at
every step, once the chain has left a calm start in which there are none. A crash is so rare that
small samples have none.
"""

import argparse
from collections.abc import Sequence
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.judging import in_parallel
from rlrisk.arrays import Floats
from rlrisk.evaluation.assessment import FEWEST_STEPS, LINEAR_CAP
from rlrisk.evaluation.rollout_evidence import look_sizes, settle
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.task import Task
from rlrisk.objectives.criteria import MEASURING_TAIL, Criterion
from rlrisk.objectives.objectives import Constraint
from rlrisk.problems.model import TabularModel
from rlrisk.problems.tabular import tabular_problem
from rlrisk.rollouts.sampler import Sampler
from rlrisk.runs.tasks import make_sampler

LEVEL, JUST_OUTSIDE, INSIDE = 0.05, -1e-4, 0.1
EPISODES = (10, 100, 1000, 10_000)
# Under `average`, this many steps stand for one episode.
CHAIN_STEPS_AN_EPISODE = 20
CRITERIA = {
    "average": Criterion("average", costs=("loss",)),
    "discounted": Criterion("discounted", 0.5, costs=("loss",)),
    "episodic": Criterion("episodic", horizon=1000, costs=("loss",)),
    "finite-horizon": Criterion("finite-horizon", horizon=3, costs=("loss",)),
}


def _atoms(law: stats.rv_continuous) -> tuple[Floats, Floats]:
    """Probabilities and values that follow the law's tail down to one in ten million."""
    edges = np.r_[np.linspace(1, 0.1, 19)[:-1], np.geomspace(0.1, 1e-7, 41), 0.0]
    return -np.diff(edges), law.isf((edges[:-1] + edges[1:]) / 2)


LAWS = {
    "normal": _atoms(stats.norm(3, 1)),
    "lognormal": _atoms(stats.lognorm(1)),
    "Pareto 3": _atoms(stats.pareto(3)),
    "rare loss": (np.array([0.495, 0.495, 0.01]), np.array([0.0, 1.0, 30.0])),
    "crash": (np.array([0.999, 0.001]), np.array([0.0, 1.0])),
}


class Case(NamedTuple):
    criterion: str
    law: str
    wait: float = 2.0
    """The mean number of steps until the first loss."""
    on_time: bool = False
    """Whether the wait is always that long."""


CASES = [
    *(Case(*each) for each in product(CRITERIA, ("lognormal", "Pareto 3", "rare loss", "crash"))),
    *(Case("average", "normal", wait) for wait in (100.0, 1000.0, 10_000.0)),
    Case("average", "normal", 8760, on_time=True),
]


@cache
def _sampler(case: Case) -> Sampler:
    probs, losses = LAWS[case.law]
    # A wait that is always as long passes through a state for each step.
    struck, leaving = (int(case.wait), 1.0) if case.on_time else (1, 1 / case.wait)
    rows = [(state, state + 1, 1.0, 0.0) for state in range(struck - 1)]
    rows += [] if case.on_time else [(0, 0, 1 - leaving, 0.0)]
    outcomes = list(zip(probs, losses, strict=True))
    rows += [(struck - 1, struck, prob * leaving, loss) for prob, loss in outcomes]
    if case.criterion == "average":
        rows += [(struck, struck, prob, loss) for prob, loss in outcomes]
    state, following, prob, loss = np.array(rows).T
    indices = np.stack([state, 0 * state, following], axis=1).astype(np.int64)
    names = [str(each) for each in range(struck + 1)]
    model = TabularModel.from_rows(
        case.law, names, ["go"], indices, prob, -loss, costs={"loss": loss}
    )
    task = Task(tabular_problem(model), CRITERIA[case.criterion])
    return make_sampler(task, LinearPolicy(task))


def _limits(case: Case, slack: float) -> list[Constraint]:
    """On the variance, the CVaR and the cost, each `slack` of its size looser than the truth."""
    (probs, losses), criterion = LAWS[case.law], CRITERIA[case.criterion]
    if case.criterion != "average":
        time = np.arange(200)
        counted = criterion.gamma**time * (time < (criterion.horizon or np.inf))
        probs = np.outer(stats.geom.pmf(time + 1, 1 / case.wait), probs).ravel()
        losses = np.outer(counted, losses).ravel()
    mean, worst_first = probs @ losses, np.argsort(-losses)
    in_tail = np.diff(np.minimum(probs[worst_first].cumsum(), LEVEL), prepend=0.0)
    scale = 1 / (1 - slack)
    return [
        Constraint("variance", scale * probs @ (losses - mean) ** 2, 1.0),
        Constraint("cvar", -scale * in_tail @ losses[worst_first] / LEVEL, 1.0),
        Constraint("cost", scale * mean, 1.0, "loss"),
    ]


def steps_for(case: Case, episodes: int) -> int:
    if case.criterion == "average":
        return CHAIN_STEPS_AN_EPISODE * episodes
    length = CRITERIA[case.criterion].length(MEASURING_TAIL)
    return round(episodes * sum((1 - 1 / case.wait) ** time for time in range(length)))


def share_met(case: Case, sizes: Sequence[int], slack: float, trials: int) -> Floats:
    """For the three limits. With several looks each has its own rollouts, since each can stop."""
    sampler, limits = _sampler(case), _limits(case, slack)
    together = [limits] if len(sizes) == 1 else [[limit] for limit in limits]
    verdicts = [
        finding.verdict
        for seed, some in product(range(trials), together)
        for finding in settle(sampler, sampler.policy.theta_array, some, sizes, seed)[1].values()
    ]
    return np.reshape(np.array(verdicts) == "met", (trials, -1)).mean(0)


def _row(trials: int, case: Case) -> str:
    plans = [[steps_for(case, episodes)] for episodes in EPISODES]
    plans.append(look_sizes(steps_for(case, 400), steps_for(case, 10_000)))
    cells = [share_met(case, sizes, JUST_OUTSIDE, trials) for sizes in plans]
    cells.append(share_met(case, look_sizes(FEWEST_STEPS, LINEAR_CAP), INSIDE, trials // 50))
    text = ("/".join(f"{100 * share:.1f}" for share in cell).rjust(18) for cell in cells)
    return f"{case.criterion:15}{case.law:10}{case.wait:>6g}{''.join(text)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="a fiftieth as many are inside")
    parser.add_argument("--laws", nargs="+", choices=list(LAWS), default=list(LAWS))
    arguments = parser.parse_args()
    cases = [case for case in CASES if case.law in arguments.laws]
    titles = [*(f"{episodes:,} episodes" for episodes in EPISODES), "four looks", "10% inside"]
    print("% met for variance/CVaR/cost".ljust(31) + "".join(title.rjust(18) for title in titles))
    for row in in_parallel(partial(_row, arguments.trials), cases):
        print(row, flush=True)


if __name__ == "__main__":
    main()
