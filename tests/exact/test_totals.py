"""Dynamic programming on the total, against all history-dependent policies and their mixtures."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.tails import Tail
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.totals.solving import solve_with_total

STEPS, LEVEL = 3, 0.3
FINITE, EPISODIC = Criterion("finite-horizon", horizon=STEPS), Criterion("episodic", horizon=100)
OBJECTIVES = [
    *("mean", "variance-constrained", "min-variance", "mean-std", "sharpe"),
    *("cvar-constrained", "cvar", "chance-constrained", "entropic", "utility"),
]


def tiny_model(seed, kind="lattice", layered=False):
    """Two states a step. A `layered` one ends after STEPS steps, under any criterion."""
    random, rows = np.random.default_rng(seed), []
    states = 2 * STEPS if layered else 2
    for state, action in itertools.product(range(states), range(2)):
        first = min(state // 2 * 2 + 2, states) if layered else 0
        for _ in range(2):
            ends = first == states or (seed % 2 and random.random() < 0.2)
            rows.append((state, action, states if ends else first + random.integers(2)))
    probs, rewards = random.uniform(0.2, 1, len(rows)), random.integers(-2, 6, len(rows)) * 1.0
    rewards = {
        "lattice": rewards,
        "scaled": (rewards + 30) * np.pi * 1e-4,
        "costs": (rewards + 3) * 1e5,
        "real": rewards + random.random(len(rows)),
    }[kind]
    names, wear = [str(each) for each in range(states + 1)], {"wear": random.random(len(rows))}
    sign = -1 if kind == "costs" else 1
    model = TabularModel.from_rows("tiny", names, "ab", np.array(rows), probs, rewards, sign, wear)
    return model.starting_from({"0": 0.3, "1": 0.7}) if seed % 3 == 0 else model


def outcomes_of(model, pair):
    return range(model.first_outcome[pair], model.first_outcome[pair + 1])


def law_of(model, gamma, table, steps=STEPS):
    """The outcomes, their probabilities and the expected wear, by walking every history."""
    paths, ends, wear = [(s, 0.0, p) for s, p in enumerate(model.start) if p], [], 0.0
    for stage in range(steps):
        ends += [path for path in paths if model.terminal[path[0]]]
        going, paths = [path for path in paths if not model.terminal[path[0]]], []
        for state, total, prob in going:
            for choice, share in enumerate(table.probs[table.row(stage, state, total)]):
                for o in outcomes_of(model, model.first_pair[state] + choice) if share else ():
                    mass = prob * share * model.probability[o]
                    paths.append(
                        (model.next_state[o], total + gamma**stage * model.reward[o], mass)
                    )
                    wear += mass * gamma**stage * model.costs["wear"][o]
    _, values, probs = np.array(ends + paths).T
    return values, probs, wear


class AllPolicies:
    """Every deterministic policy that sees the whole history."""

    def __init__(self, model, gamma):
        self.model, self.gamma = model, gamma
        self.starts = [(s, p) for s, p in enumerate(model.start) if p]

    def points(self, *functions):
        """[policy, (wear, E of each function)], without those that are mixtures of others."""
        model = self.model

        def added(sets):
            found = sets[0]
            for each in sets[1:]:
                found = extreme((found[:, None] + each).reshape(-1, found.shape[1]))
            return found

        def onwards(stage, state, total):
            if stage == STEPS or model.terminal[state]:
                return np.array([[0.0, *(float(f(np.array(total))) for f in functions)]])
            weight, found = self.gamma**stage, []
            for pair in range(model.first_pair[state], model.first_pair[state + 1]):
                sets = []
                for o in outcomes_of(model, pair):
                    sets.append(
                        onwards(stage + 1, model.next_state[o], total + weight * model.reward[o])
                    )
                    sets[-1][:, 0] += weight * model.costs["wear"][o]
                    sets[-1] *= model.probability[o]
                found.append(added(sets))
            return np.vstack(found)

        return added([prob * onwards(0, state, 0.0) for state, prob in self.starts])

    def totals(self):
        model, paths, ended = self.model, {(s, 0.0) for s, _ in self.starts}, set()
        for stage in range(STEPS):
            ended |= {total for state, total in paths if model.terminal[state]}
            paths = {
                (model.next_state[o], total + self.gamma**stage * model.reward[o])
                for state, total in paths
                for o in np.flatnonzero(model.outcome_state == state)
            }
        return sorted(ended | {total for _, total in paths})

    def frontier(self, most_wear):
        """Means and variances, densely, round the edge of what mixtures within the limit reach."""
        points = self.points(lambda g: g, np.square)
        within, beyond = points[points[:, 0] <= most_wear], points[points[:, 0] > most_wear]
        share = ((most_wear - within[:, :1]) / (beyond[:, 0] - within[:, :1]))[..., None]
        mixed = (within[:, None] + share * (beyond - within[:, None])).reshape(-1, 3)
        edge = extreme(np.vstack([within, mixed])[:, 1:], least=3)
        mean, square = np.linspace(edge, np.roll(edge, 1, 0), 5001).reshape(-1, 2).T
        return mean, np.maximum(square - mean**2, 0)


def extreme(points, least=200):
    if len(points) <= least:
        return points
    scaled = (points - points.mean(0)) / (np.ptp(points, axis=0) + 1e-300)
    return points[ConvexHull(scaled, qhull_options="QJ").vertices]


def best_mixture(values, *violations):
    rows, unit = [row / (np.abs(row).max() or 1) for row in violations], np.abs(values).max() or 1
    found = linprog(-values / unit, rows, np.zeros(len(rows)), [np.ones(len(values))], [1])
    return -found.fun * unit if found.status == 0 else -np.inf


def brute_force(policies, goal):
    """The best value in terms of rewards, or a little less for the variance's objectives."""
    most_wear, name = goal.costs.get("wear", 1e3), goal.name
    if name in OBJECTIVES[1:5]:
        mean, variance = policies.frontier(most_wear)
        if name == "variance-constrained":
            return mean[variance <= goal.bound].max(initial=-np.inf)
        if name == "min-variance":
            return -variance[mean >= goal.sign * goal.target].min(initial=np.inf)
        std = np.sqrt(variance + 1e-300)
        return (mean - goal.weight * std if name == "mean-std" else mean / std).max()
    found = []
    for level in policies.totals() if name.startswith("cvar") else [0.0]:
        term = (lambda g, level=level: goal.risk.terms(g, level)) if goal.risk else np.positive
        if name == "entropic":
            term = lambda g: -np.exp(-goal.aversion * g)  # noqa: E731
        wear, mean, risk = policies.points(np.positive, term).T
        limits = {
            "cvar-constrained": [goal.sign * goal.bound - risk],
            "chance-constrained": [risk - goal.probability],
        }
        values = mean if name in limits else risk
        found.append(best_mixture(values, wear - most_wear, *limits.get(name, ())))
    return -np.log(-found[0]) / goal.aversion if name == "entropic" else max(found)


def goal_for(name, model, criterion, limited):
    """A goal whose limits the neutral policy misses."""
    neutral = solve_with_total(model, criterion, Goal())
    values, probs, wear = law_of(model, criterion.gamma, neutral.table)
    (mean, variance), sign = neutral.statistics, model.sign
    std, bar = max(variance**0.5, 0.1 * np.ptp(model.reward)), values[probs.argmax()]
    keys = {
        "variance-constrained": {"bound": 0.6 * std**2},
        "min-variance": {"target": sign * (mean - 0.3 * std)},
        "cvar-constrained": {"bound": sign * (Tail(LEVEL).of(values, probs) + 0.05 * std)},
        "chance-constrained": {
            "threshold": sign * bar,
            "probability": 0.8 * probs @ (values < bar),
        },
        "entropic": {"aversion": 1 / std},
        "utility": {"function": lambda g: np.tanh((sign * g - mean) / std)},
    }
    least_wear = AllPolicies(model, criterion.gamma).points(np.positive)[:, 0].min()
    costs = {"wear": (wear + least_wear) / 2 + 1e-3} if limited else {}
    return Goal(name, level=LEVEL, sign=sign, costs=costs, **keys.get(name, {})), std


def check(name, model, criterion, limited, exact):
    goal, std = goal_for(name, model, criterion, limited)
    found = solve_with_total(model, criterion, goal)
    best = brute_force(AllPolicies(model, criterion.gamma), goal)
    values, probs, wear = law_of(model, criterion.gamma, found.table)
    mean = probs @ values
    truth = [mean, probs @ (values - mean) ** 2, *[wear] * limited]
    units = np.array([std, std**2, 1])[: len(truth)]
    errors = np.abs(found.evaluation.statistics - truth)
    assert (errors <= found.evaluation.errors + 1e-9 * units).all()
    if goal.risk:
        truth.append((Tail(LEVEL) if "cvar" in name else goal.risk).of(values, probs))
        known, rounding = found.evaluation.risk(goal.risk), 1e-9 * (std + abs(truth[-1]))
        assert known.low - rounding <= truth[-1] <= known.high + rounding
    if best == -np.inf:
        assert found.optimality == "best found"
        assert found.infeasible or not exact
        return
    assert not found.infeasible
    assert goal.objective(std).violation(*truth) <= 1e-8
    sign = {"min-variance": -1, "sharpe": 1, "utility": 1}.get(name, goal.sign)
    unit = {"min-variance": std**2, "sharpe": abs(best), "utility": 1}.get(name, std)
    assert sign * found.value >= best - (1e-7 if exact else 2e-2) * unit
    if exact:
        assert found.optimality == "optimal"
        assert not found.evaluation.errors.any()
        assert sign * found.value <= best + 1e-3 * unit
    if found.best_possible is not None:
        assert sign * found.best_possible >= best - 1e-7 * unit


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize(
    ("seed", "kind"), list(enumerate(["lattice", "lattice", "costs", "scaled"]))
)
def test_on_a_lattice_the_answer_is_the_best_of_all_policies(name, seed, kind):
    check(name, tiny_model(seed, kind), FINITE, limited=seed in (1, 3), exact=True)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_episodes_agree_with_brute_force(name):
    check(name, tiny_model(5, layered=True), EPISODIC, limited=False, exact=True)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("criterion", [FINITE, Criterion("discounted", 0.83)], ids=lambda c: c.name)
def test_off_a_lattice_the_bounds_hold_the_best_of_all_policies(name, criterion):
    discounted = criterion.gamma < 1
    check(name, tiny_model(7, "real", discounted), criterion, limited=discounted, exact=False)


@pytest.mark.parametrize("goal", [Goal("variance-constrained", 1e-3), Goal("cvar-constrained", 99)])
def test_a_limit_out_of_reach_is_proven_so_and_the_nearest_policy_is_given(goal):
    model, name = tiny_model(0), "cvar" if goal.risk else "min-variance"
    found = solve_with_total(model, FINITE, goal)
    nearest = solve_with_total(model, FINITE, replace(goal, name=name))
    assert found.infeasible
    assert found.best_possible is None
    assert found.statistics[-1] == pytest.approx(nearest.statistics[-1])
