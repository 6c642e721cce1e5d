"""`exact` beside QuantEcon's DiscreteDP, on sparse discounted models of 100,000 states.

Each side starts from the model in its own form, built outside the timing, and ends with an optimal
policy. For rlrisk that is `solve_exactly` with the default settings, on a model with nothing
cached, so finding the reachable states, the matrix and the expected rewards is timed too. For
DiscreteDP it is `solve`. Times are the processor's, on one thread, after a warm-up that compiles.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import median

import numpy as np
from quantecon.markov import DiscreteDP
from threadpoolctl import threadpool_limits

import rlrisk
from benchmarks.peers.timing import Row
from rlrisk.algorithms.exact import solve_exactly
from rlrisk.arrays import Floats, Ints
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.problems.model import TabularModel

STATES, ACTIONS, BRANCHES, BAND = 100_000, 4, 5, 5
CASES = (("random", 0.95), ("banded", 0.95))
# How near every state's value must be to the optimum, for rewards of std 1. It is DiscreteDP's
# epsilon. rlrisk has no such setting, and is nearer than this.
ACCURACY = 1e-8
ENOUGH = 1_000_000


def sparse_model(shape: str, states: int = STATES, seed: int = 0) -> TabularModel:
    """Successors lie anywhere or, if `banded`, within BAND states, so the chain mixes slowly."""
    random = np.random.default_rng(seed)
    state, action, _ = np.indices((states, ACTIONS, BRANCHES)).reshape(3, -1)
    if shape == "banded":
        following = (state + random.integers(-BAND, BAND + 1, len(state))).clip(0, states - 1)
    else:
        following = random.integers(states, size=len(state))
    return TabularModel.from_rows(
        *(shape, [str(n) for n in range(states)], [str(n) for n in range(ACTIONS)]),
        indices=np.c_[state, action, following],
        probability=random.dirichlet(np.ones(BRANCHES), states * ACTIONS).ravel(),
        payoff=random.normal(size=states * ACTIONS).repeat(BRANCHES),
    )


def _peer(model: TabularModel, gamma: float) -> DiscreteDP:
    rewards = model.expected(model.reward)
    return DiscreteDP(rewards, model.transitions, gamma, model.pair_state, model.pair_action)


def _solvers(model: TabularModel, gamma: float) -> dict[str, Callable[[], Ints]]:
    """Each gives the action of every state."""
    peer, criterion = _peer(model, gamma), Criterion("discounted", gamma)

    def ours() -> Ints:
        result = solve_exactly(replace(model), criterion, Goal())
        return result.table.reshape(-1, ACTIONS).argmax(1)

    def theirs(method: str) -> Ints:
        return peer.solve(method, epsilon=ACCURACY, max_iter=ENOUGH).sigma

    # Its policy iteration factorises, which with random successors fills in and takes hours. Its
    # linear program needs a dense tableau.
    methods = ["modified_policy_iteration", "value_iteration"]
    methods += ["policy_iteration"] * (model.source == "banded")
    return {"rlrisk": ours} | {method: partial(theirs, method) for method in methods}


def _loss(peer: DiscreteDP, best: Floats, actions: Ints) -> float:
    """A bound on what the policy loses in any state, given the optimal values."""
    shortfalls = peer.bellman_operator(best) - peer.T_sigma(actions)(best)
    return float(shortfalls.max() / (1 - peer.beta))


@threadpool_limits.wrap(1)
def measure(repeats: int, shape: str = "random", gamma: float = 0.95) -> dict[str, list[float]]:
    """The seconds of each repeat, for "rlrisk" and each DiscreteDP method that finishes."""
    for solver in _solvers(sparse_model(shape, 3000), gamma).values():
        solver()
    model = sparse_model(shape)
    peer, solvers = _peer(model, gamma), _solvers(model, gamma)
    best = peer.solve("modified_policy_iteration", epsilon=ACCURACY / 10, max_iter=ENOUGH).v
    seconds: dict[str, list[float]] = {name: [] for name in solvers}
    # Interleaved, so that a slow spell of the machine falls on all.
    for _, (name, solver) in product(range(repeats), solvers.items()):
        began = time.process_time()
        actions = solver()
        seconds[name].append(time.process_time() - began)
        if not (loss := _loss(peer, best, actions)) <= ACCURACY:
            raise RuntimeError(f"The policy of {name} may lose {loss:.2g}.")
    return seconds


def whole_run(shape: str = "random", gamma: float = 0.95) -> float:
    """The seconds of `rlrisk.train` from arrays: checks, solving, evaluation and all its files."""
    model = sparse_model(shape)
    arrays = {"Q": model.transitions, "R": model.expected(model.reward)}
    arrays |= {"s_indices": model.pair_state, "a_indices": model.pair_action}
    config = {
        "problem": {"name": "tabular", "arrays": arrays},
        "criterion": {"name": "discounted", "gamma": gamma},
        "algorithm": "exact",
    }
    train, began = rlrisk.train, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        train(config, folder)
    return time.process_time() - began


def sparse(repeats: int) -> Iterator[Row]:
    for shape, gamma in CASES:
        seconds = {name: median(each) for name, each in measure(repeats, shape, gamma).items()}
        ours, fastest = seconds.pop("rlrisk"), min(seconds, key=seconds.__getitem__)
        yield Row(
            f"`exact`, {STATES:,} states, {shape} successors, γ = {gamma}",
            f"{ours:.2f} s",
            f"DiscreteDP's {fastest.replace('_', ' ')}: {seconds[fastest]:.2f} s",
            f"{seconds[fastest] / ours:.2f}×",
        )
    yield Row("a whole run on the first, from arrays", f"{whole_run():.1f} s", "", "")
