"""Random models with the shapes that trip solvers: cycles, traps, ties and unreachable states."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rlrisk import RlriskError
from rlrisk.objectives.goals import Goal
from rlrisk.optim.projections import box
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import check_fits_criterion, state_graph, states_in_play
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.timescales import multiplier_of
from rlrisk.settings.algorithms import MultiplierSettings
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.solver import SolverOptions, solve_exactly
from tests.helpers import CRITERIA, sampler_for, true_moments

SEEDS = st.integers(0, 10**6)


def degenerate_model(seed, kind):
    """Most moves are certain, and rewards take few values. Episodes only ever lose."""
    random = np.random.default_rng(seed)
    states, rows = random.integers(1, 6), []
    reached = states + (kind != "average")
    for state in range(states):
        for action in range(random.integers(1, 3)):
            probs = [[1.0], [1.0], [0.5, 0.5], [0.25, 0.75]][random.integers(4)]
            for prob in probs:
                reward = random.integers(-2, 1 if kind == "episodic" else 3)
                rows.append((state, action, random.integers(reached), prob, reward))
    table, names = np.array(rows), [str(state) for state in range(reached)]
    model = TabularModel.from_rows("random", names, "ab", table[:, :3].astype(int), *table.T[3:])
    try:
        check_fits_criterion(model, kind)
    except RlriskError:
        assume(False)
    return model


def best_by_enumeration(model, criterion):
    choices = [range(*ends) for ends in itertools.pairwise(model.first_pair) if ends[0] < ends[1]]
    tables = (np.bincount(chosen, minlength=model.pairs) for chosen in itertools.product(*choices))
    return np.nanmax([table_moments(model, criterion, 1.0 * table)[0] for table in tables])


@pytest.mark.parametrize("kind", ["average", "discounted", "episodic"])
@given(seed=SEEDS)
def test_every_solver_finds_the_best_of_all_deterministic_policies(kind, seed):
    model, criterion = degenerate_model(seed, kind), CRITERIA[kind]
    best = best_by_enumeration(model, criterion)
    for method in ("policy-iteration", "value-iteration", "linear-program"):
        solver = SolverOptions(method=method, max_iterations=2000)
        table = solve_exactly(model, criterion, Goal(), solver).table
        assert table_moments(model, criterion, table)[0] == pytest.approx(best, abs=1e-7), method


@given(seed=SEEDS)
def test_rows_are_kept_in_order_and_restriction_changes_no_figure(seed):
    model, criterion = degenerate_model(seed, "discounted"), CRITERIA["discounted"]
    keys = (model.reward, model.next_state, model.pair_action[model.outcome_pair])
    assert np.lexsort((*keys, model.outcome_state)).tolist() == list(range(len(model.reward)))
    in_play, steps = states_in_play(model), state_graph(model).toarray() + np.eye(len(model.states))
    assert in_play.tolist() == (model.start @ np.linalg.matrix_power(steps, 6) > 0).tolist()
    table = model.normalised(np.arange(1.0, model.pairs + 1))
    part = table_moments(model.restricted_to(in_play), criterion, table[in_play[model.pair_state]])
    assert part == pytest.approx(table_moments(model, criterion, table))


@pytest.mark.parametrize("kind", CRITERIA)
@settings(max_examples=15)
@given(seed=SEEDS)
def test_simulation_agrees_with_the_exact_moments_of_any_chain(kind, seed):
    model = degenerate_model(seed, kind)
    sampler = sampler_for(model, CRITERIA[kind])
    outcomes = measure(sampler, sampler.policy.theta_array, 400_000, seed).outcomes
    sampled = (outcomes.values, outcomes.variance_terms)
    for terms, truth in zip(sampled, true_moments(model, sampler).tolist(), strict=True):
        # A cycle has no noise, but a batch can cut it short.
        assert abs(terms.mean() - truth) <= 5 * terms.std() / len(terms) ** 0.5 + 2e-3


@given(
    values=arrays(np.float64, 5, elements=st.floats(allow_nan=False)),
    ends=st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=2).map(sorted),
)
def test_the_box_takes_each_weight_to_its_nearest_point(values, ends):
    box(*ends)(projected := torch.tensor(values))
    assert projected.tolist() == [sorted([*ends, value])[1] for value in values]


@given(
    violations=st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=8),
    optimiser=st.sampled_from(["sgd", "adam"]),
    method=st.sampled_from(["plain", "penalty"]),
)
def test_the_multiplier_stays_between_0_and_its_maximum(violations, optimiser, method):
    multiplier = multiplier_of(
        MultiplierSettings(optimiser=optimiser, method=method, rate=2, maximum=3)
    )
    for violation in violations:
        multiplier.step(violation, progress=0.0)
        assert 0 <= multiplier.value <= 3
