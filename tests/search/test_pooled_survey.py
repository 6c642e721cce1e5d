import copy

import numpy as np
import pytest

from benchmarks.judging import CRITERIA, Case, prepared, reference
from rlrisk.estimators.estimate import Units
from rlrisk.exact.moments import table_moments
from rlrisk.objectives.goals import Goal
from rlrisk.search.candidates import Candidate
from rlrisk.search.deterministic import DeterministicPolicies
from rlrisk.search.pooled_critic import PooledCritic
from rlrisk.search.pooled_survey import PooledSurvey
from tests.helpers import assert_unbiased, limited, sampler_for, small_sampler, true_moments


def survey_of(sampler, bound, steps, seed=0):
    state_of_parameter, stages = (
        sampler.simulator.state_of_parameter,
        np.arange(sampler.criterion.stages)[:, None],
    )
    corners = DeterministicPolicies(
        (state_of_parameter + stages * (state_of_parameter[-1] + 1)).ravel(), 0.0
    )
    critic = PooledCritic(corners.group, sampler.criterion, Units(0.0, 2.0), sampler.policy.offset)
    objective = Goal("variance-constrained", bound).objective(1.0)
    survey = PooledSurvey(critic, corners, objective)
    survey.sample(sampler, steps, seed)
    return survey


@pytest.mark.parametrize("offset", [0.0, 0.2])
@pytest.mark.parametrize("kind", ["discounted", "episodic", "finite-horizon"])
def test_the_critic_knows_the_moments_of_a_policy_that_never_ran(tmp_path, kind, offset):
    model, sampler = small_sampler(kind, tmp_path, offset)
    surveys = [survey_of(sampler, 1.0, 20_000, seed) for seed in range(20)]
    sampler.policy.theta_array[:] *= -3
    other = [Candidate(sampler.policy.theta_array, [], [0.0], 0.0)]
    judged = [survey.judged(other)[0] for survey in surveys]
    statistics = np.array([each.statistics for each in judged])
    assert_unbiased(statistics, true_moments(model, sampler).detach(), resolution=0.01)
    # With a bound of 1, the excess is in the variance's own units.
    assert 0.6 < np.mean([each.noise for each in judged]) / statistics[:, 1].std() < 1.6


@pytest.mark.parametrize("number", range(2))
@pytest.mark.quick_sample("1")
def test_the_search_finds_the_best_policy_from_uniform_samples(number):
    case, criterion = Case("discounted", "", number, 0.5, 0), CRITERIA["discounted"]
    sampler = sampler_for(case.model, criterion)
    sampler.policy.theta_array[:] = 0
    survey = survey_of(sampler, case.bound, 5_000_000)
    theta = survey.search(survey.judged([Candidate(sampler.policy.theta_array, [], [0.0], 0.0)]))
    mean, variance = table_moments(case.model, criterion, survey.corners.probs(theta)[None])
    best, width = reference(case.model, "discounted", case.bound)
    assert mean >= best - 0.02 * width
    assert variance <= 1.02 * case.bound


def test_a_find_replaces_the_last_climbs_only_if_it_is_clearly_better(machine):
    discounted = {"criterion": {"name": "discounted", "gamma": 0.9}, "objective": limited(25)}
    setup, _ = prepared(machine | discounted)
    survey, uniform = survey_of(setup.sampler, 25, 1_000_000), setup.policy.theta_array

    def found(*thetas):
        return survey.judged([Candidate(theta, [], [0.0], 0.0) for theta in thetas])

    best, worse = survey.search(found(uniform)), uniform
    assert survey.rival(found(best, worse, worse)).theta is best
    assert survey.rival(found(worse, best, worse)) is None
    assert survey.rival(found(best, best, worse)) is None


def test_a_run_stopped_in_the_survey_resumes_to_the_same_policy(machine):
    config = machine | {"criterion": "discounted", "objective": limited(25), "steps": 4e5}
    (whole, method), (resumed, again) = prepared(config), prepared(config)
    while method.pooled.critic.starts.sum() < 100:
        method.update()
    assert method.phase_name == "survey"
    resumed.policy.load_state_dict(whole.policy.state_dict())
    again.load_state_dict(copy.deepcopy(method.state_dict()))
    for each in (method, again):
        while each.learning:
            each.update()
        each.finish()
    assert resumed.policy.theta_array.tolist() == whole.policy.theta_array.tolist()
