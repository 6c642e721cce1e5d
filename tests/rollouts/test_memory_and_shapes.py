"""A policy with a memory or a convolution needs only a `forward` of its own."""

import io
from dataclasses import asdict
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv
from torch import nn

from rlrisk import toolkit
from rlrisk.models.seen import ACCUMULATED, arrays_in, in_one_axis
from rlrisk.problems.spaces import Spaces, describe
from rlrisk.rollouts.continuing import ContinuingRollouts
from rlrisk.rollouts.lockstep import LockstepRollouts
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.replay import ReplayBuffer, transitions_of
from tests.environments import OneShot

DISCOUNTED = {"name": "discounted", "gamma": 0.5}


class Ages(gymnasium.Env):
    """Shows the episode's age. It ends at random, or is cut after four steps."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return 0, {}

    def step(self, action):
        self.age += 1
        return self.age, 1.0, self.np_random.random() < 0.2, self.age == 4, {}


def in_lockstep():
    return SyncVectorEnv([Ages] * 4)


class Counting(toolkit.NetworkPolicy):
    """Counts its steps, and takes the second action after an odd number of them."""

    memory_size = 1

    def forward(self, observation, context, memory):
        logits = 100 * torch.cat([1 - memory % 2, memory % 2], 1)
        return self.distribution_of(logits), memory + 1


def sampler_of(factory, criterion="episodic", policy=toolkit.NetworkPolicy):
    torch.manual_seed(0)
    task = toolkit.make_task(factory, criterion)
    return toolkit.make_sampler(task, policy(task))


def rollouts_of(*arguments):
    sampler = sampler_of(*arguments)
    return (LockstepRollouts if sampler.in_lockstep else ContinuingRollouts)(sampler, 4)


def saved_and_loaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


every_criterion = pytest.mark.parametrize("criterion", ["episodic", "average", DISCOUNTED], ids=str)
every_form = pytest.mark.parametrize("factory", [Ages, in_lockstep])


@every_form
@every_criterion
def test_a_memory_lasts_from_batch_to_batch_until_its_episode_ends(factory, criterion):
    rollouts = rollouts_of(factory, criterion, Counting)
    for seed in range(3):
        rollout = rollouts.collect(15, seed)
        steps = transitions_of(rollout)
        assert np.array_equal(steps.seen.memory[:, 0], steps.seen.observation)
        assert np.array_equal(steps.actions[:, 0], steps.seen.observation % 2)
        assert rollouts.sampler.policy.log_prob(steps.seen, steps.actions).min() > -1e-6
        assert (steps.next_seen.memory[steps.cut] == 4).all()
        assert steps.cut.any() == (criterion == DISCOUNTED)


@every_form
@every_criterion
def test_whole_trajectories_keep_the_memory_in_their_order(factory, criterion):
    batch = sampler_of(factory, criterion, Counting).transitions(400, 10, seed=0)
    ages = batch.choices.observation
    assert ages.max() == 3 and np.array_equal(batch.choices.memory[:, 0], ages)
    assert ((np.diff(ages) == 1) | (ages[1:] == 0)).all()


def test_perturbed_policies_keep_their_memories_too():
    sampler = sampler_of(Ages, "episodic", Counting)
    thetas = sampler.policy.theta_array + np.array([[0.0], [1.0]])
    ticks = [steps for steps, _ in sampler.stepper.run(thetas, np.arange(2), 20, 10)]
    assert all(np.array_equal(steps.seen.memory[:, 0], steps.time) for steps in ticks)
    assert max(steps.time.max() for steps in ticks) == 3


@every_form
def test_a_checkpoint_keeps_the_memory_of_open_episodes(factory):
    first, second = (rollouts_of(factory, "episodic", Counting) for _ in range(2))
    first.collect(7, seed=0)
    second.load_state_dict(saved_and_loaded(first.state_dict()))
    ours, theirs = (each.collect(7, seed=1).seen for each in (first, second))
    assert ours.memory[0].any()
    assert all(map(np.array_equal, arrays_in(ours), arrays_in(theirs)))


class Picture(OneShot):
    """One half of a picture is bright, and naming that half pays 1."""

    observation_space, action_space = spaces.Box(0, 255, (1, 4, 6), np.uint8), spaces.Discrete(2)

    def observe(self):
        picture, self.half = np.zeros((1, 4, 6), np.uint8), self.np_random.integers(2)
        picture[0, :, 3 * self.half : 3 * self.half + 3] = 255
        return picture

    def pay(self, action):
        return float(action == self.half)


class Convolving(toolkit.NetworkPolicy):
    def __init__(self, task):
        super().__init__(task)
        self.network = nn.Sequential(nn.Conv2d(1, 2, 3), nn.Tanh(), nn.Flatten(), nn.Linear(16, 2))

    def forward(self, observation, context, memory):
        assert observation.dtype == torch.uint8
        return self.distribution_of(self.network(observation / 255)), memory


def adam(module):
    trained = [each for each in module.parameters() if each.requires_grad]
    return toolkit.Timescale(torch.optim.Adam(trained, 0.01))


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_a_convolution_learns_from_bytes(algorithm):
    torch.manual_seed(0)
    task, objective = toolkit.make_task(Picture, "episodic"), toolkit.Objective(lambda m, _: m)
    sampler = toolkit.make_sampler(task, policy := Convolving(task))
    if algorithm == "ppo":
        critic = toolkit.NetworkCritic(task, outputs=1)
        estimator = toolkit.UtilityEstimator(sampler, critic, with_risk=False)
        learner = toolkit.PPO(estimator, objective, adam(policy), adam(critic))
    else:
        twins = toolkit.TwinCritic(task, with_variance=False)
        learner = toolkit.SAC(sampler, twins, objective, adam(policy), adam(twins), replay=0.05)
    for seed in range(10):
        learner.update(128, seed, seed / 10)
    assert measure(sampler, policy.theta_array, 500, seed=0).outcomes.mean > 0.9


class Parts(OneShot):
    action_space = spaces.Discrete(2)
    observation_space = spaces.Dict(
        picture=spaces.Box(0, 255, (2, 3), np.uint8),
        more=spaces.Tuple([spaces.Discrete(3, start=5), spaces.Box(0, 1, (2,))]),
    )

    def __init__(self, reals=np.float32):
        self.reals = reals

    def observe(self):
        picture = np.arange(6, dtype=np.uint8).reshape(2, 3)
        return {"picture": picture, "more": (6, np.full(2, 0.1, self.reals))}

    def pay(self, action):
        return 1.0


def test_batches_and_the_buffer_keep_each_part_in_its_own_form():
    rollout, buffer, restored = rollouts_of(Parts).collect(5, 0), *map(ReplayBuffer, [2**16] * 2)
    buffer.add(transitions_of(rollout))
    restored.load_state_dict(saved_and_loaded(buffer.state_dict()))
    whole = sampler_of(Parts).transitions(20, 1, seed=0)
    for seen in (in_one_axis(rollout.seen), restored.take(np.arange(9)).next_seen, whole.choices):
        picture, more = seen.observation["picture"], seen.observation["more"]
        assert (picture.dtype, more[0].dtype, more[1].dtype) == (np.uint8, np.int64, np.float32)
        assert picture[-1].tolist() == [[0, 1, 2], [3, 4, 5]] and more[0][-1] == 6
        assert more[1].shape == (len(picture), 2) and not seen.context[:, ACCUMULATED].any()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_doubles_in_a_space_of_singles_lose_no_digit():
    buffer = ReplayBuffer(2**16)
    for reals in (np.float32, np.float64):
        buffer.add(transitions_of(rollouts_of(partial(Parts, reals)).collect(1, 0)))
    latest_first = buffer.take(np.arange(len(buffer))).seen.observation["more"][1][:, 0]
    assert latest_first.tolist() == [0.1] * 4 + [float(np.float32(0.1))] * 4


def test_a_policy_saved_without_shapes_loads_and_acts_alike():
    policy = sampler_of(Parts).policy
    stored = policy.state_dict()
    del stored["_extra_state"]["forms"]
    policy.load_state_dict(stored)
    rows, masks = np.array([[*range(6), 6, 0.1, 0.1, 0, 0]]), np.ones((1, 2), bool)
    assert [part[0] for part in policy.spaces.parts] == ["picture", "more", "more"]
    expected, policy.spaces = policy.behaviour(rows, masks), Spaces(**stored["_extra_state"])
    assert np.array_equal(policy.behaviour(rows, masks), expected)

    others = describe(Picture.observation_space, Picture.action_space, "The picture")
    with pytest.raises(RuntimeError, match="spaces differ"):
        policy.load_state_dict(stored | {"_extra_state": asdict(others)})
