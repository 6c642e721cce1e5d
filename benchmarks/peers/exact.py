"""`exact` beside QuantEcon's DiscreteDP and mdpsolver, on discounted models of several kinds.

Each side starts from the model in its own form, built outside the timing, and ends with an optimal
policy. For rlrisk that is `solve_exactly` with the default settings, on a model with nothing
cached, so finding the reachable states, the matrix and the expected rewards is timed too. For the
peers it is `solve`, by the method that was fastest on a smaller model of the same kind. Times are
the processor's, on one thread, after a warm-up that compiles.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import median
from typing import Any

import mdpsolver
import numpy as np
from quantecon.markov import DiscreteDP
from threadpoolctl import threadpool_limits

import rlrisk
from benchmarks.peers.timing import Row
from rlrisk.arrays import Floats, Ints
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.solver import solve_exactly

STATES, ACTIONS, BRANCHES, BAND = 100_000, 4, 5, 5
DENSE_STATES, SLIP = 1000, 0.01
KINDS = {
    "random": "random successors",
    "banded": "successors nearby",
    "grid": "a slippery square grid",
    "cycle": "a nearly deterministic cycle through shuffled states",
    "deterministic": "one random successor",
    "dense": "every state a successor",
}
CASES = (*((kind, 0.95) for kind in KINDS), ("random", 0.999), ("cycle", 0.99))
# How near every state's value must be to the optimum, for rewards of std 1. It is the peers'
# epsilon. rlrisk has no such setting, and is nearer than this.
ACCURACY = 1e-8
ENOUGH = 1_000_000
# The peers' methods are tried on this share of the states, unless the model is dense.
TRIAL_SHARE = 0.03
# A peer that takes this many times as long is timed only once.
FAR_BEHIND = 6

Solver = Callable[[], Callable[[], Any]]
"""Prepares, and gives the call to be timed, which gives the action of every state."""


def model_of(kind: str, share: float = 1.0, seed: int = 0) -> TabularModel:
    random, states = np.random.default_rng(seed), int(share * STATES)
    branches = 1 if kind == "deterministic" else BRANCHES
    if kind == "dense":
        states = branches = DENSE_STATES
    state, action, branch = np.indices((states, ACTIONS, branches)).reshape(3, -1)
    probability = random.dirichlet(np.ones(branches), states * ACTIONS).ravel()
    following = branch if kind == "dense" else random.integers(states, size=len(state))
    if kind == "banded":
        following = (state + random.integers(-BAND, BAND + 1, len(state))).clip(0, states - 1)
    elif kind == "grid":
        side = round(states**0.5)
        following = (state + np.array([1, side, -1, -side, 0])[branch]) % states
        probability = np.where(branch == action, 0.8, 0.05)
    elif kind == "cycle":
        # Action a moves a + 1 places on, or rarely another number from 1 to 5.
        order = random.permutation(states)
        following = order[(order.argsort()[state] + 1 + branch) % states]
        probability = np.where(branch == action, 1 - SLIP, SLIP / (BRANCHES - 1))
    model = TabularModel.from_rows(
        *(kind, [str(n) for n in range(states)], [str(n) for n in range(ACTIONS)]),
        indices=np.c_[state, action, following],
        probability=probability,
        payoff=random.normal(size=states * ACTIONS).repeat(branches),
    )
    # Any state may be the start, so that `exact` cannot leave some out as unreachable.
    return replace(model, start=np.full(states, 1 / states))


def _peer(model: TabularModel, gamma: float) -> DiscreteDP:
    rewards = model.expected(model.reward)
    return DiscreteDP(rewards, model.transitions, gamma, model.pair_state, model.pair_action)


def _ours(model: TabularModel, gamma: float) -> Solver:
    def solve() -> Ints:
        result = solve_exactly(replace(model), Criterion("discounted", gamma), Goal())
        return result.table.reshape(-1, ACTIONS).argmax(1)

    return lambda: solve


def _quantecon(model: TabularModel, gamma: float) -> dict[str, Solver]:
    peer = _peer(model, gamma)

    def prepared(method: str) -> Callable[[], Ints]:
        return lambda: peer.solve(method, epsilon=ACCURACY, max_iter=ENOUGH).sigma

    # Its policy iteration factorises, which with random successors fills in and takes hours. Its
    # value iteration is far behind, and its linear program needs a dense tableau.
    methods = ["modified_policy_iteration", *["policy_iteration"] * (model.source != "random")]
    return {method.replace("_", " "): partial(prepared, method) for method in methods}


def _mdpsolver(model: TabularModel, gamma: float) -> dict[str, Solver]:
    def nested(per_outcome: np.ndarray) -> Any:
        return per_outcome.reshape(len(model.states), ACTIONS, -1).tolist()

    given = {"tranMatProbs": nested(model.probability), "tranMatColumns": nested(model.next_state)}
    given["rewards"] = model.expected(model.reward).reshape(-1, ACTIONS).tolist()
    bare = {"postProcessing": False, "makeFinalCheck": False, "parallel": False}

    def prepared(algorithm: str, update: str) -> Callable[[], Any]:
        peer = mdpsolver.model()
        peer.mdp(gamma, **given)
        return lambda: peer.solve(algorithm, ACCURACY, update, **bare) or peer.getPolicy()

    methods = [*product(["mpi"], ["standard", "gs"]), ("pi", "standard"), ("vi", "standard")]
    return {" ".join(method): partial(prepared, *method) for method in methods}


PEERS = {"QuantEcon": _quantecon, "mdpsolver": _mdpsolver}


def _timed(solver: Solver) -> tuple[float, Ints]:
    solve = solver()
    began = time.process_time()
    actions = solve()
    return time.process_time() - began, np.asarray(actions)


def _loss(peer: DiscreteDP, best: Floats, actions: Ints) -> float:
    """A bound on what the policy loses in any state, given the optimal values."""
    shortfalls = peer.bellman_operator(best) - peer.T_sigma(actions)(best)
    return float(shortfalls.max() / (1 - peer.beta))


@threadpool_limits.wrap(1)
def measure(repeats: int, kind: str, gamma: float) -> dict[str, float]:
    """The median seconds of "rlrisk", and of each peer's fastest method."""
    model = model_of(kind)
    small = model if kind == "dense" else model_of(kind, TRIAL_SHARE)
    _timed(_ours(small, gamma))
    solvers = {"rlrisk": _ours(model, gamma)}
    for name, methods_of in PEERS.items():
        tried = {
            method: min(_timed(solver)[0] for _ in range(2))
            for method, solver in methods_of(small, gamma).items()
        }
        fastest = min(tried, key=tried.__getitem__)
        solvers[f"{name}'s {fastest}"] = methods_of(model, gamma)[fastest]
    peer = _peer(model, gamma)
    best = peer.solve("modified_policy_iteration", epsilon=ACCURACY / 10, max_iter=ENOUGH).v
    seconds: dict[str, list[float]] = {name: [] for name in solvers}
    # Interleaved, so that a slow spell of the machine falls on all.
    for _, (name, solver) in product(range(repeats), solvers.items()):
        if seconds[name] and seconds[name][0] > FAR_BEHIND * seconds["rlrisk"][0]:
            continue
        taken, actions = _timed(solver)
        seconds[name].append(taken)
        if not (loss := _loss(peer, best, actions)) <= ACCURACY:
            raise RuntimeError(f"The policy of {name} may lose {loss:.2g}.")
    return {name: median(each) for name, each in seconds.items()}


def whole_run(kind: str = "random", gamma: float = 0.95) -> float:
    """The seconds of `rlrisk.train` from arrays: checks, solving, evaluation and all its files."""
    model = model_of(kind)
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
    for kind, gamma in CASES:
        seconds = measure(repeats, kind, gamma)
        ours = seconds.pop("rlrisk")
        yield Row(
            f"`exact`, {KINDS[kind]}, γ = {gamma}",
            f"{ours:.3f} s",
            "; ".join(f"{name}: {taken:.3f} s" for name, taken in seconds.items()),
            f"{min(seconds.values()) / ours:.2f}×",
        )
    whole = median(whole_run() for _ in range(repeats))
    yield Row("a whole run on the first, from arrays", f"{whole:.1f} s", "", "")
