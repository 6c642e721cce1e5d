"""Gymnasium's `VectorEnv`s as problems, against answers that are known."""

from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

import rlrisk
from rlrisk.cli import main
from rlrisk.config.loading import load_config
from rlrisk.evaluation.samples import draw_sample
from rlrisk.models.seen import FIRST_COST, arrays_in
from rlrisk.problems import batch_independence
from rlrisk.problems.trials import start
from rlrisk.rollouts import lockstep
from rlrisk.runs.setup import set_up
from tests.environments import own
from tests.helpers import method_of, rollouts_of

MODES = [mode.value for mode in AutoresetMode]
DISCOUNTED, SHORT = {"name": "discounted", "gamma": 0.5}, {"name": "finite-horizon", "horizon": 3}
END, LIMIT = 0.25, 12
every_mode = pytest.mark.parametrize("mode", MODES)


@pytest.fixture(autouse=True)
def few_seeds(monkeypatch):
    monkeypatch.setattr(batch_independence, "MOST_SEEDS", 48)


class Walks(VectorEnv):
    """A walk shows its age, which is also its cost. A step pays 1, and ends it with chance END.

    One of three actions is illegal at each age, and pays −1000.
    """

    single_observation_space, single_action_space = spaces.Discrete(LIMIT + 1), spaces.Discrete(3)

    def __init__(self, num_envs, mode="NextStep", stated=None, bonus=0.0):
        self.num_envs, self.mode, self.bonus = num_envs, mode, bonus
        self.metadata = {"autoreset_mode": AutoresetMode(stated or mode)}
        self.age, self.over = np.zeros(num_envs, int), np.zeros(num_envs, bool)

    def shown(self):
        return self.age.copy(), {"action_mask": np.arange(3) != self.age[:, None] % 3}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        chosen = (options or {}).get("reset_mask", slice(None))
        self.age[chosen], self.over[chosen] = 0, False
        return self.shown()

    def draws(self):
        return self.np_random.random(self.num_envs)

    def step(self, actions):
        assert self.mode == "NextStep" or not self.over.any()
        going, bold = ~self.over, actions == (self.age + 1) % 3
        rewards = np.where(actions == self.age % 3, -1000.0, 1.0 + self.bonus * bold) * going
        extras = {"age": np.where(going, self.age, np.nan), "bold": bold}
        self.age = (self.age + 1) * going
        terminal, truncated = (self.draws() < END) & going, self.age == LIMIT
        self.over = terminal | truncated
        if self.mode == "SameStep":
            extras["final_obs"] = self.age.copy()
            self.age[self.over], self.over = 0, np.zeros_like(self.over)
        observations, info = self.shown()
        return observations, rewards, terminal, truncated, info | extras


class Walk(gymnasium.Env):
    """One walk, with a Dict observation, a method for its mask, and a cost in its reset's info."""

    observation_space = spaces.Dict({"age": spaces.Discrete(LIMIT + 1)})
    action_space = spaces.Discrete(3)

    def action_masks(self):
        return np.arange(3) != self.age % 3

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return {"age": 0}, {"age": 1000.0}

    def step(self, action):
        reward, info = 1.0 if self.action_masks()[action] else -1000.0, {"age": float(self.age)}
        self.age += 1
        return {"age": self.age}, reward, self.np_random.random() < END, self.age == LIMIT, info


def synced(mode, make=Walk, count=8):
    return SyncVectorEnv([make] * count, autoreset_mode=mode)


def walks(criterion="episodic", factory=Walks, kwargs=None, **sections):
    return own(factory, criterion, kwargs=kwargs or {}, constraints={"age": 100}) | sections


def true_means(criterion):
    """Of the reward and of the cost."""
    ages = np.arange(3 if criterion == SHORT else LIMIT)
    weights = (1 - END) ** ages * (0.5**ages if criterion == DISCOUNTED else 1)
    totals = np.array([weights.sum(), weights @ ages])
    return totals / totals[0] if criterion == "average" else totals


@every_mode
@pytest.mark.parametrize("criterion", ["episodic", "average", DISCOUNTED, SHORT], ids=str)
@pytest.mark.parametrize("factory", [Walks, synced])
def test_measured_statistics_are_the_true_ones(factory, criterion, mode):
    setup = set_up(load_config(walks(criterion, factory, {"mode": mode})))
    steps = 60_000 if factory is Walks else 4000
    terms = draw_sample(setup.sampler, setup.policy.theta_array, steps, 0).terms[[0, 2]]
    errors = terms.std(1) / np.sqrt(terms.shape[1])
    assert (np.abs(terms.mean(1) - true_means(criterion)) <= 4 * errors + 1e-9).all()


@every_mode
@pytest.mark.parametrize("criterion", ["episodic", "average", DISCOUNTED, SHORT], ids=str)
@pytest.mark.parametrize("factory", [Walks, synced])
def test_a_rollout_holds_only_true_steps_in_their_order(factory, criterion, mode):
    config = walks(criterion, factory, {"mode": mode}, constraints={"age": {"cvar": 100}})
    rollouts = rollouts_of(method_of(config))
    for seed in range(3):
        rollout = rollouts.collect(40, seed)
        seen = rollout.seen
        (along,), (at_cuts,) = arrays_in(seen.observation), arrays_in(rollout.at_cuts.observation)
        ages, following = along[:-1], along[1:]
        assert (rollout.signals[..., 0] == 1).all() and (rollout.signals[..., 1] == ages).all()
        assert (seen.masks[:-1].argmin(2) == ages % 3).all()
        if criterion == "average":
            assert ((following == ages + 1) | (following == 0)).all()
            continue
        assert (following == ages + 1)[~rollout.over].all()
        assert not following[:-1][rollout.over[:-1]].any()
        assert (at_cuts == ages[rollout.cut] + 1).all()
        assert rollout.cut.any() == (criterion == DISCOUNTED)
        if criterion != DISCOUNTED:
            assert (seen.context[:-1, :, FIRST_COST] == ages * (ages - 1) / 2).all()


@every_mode
@pytest.mark.quick_sample()
def test_a_limit_is_learned_and_met(tmp_path, mode):
    """A bold step pays 2 and costs 1, so the best mean is the limit more than the length."""
    config = walks(kwargs={"mode": mode, "bonus": 1.0}, constraints={"bold": 3}, steps=60_000)
    summary = rlrisk.train(config, tmp_path).summary
    assert summary["verdict"] == "met" and not summary["warnings"]
    assert summary["mean"] - true_means("episodic")[0] > 0.8 * 3


@every_mode
@pytest.mark.parametrize("criterion", ["episodic", "average", DISCOUNTED], ids=str)
@pytest.mark.parametrize("most_history", [lockstep.MOST_HISTORY, 100])
@pytest.mark.quick_sample("100-average-SameStep")
def test_resuming_is_exact(tmp_path, monkeypatch, criterion, mode, most_history):
    monkeypatch.setattr(lockstep, "MOST_HISTORY", most_history)
    config = walks(criterion, kwargs={"mode": mode, "bonus": 1.0}, algorithm={"batch": 1024})
    first, second = (rollouts_of(method_of(config)) for _ in range(2))
    for seed in range(5):
        first.collect(50, seed)
    torch.save(first.state_dict(), tmp_path / "state.pt")
    if criterion == "average" and most_history == 100:
        with pytest.warns(rlrisk.RlriskWarning, match="episode boundary"):
            second.load_state_dict(torch.load(tmp_path / "state.pt"))
        return
    second.load_state_dict(torch.load(tmp_path / "state.pt"))
    for seed in range(5, 9):
        ours, theirs = first.collect(50, seed), second.collect(50, seed)
        np.testing.assert_equal(ours.seen, theirs.seen)
        assert np.array_equal(ours.outcomes.values, theirs.outcomes.values)


@pytest.mark.filterwarnings("ignore:the callback stopped")
@pytest.mark.quick_sample()
def test_a_registered_vector_entry_point_trains_resumes_and_is_checked(tmp_path, capsys):
    text = "problem: {name: gymnasium, id: CartPole-v1, vector: true, copies: 20}\n"
    (config := tmp_path / "pole.yaml").write_text(text + "criterion: episodic\nsteps: 3000\n")
    whole = rlrisk.train(config, tmp_path / "whole")
    rlrisk.train(config, tmp_path / "broken", callback=lambda at: at["steps"] > 1000)
    broken = rlrisk.train(config, tmp_path / "broken", resume=True)
    assert whole.summary["mean"] == broken.summary["mean"] > 25
    assert rlrisk.evaluate(whole, steps=2000)[0]["mean"] > 25
    main(["check", "--config", str(config)])
    printed = capsys.readouterr().out
    assert "a VectorEnv of 20, autoreset next-step" in printed and "its 20 copies" in printed
    assert "Seeds: honoured" in printed and "Doubt" not in printed


@pytest.mark.parametrize("algorithm", ["actor-critic", "spsa", "q-learning", "sac"])
@pytest.mark.parametrize("criterion", ["average", DISCOUNTED], ids=str)
def test_other_methods_take_only_legal_steps(criterion, algorithm):
    name = "relative-q" if (algorithm, criterion) == ("q-learning", "average") else algorithm
    config = own(Walks(6), criterion, algorithm=name, steps=30_000)
    method = method_of(config)
    means = [method.update().mean for _ in range(3) if method.learning]
    assert not np.less(means, 0.5).any() and means


def test_the_check_finds_masks_and_costs():
    found = rlrisk.check_environment(Walks, {"mode": "SameStep"}, seconds=0.1)
    assert (found.masks, found.costs) == ("info['action_mask']", ("age", "bold"))
    assert found.honours_seeds and not found.doubts and found.copies == 256
    found = rlrisk.check_environment(synced("SameStep"), seconds=0.1)
    assert (found.masks, found.costs, found.doubts) == ("action_masks()", ("age",), ())


class OneDraw(Walks):
    def draws(self):
        return np.full(self.num_envs, self.np_random.random())


class CommonShock(Walks):
    def draws(self):
        return super().draws() ** self.np_random.uniform(0.5, 1.5)


class Unequal(Walks):
    def draws(self):
        return super().draws() * np.linspace(0.5, 2, self.num_envs)


class Reseeded(Walks):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=7, options=options)


class Twin(Walk):
    def __init__(self):
        self.own = np.random.default_rng(1)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + (self.own.random() < 1e-6), *rest


@pytest.mark.parametrize(
    ("factory", "doubt"),
    [
        (OneDraw, "share random numbers"),
        (lambda: OneDraw(2), "share random numbers"),
        (CommonShock, "share random numbers"),
        (Unequal, "do not sample one problem"),
        (Reseeded, "every reset puts self._np_random in the same state"),
        (partial(synced, "NextStep", Twin), "draw the same numbers"),
        (lambda: gymnasium.wrappers.vector.NormalizeReward(Walks(4)), "NormalizeReward"),
        (lambda: synced("NextStep", lambda: gymnasium.wrappers.NormalizeReward(Walk())), "Normal"),
    ],
)
def test_copies_that_prove_nothing_raise_a_doubt(monkeypatch, factory, doubt):
    monkeypatch.setattr(batch_independence, "MOST_SEEDS", 150)
    monkeypatch.setattr(batch_independence, "SECONDS", (60.0, 60.0))
    (found,) = set_up(load_config(own(factory))).problem.doubts()
    assert doubt in found


def test_independent_tables_raise_no_doubt():
    random = np.random.default_rng(0)
    for _ in range(100):
        draws = random.random((100, 32))
        table = np.stack([draws, draws < 0.001, 0 * draws, draws**-3])
        assert not batch_independence._halves_agree(table)


class Unstated(Walks):
    def __init__(self, num_envs):
        super().__init__(num_envs)
        self.metadata = {}


class Heedless(Walks):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)


class OneReward(Walks):
    def step(self, actions):
        observations, _, *rest = super().step(actions)
        return observations, 1.0, *rest


class Retyped(Walks):
    """Collects its costs as Gymnasium does, in the type of the first copy's."""

    def step(self, actions):
        *rest, info = super().step(actions)
        costs = self.age.astype(int if self.age[0] else bool)
        return *rest, info | {"age": costs, "_age": np.ones(self.num_envs, bool)}


@pytest.mark.parametrize(
    ("factory", "kwargs", "message"),
    [
        (Unstated, {}, "does not say how its copies reset"),
        (Walks, {"mode": "SameStep", "stated": "NextStep"}, "that step paid a reward"),
        (Walks, {"mode": "NextStep", "stated": "SameStep"}, "gave no info.'final_obs'"),
        (Heedless, {"mode": "Disabled"}, "outside options.'reset_mask'"),
        (OneReward, {}, "256 numbers in each"),
        (Retyped, {}, "the first one's type"),
        (partial(gymnasium.make_vec, "CartPole-v1"), {}, "no number for each copy in info.'age'"),
    ],
)
def test_what_would_be_misread_is_refused(factory, kwargs, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.check_environment(factory, kwargs, costs=["age"], seconds=0.1)


def test_settings_that_do_not_fit_are_refused():
    with pytest.raises(rlrisk.RlriskError, match=r"Remove problem\.workers"):
        set_up(load_config(walks(), {"problem.workers": 2}))
    lake = {"name": "gymnasium", "id": "FrozenLake-v1", "vector": True}
    with pytest.raises(rlrisk.RlriskError, match="vector entry point"):
        set_up(load_config({"problem": lake, "criterion": "episodic"}))


class Toll(gymnasium.Env):
    """Each of its steps pays −2, and has the same cost."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, cost=0.0, length=4):
        self.cost, self.length = cost, length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, {"toll": 0}

    def step(self, action):
        self.time += 1
        return 0, -2.0, self.time == self.length, False, {"toll": self.cost}


@every_mode
@pytest.mark.parametrize("is_object", [False, True])
def test_an_async_vector_env_without_shared_memory_has_its_sure_total(mode, is_object):
    make = partial(AsyncVectorEnv, [Toll] * 2, shared_memory=False, autoreset_mode=mode)
    factory = make() if is_object else make
    setup = set_up(load_config(own(factory, {"name": "finite-horizon", "horizon": 4})))
    for seed in range(2):
        assert (draw_sample(setup.sampler, setup.policy.theta_array, 80, seed).terms[0] == -8).all()
    if is_object:
        factory.close()


class Forgetful(Walks):
    """Its `reset` does not cancel a pending autoreset."""

    def reset(self, *, seed=None, options=None):
        pending = self.over.copy()
        shown = super().reset(seed=seed, options=options)
        self.over = pending
        return shown


@pytest.mark.parametrize(
    "factory", [partial(Forgetful, 4), Forgetful, Forgetful(4)], ids=["few", "many", "object"]
)
def test_no_pending_reset_passes_for_a_first_step(factory):
    copies = set_up(load_config(walks(factory=factory))).problem.copies(1, ("reward",))
    rows = np.arange(len(copies.masks))
    for seed in range(20):
        start(copies, [seed], rows)
        assert (copies.step(rows, np.ones((len(rows), 1), int)).signals == 1).all()


def test_pending_resets_that_cannot_be_used_up_are_refused():
    copies = set_up(load_config(walks(factory=Forgetful(256)))).problem.copies(1, ("reward",))
    with pytest.raises(rlrisk.RlriskError, match="still resets itself"):
        start(copies, [0])


@every_mode
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("costs", [[False, 3], [0, 2.5], [np.int8(1), 300], [True, False]], ids=str)
def test_a_cost_does_not_take_the_first_copys_type(costs, kind, mode):
    makers = [partial(Toll, cost, length) for cost, length in zip(costs, (2, 3), strict=True)]
    config = own(partial(kind, makers, autoreset_mode=mode), constraints={"toll": 1})
    copies, rows = set_up(load_config(config)).problem.copies(2, ("reward", "toll")), np.arange(2)
    start(copies, [0], rows)
    for _ in range(7):
        acting = ~copies.waiting
        signals, over, _ = copies.step(rows, np.zeros((2, 1), int))
        assert signals[acting, 1].tolist() == np.array(costs, float)[acting].tolist()
        if over.any():
            copies.reset(rows[over], np.zeros(over.sum(), np.uint64))
    copies.close()
