"""How often the 95% intervals of fresh rollouts hold the true mean and variance."""

import numpy as np
from scipy import stats

from benchmarks.judging import in_parallel
from rlrisk.evaluation.assessment import FEWEST_STEPS, sampled_statistics
from rlrisk.evaluation.samples import draw_sample
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.task import Task
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.problems.tabular import tabular_problem
from rlrisk.runs.tasks import make_sampler
from rlrisk.tabular.exact.moments import table_moments

AVERAGE, DISCOUNTED = Criterion("average"), Criterion("discounted", 0.9)
# Rows of (state, next state, probability, reward), with one action.
RARE_LOSS = [(0, 0, 0.99, 1), (0, 0, 0.009, -10), (0, 0, 0.001, -100)]
LOGNORMAL = [(0, 0, 1e-3, np.exp(1.5 * z)) for z in stats.norm.ppf(np.arange(0.5, 1000) / 1000)]
STICKY = [(0, 0, 0.995, 1), (0, 1, 0.005, 0), (1, 1, 0.97, -6), (1, 0, 0.03, 0)]
CASES = {
    "rare large losses, discounted": (RARE_LOSS, DISCOUNTED),
    "rare large losses, average": (RARE_LOSS, AVERAGE),
    "lognormal rewards, discounted": (LOGNORMAL, DISCOUNTED),
    "slowly mixing chain, average": (STICKY, AVERAGE),
    "geometric episodes": ([(0, 0, 0.9, 1), (0, 1, 0.1, 0)], Criterion("episodic", horizon=1000)),
}


def coverage(name: str, trials: int = 1000) -> tuple[float, float]:
    """For the mean and the variance, at the fewest steps that an evaluation takes by default."""
    rows, criterion = CASES[name]
    state, following, prob, reward = np.array(rows, dtype=np.float64).T
    indices = np.stack([state, 0 * state, following], axis=1).astype(np.int64)
    names = [str(number) for number in range(indices.max() + 1)]
    model = TabularModel.from_rows(name, names, ["go"], indices, prob, reward)
    task = Task(tabular_problem(model), criterion)
    sampler = make_sampler(task, LinearPolicy(task))
    mean, variance = table_moments(model, criterion, np.ones(model.pairs))
    means = variances = 0
    for seed in range(trials):
        sample = draw_sample(sampler, sampler.policy.theta_array, FEWEST_STEPS, seed)
        statistics = sampled_statistics(sample, 1)
        means += statistics.mean.low <= mean <= statistics.mean.high
        variances += statistics.variance.low <= variance <= statistics.variance.high
    return means / trials, variances / trials


def main() -> None:
    for name, (mean, variance) in zip(CASES, in_parallel(coverage, CASES), strict=True):
        print(f"{name:32} mean {mean:.1%}, variance {variance:.1%}")


if __name__ == "__main__":
    main()
