"""Copies that are not independent are noticed, and others are left in peace."""

import itertools
import random

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.problems.trials import play, start
from rlrisk.runs.environment_check import try_problem
from rlrisk.runs.setup import set_up
from tests.environments import Arms, Constant, own
from tests.problems.worker_envs import Centred, Noisy, fixed

MODULE_GENERATOR = np.random.default_rng(0)


def problem_of(factory, workers=0, **sections):
    return set_up(load_config(own(factory, **sections), {"problem.workers": workers})).problem


class SharedClock(Constant):
    clock = np.zeros(1)

    def reset(self, *, seed=None, options=None):
        self.clock[0] = 0
        return 0, {}

    def step(self, action):
        self.clock[0] += 1
        return 0, 1.0, self.clock[0] >= 10, False, {}


REPEATING = {
    "own generator": lambda: Noisy(lambda self: self.made.normal(), fixed),
    "rare": lambda: Noisy(lambda self: self.made.random() < 1e-9, lambda: random.Random(1)),
    "partly seeded": lambda: Noisy(
        lambda self: self.np_random.normal() + self.made["noise"].randn(),
        lambda: {"noise": np.random.RandomState(1)},
    ),
    "drawn in advance": lambda: Noisy(
        lambda self: next(self.made), lambda: itertools.cycle(fixed().normal(size=999))
    ),
    "global rewound": lambda: Noisy(
        lambda self: np.random.normal(), renew=lambda self, seed: np.random.seed(42)
    ),
    "own rewound": lambda: Noisy(
        lambda self: self.made.normal(), renew=lambda self, seed: setattr(self, "made", fixed())
    ),
}
SOUND = {
    "deterministic": lambda: Constant(ends_after=3),
    "endless": Constant,
    "seeded": lambda: Noisy(lambda self: self.np_random.normal()),
    "unseeded": lambda: Noisy(lambda self: self.made.normal(), np.random.default_rng),
    "unseeded coin": lambda: Noisy(lambda self: random.SystemRandom().random() < 0.5, length=1),
    "fixed map": lambda: Noisy(lambda self: self.made[1], lambda: (g := fixed(), g.normal())),
    "global": lambda: Noisy(lambda self: np.random.normal()),
    "global seeded by reset": lambda: Noisy(
        lambda self: np.random.normal(), renew=lambda self, seed: np.random.seed(seed)
    ),
    "global seeded once": lambda: Noisy(lambda self: random.random(), lambda: random.seed(0)),
    "wrapped": lambda: wrappers.TimeLimit(Noisy(lambda self: self.np_random.normal()), 5),
}


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("case", REPEATING)
@pytest.mark.quick_sample(*(f"{case}-0" for case in REPEATING), "drawn in advance", "rare")
def test_copies_that_repeat_each_other_are_doubted(case, workers):
    (doubt,) = problem_of(REPEATING[case], workers).doubts()
    assert "repeat each other" in doubt


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("case", SOUND)
@pytest.mark.quick_sample("seeded", "global-0", "wrapped-0")
def test_sound_environments_are_not(case, workers):
    before = np.random.get_state()[1].copy(), random.getstate()
    assert problem_of(SOUND[case], workers).doubts() == ()
    assert (np.random.get_state()[1] == before[0]).all() and random.getstate() == before[1]


def test_a_modules_generator_repeats_only_across_workers():
    def factory():
        return Noisy(lambda self: MODULE_GENERATOR.normal())

    assert problem_of(factory).doubts() == ()
    assert "MODULE_GENERATOR" in problem_of(factory, workers=2).doubts()[0]


def test_a_late_draw_is_noticed_in_the_copies_in_use():
    problem = problem_of(
        lambda: Noisy(lambda self: self.time > 3000 and self.made.normal(), fixed, length=3010)
    )
    assert problem.doubts() == ()
    copies = problem.copies(1, ("reward",))
    start(copies, [0])
    play(copies, 1, 0, 4000)
    assert "self.made" in problem.doubts()[0]


def test_copies_that_share_state_are_doubted():
    assert "share state" in problem_of(SharedClock).doubts()[0]


def test_repeating_copies_never_meet_a_limit(tmp_path):
    limit = {"name": "variance-constrained", "bound": 100}
    with pytest.warns(rlrisk.RlriskWarning, match="repeat each other"):
        run = rlrisk.train(own(REPEATING["own generator"], objective=limit), tmp_path)
    assert run.summary["verdict"] == "inconclusive"


@pytest.mark.parametrize("seeded", [False, True])
@pytest.mark.parametrize(
    ("draw", "seed"),
    [
        (np.random.rand, np.random.seed),
        (random.random, random.seed),
        (lambda: torch.rand(()), torch.manual_seed),
    ],
    ids=["numpy", "random", "torch"],
)
@pytest.mark.quick_sample("numpy", "random")
def test_workers_draw_apart_from_the_global_generators(draw, seed, seeded):
    problem = problem_of(lambda: Noisy(lambda self: draw(), lambda: seeded and seed(0)), workers=2)
    copies = problem.copies(4, ("reward",))
    start(copies, [0, 1, 2, 3])
    assert len(np.unique([each.signals for each in play(copies, 4, 0, 10)])) == 40


@pytest.mark.parametrize("form", ["instance", "lambda", "wrapped"])
@pytest.mark.quick_sample("lambda")
def test_one_object_is_stepped_as_one_copy(tmp_path, form):
    env = Noisy(lambda self: 0.0)
    env.close = pytest.fail
    forms = {"instance": env, "lambda": lambda: env, "wrapped": lambda: gymnasium.Wrapper(env)}
    config = own(forms[form], constraints={"cost": 5}, steps=500)
    runs = [
        rlrisk.train(config | {"seed": n}, tmp_path / str(n))
        for n in range(1 + (form == "instance"))
    ]
    for result in rlrisk.evaluate(runs, steps=2000):
        assert result["verdict"] == "violated"
        assert result["constraints"]["cost"]["mean"] == pytest.approx(10)


def test_normalising_wrappers():
    (doubt,) = problem_of(lambda: wrappers.NormalizeReward(Arms())).doubts()
    assert "NormalizeReward" in doubt
    (doubt,) = problem_of(lambda: Centred(Arms())).doubts()
    assert "Centred, which changes its rewards" in doubt
    problem = problem_of(lambda: wrappers.NormalizeObservation(gymnasium.make("CartPole-v1")))
    (doubt,) = problem.doubts()
    assert "NormalizeObservation" in doubt and "saved policy lacks" in doubt


def test_the_check_says_what_it_understood():
    found = rlrisk.check_environment(Arms(), seconds=0.1)
    assert (found.costs, found.masks, found.doubts) == (("cost",), None, ())
    assert (found.episode_lengths, found.reward_range) == ((1, 1), (0, 1))
    assert found.honours_seeds and list(found.endings) == ["terminated"]
    assert "observations: 1 discrete; actions: 2 choices" in str(found)
    limited = rlrisk.check_environment("tests.environments:Constant-v0", {"reward": 2}, seconds=0.1)
    assert (limited.reward_range, list(limited.endings)) == ((2, 2), ["truncated"])
    assert not rlrisk.check_environment(SOUND["unseeded"], seconds=0.1).honours_seeds
    assert rlrisk.check_environment(REPEATING["rare"], seconds=0.1).doubts


@pytest.mark.parametrize(
    ("fault", "message"),
    [("reward", "reward is NaN"), ("observation", "is NaN"), ("mask", "allows nothing")],
)
def test_the_check_raises_for_what_cannot_work(fault, message):
    with pytest.raises(rlrisk.RlriskError, match=f"Faulty.*{message}"):
        rlrisk.check_environment("tests.environments:Faulty", {"fault": fault}, seconds=0.1)


def test_a_built_in_problem_can_be_tried():
    lines = try_problem(set_up(load_config("traffic-neural")).sampler.environment, 0.1)
    assert "Seeds: honoured" in lines
    assert any(line.startswith("Costs: ") for line in lines)
