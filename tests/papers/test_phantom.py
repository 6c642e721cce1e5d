from functools import cache

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rlrisk
from benchmarks.constraints import run_task
from benchmarks.judging import prepared, trained
from benchmarks.phantom_paper import (
    AFTER,
    BEFORE,
    FREE,
    LIMITED,
    SECTION_5_2,
    TRACKING_DEFAULTS,
    ending,
    gradient_samples,
    standing,
)
from rlrisk import RlriskError
from rlrisk.papers.phantom.coordinates import Canonical, Spherical, fill_probs, to_angles
from rlrisk.papers.phantom.estimators import LIFETIME
from tests.helpers import HEADER, assert_unbiased, policy_rows, tabular

# The cost's gradients in Section 5.2, with their signs put right.
PUBLISHED = {
    "canonical": [9.010, -18.680, 9.670, 45.947, -68.323, 22.377],
    "spherical": [-45.05, 55.07, 0, -187.58, 159.91, 0],
}
ARMS = "state,action,next_state,probability,reward,constraint_fuel\ns,on,s,1,1,1\ns,off,s,1,0,0\n"
CHANGING = (
    "state,action,next_state,probability,from_2e5,from_100000,reward\n"
    "a,left,b,1,1,0,0\na,left,a,0,0,1,0\na,right,b,0,0,1,0\na,right,a,1,1,0,0\nb,back,a,1,1,1,1\n"
)


@cache
def exact_gradients(coordinates):
    method = standing("exact", coordinates)
    means, _ = method.moments(method.coordinates())
    assert -means[0].item() == pytest.approx(-174.4636, abs=1e-4)
    return torch.stack([method.coordinates.direction(mean) for mean in means], 1).numpy()


@pytest.mark.parametrize("coordinates", PUBLISHED)
def test_autograd_through_the_modules_gives_the_papers_gradient(coordinates):
    assert -exact_gradients(coordinates)[:, 0] == pytest.approx(PUBLISHED[coordinates], abs=0.01)


def test_the_closed_forms_are_the_modules():
    pair_state, first_pair = np.array([0, 0, 0, 0, 1, 3, 3]), np.array([0, 4, 5, 5, 7])
    probs = np.array([0.1, 0.2, 0.3, 0.4, 1.0, 0.75, 0.25])
    canonical, spherical = Canonical(pair_state, probs), Spherical(pair_state, probs)
    angles, filled = spherical.psi.detach().numpy(), np.empty(7)
    fill_probs(True, first_pair, angles, filled)
    for each in (filled, canonical().detach().numpy(), spherical().detach().numpy()):
        assert each == pytest.approx(probs)
    worth = torch.arange(7.0, dtype=torch.float64).sin()
    in_logits = canonical.direction((canonical() @ worth) ** 2).numpy()[:, None].copy()
    to_angles(first_pair, angles, in_logits)
    assert in_logits[:, 0] == pytest.approx(spherical.direction((spherical() @ worth) ** 2).numpy())


@pytest.mark.parametrize("coordinates", PUBLISHED)
@pytest.mark.parametrize("estimator", ["frozen", "doeblin", "score"])
def test_each_estimator_gives_the_exact_gradients(estimator, coordinates):
    more = {"forgetting": 1, "batch": 500} if estimator == "score" else {}
    samples = gradient_samples(standing(estimator, coordinates, **more), 4000 if more else 1000)
    truth = exact_gradients(coordinates).T
    # A batch's own average biases its gradient by the order of 1 / its length.
    bias = 0.005 * np.abs(truth).max(1, keepdims=True)
    assert_unbiased(samples.transpose(0, 2, 1), truth, bias, resolution=0.1 if more else 0.02)


@pytest.mark.parametrize("estimator", ["frozen", "doeblin"])
def test_phantoms_outlive_a_batch_of_one_step(estimator):
    method = standing(estimator, "canonical", batch=1, average="running")
    samples = gradient_samples(method, 8000)[:, :, 0].reshape(40, 200, -1).mean(1)
    assert_unbiased(-samples, PUBLISHED["canonical"])


@pytest.mark.parametrize(
    ("average", "expected"),
    [
        ({"average": "batch"}, lambda means: means[-1]),
        ({"average": "running"}, np.mean),
        ({"average": "window", "window": 3}, lambda means: np.mean(means[-3:])),
        ({"average": "exponential", "delta": 0.5}, lambda means: means @ 0.5 ** np.r_[7, 7:0:-1]),
    ],
)
def test_the_averages_are_equations_57_to_59(average, expected):
    method = standing("frozen", "spherical", batch=10, **average)
    means = np.array([method.advance(1)[0] for _ in range(8)])
    assert method.memory.centres[0] == pytest.approx(expected(means))


def test_phantoms_that_wait_for_ever_take_no_memory_and_make_no_noise():
    method = standing("frozen", "spherical", [[0.5, 0.5, 1e-12], [1e-8, 0.5, 0.5]])
    method.advance(1_000_000)
    assert method.frozen.counts.shape == (18,) and method.frozen.counts.max() > 100_000
    usual = gradient_samples(standing("frozen", "spherical", SECTION_5_2), 100)
    assert gradient_samples(method, 100).std(0).max() < 2 * usual.std(0).max()


def test_doeblin_phantoms_that_never_couple_are_bounded_and_their_steps_counted(tmp_path):
    # Among many states, two walkers seldom meet.
    rows = (
        f"{s},step,{(s + 1) % 5000},1,0\n{s},skip,{(7 * s + 3) % 5000},1,1\n" for s in range(5000)
    )
    algorithm = {"name": "phantom", "estimator": "doeblin", "batch": 3000, "actor": {"rate": 0}}
    _, method = prepared(tabular(HEADER + "".join(rows), tmp_path, algorithm=algorithm))
    method.advance(1)
    assert LIFETIME / 10 < method.doeblin.living[0] <= LIFETIME
    assert method.steps > 10 * 3000


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"coordinates": "canonical", "estimator": "doeblin"},
        {"estimator": "score", "average": "window"},
        {"handler": "multiplier"},
        {"handler": "projected", "coordinates": "canonical"},
    ],
)
@pytest.mark.quick_sample("settings1")
def test_samples_alone_reach_the_constrained_optimum(settings):
    steps = 1.5e7 if settings.get("estimator") == "score" else 5e6
    cost, *limited = ending(LIMITED, {"algorithm": {"name": "phantom", **settings}, "steps": steps})
    assert cost == pytest.approx(BEFORE, rel=0.01) and max(limited) <= 0.2


@pytest.mark.quick_sample("primal-dual")
@pytest.mark.parametrize("handler", ["primal-dual", "multiplier", "projected"])
def test_exact_gradients_reach_it_too(handler):
    chosen = {"algorithm.estimator": "exact", "algorithm.handler": handler, "steps": 300_000}
    cost, *limited = ending(LIMITED, chosen)
    assert cost == pytest.approx(BEFORE, rel=0.005) and max(limited) <= 0.1


def test_a_fixed_multiplier_misses_by_its_error_over_the_penalty():
    faster = {"algorithm.estimator": "exact", "algorithm.actor.rate": 6e-5, "steps": 350_000}
    faster["algorithm.first_policy"] = [[0, 0.2, 0.8], [0, 0.3, 0.7]]
    _, *limited = ending("papers/phantom-fixed", faster)
    # Result 1, with the multipliers 5.18 and 6.80.
    assert limited == pytest.approx([(5.18 - 1) / 5, (6.80 - 1) / 5], abs=0.01)


def test_without_limits_it_finds_the_pure_optimum():
    assert ending(FREE, {"steps": 500_000}) == pytest.approx([-361.538], abs=0.2)


def misses_around_the_switch(config, overrides):
    _, method = prepared(config, overrides)
    costs = np.array([-method.update().mean for _ in range(500)])
    return np.abs([costs[83:166].mean() / BEFORE - 1, costs[333:].mean() / AFTER - 1])


def test_with_batches_of_ten_a_smaller_delta_has_less_bias():
    large, small = (
        misses_around_the_switch("papers/phantom-tracking", {"algorithm.delta": delta})
        for delta in (1, 0.1)
    )
    assert (small < large).all()


@pytest.mark.quick_sample("more1")
@pytest.mark.parametrize("more", [{}, {"algorithm.two_sided": True, "algorithm.delta": 1}])
def test_the_default_steps_follow_the_switch_with_batches_of_ten(more):
    assert misses_around_the_switch(LIMITED, TRACKING_DEFAULTS | more).max() < 0.1


@pytest.mark.parametrize("limit", [0.7, 0.0, -0.1])
def test_the_saved_policy_randomises_to_meet_the_limit(limit, tmp_path):
    config = tabular(ARMS, tmp_path, algorithm="phantom", constraints={"fuel": limit}, steps=1e6)
    run = rlrisk.train(config, tmp_path / "run")
    assert float(policy_rows(run)[0]["probability"]) == pytest.approx(max(limit, 0), abs=0.005)
    assert run.summary["verdict"] == ("violated" if limit < 0 else "met")
    tags = EventAccumulator(str(run.path)).Reload().Tags()["scalars"]
    assert {"constraint/fuel", "multiplier/fuel"} <= set(tags)


def test_rewards_and_costs_that_never_vary_do_no_harm(tmp_path):
    text = ARMS.replace("1,1,1", "1,0,0")
    setup = trained(
        tabular(text, tmp_path, algorithm="phantom", constraints={"fuel": 0}, steps=1e4)
    )
    assert np.exp(setup.policy.theta_array.ravel()) == pytest.approx([0.5, 0.5], abs=0.05)


def test_defaults_suit_a_random_model():
    result = run_task("average", False, {"algorithm": "phantom", "steps": 5e6}, seed=20_003)
    assert max(result.gap, result.violation) <= 0.02


def changing(text, folder):
    config = tabular(text, folder, algorithm="phantom", steps=300_000)
    config["problem"]["name"] = "changing"
    return config


def test_a_model_file_changes_on_its_schedule(tmp_path):
    _, method = prepared(changing(CHANGING, tmp_path))
    lefts = []
    for end in (100_000, 200_000, 300_000):
        while method.steps < end:
            method.update()
        lefts.append(method.probs[0])
    assert lefts == pytest.approx([1, 0, 1], abs=0.03)
    best = rlrisk.train(changing(CHANGING, tmp_path) | {"algorithm": "exact"}, tmp_path / "run")
    assert rlrisk.load_policy(best).probabilities("a")["left"] == 1


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("b,1,1,0", "b,1,0.9,0", "column from_2e5, lines 2, 3: .* sum to 0.9"),
        ("from_2e5", "from_1e5", "needs a step of its own"),
        ("from_2e5", "from_2.5", "needs a step of its own"),
        ("from_", "note_", "no column gives later probabilities"),
        ("from_2e5", "from_9e5", "changes at step 900,000, but the run ends at 300,000"),
    ],
)
def test_a_faulty_schedule_is_refused(old, new, expected, tmp_path):
    with pytest.raises(RlriskError, match=expected):
        prepared(changing(CHANGING.replace(old, new), tmp_path))


def test_a_divergence_stops_training():
    wild = {"algorithm.actor.rate": 1e308}
    with pytest.raises(RlriskError, match="not finite"):
        trained("papers/phantom-fixed", wild)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"criterion": "discounted"}, "for criterion 'average'"),
        ({"objective": "sharpe"}, "objective 'mean'"),
        ({"problem": "traffic"}, "only a table"),
        ({"policy.initial": 1}, "its own coordinates"),
        ({"algorithm.window": 5}, "is for average window"),
        ({"algorithm.estimator": "exact", "algorithm.tail": 0.5}, "need no averaging"),
        ({"algorithm.batch": 100, "steps": 10}, "longer than the run"),
        ({"algorithm.first_policy": [[0.5, 0.4]]}, "row 1 sums to 0.9"),
        ({"algorithm.first_policy": [[0.5, 0.5]]}, "must have 2 rows"),
        ({"algorithm": "spsa", "problem.switch": 5}, "changes during the run"),
        ({"constraints": {"beta3": 0}}, "beta3"),
    ],
)
def test_what_would_be_ignored_is_refused(overrides, expected):
    with pytest.raises(RlriskError, match=expected):
        prepared(LIMITED, overrides)
