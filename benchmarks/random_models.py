"""Random models of four kinds, with rewards at any scale."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np

from rlrisk.problems.model import TabularModel

KINDS = ("dense", "fixed rewards", "risk premium", "rare losses")


def random_model(seed: int, fewest: int = 5, most: int = 50, ending: float = 0.0) -> TabularModel:
    """The kind is KINDS[seed % 4]. Each step ends the episode with probability about `ending`."""
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    states = round(np.exp(random.uniform(np.log(fewest), np.log(most))))
    actions = int(random.integers(2, 5))
    branches = states if kind == "dense" else min(int(random.integers(2, 6)), states)
    rows = []
    for state, action in np.ndindex(states, actions):
        successors = random.choice(states, branches, replace=False)
        # A ring through all states keeps every policy's chain in one piece.
        if (neighbour := (state + 1) % states) not in successors:
            successors[0] = neighbour
        probs = random.dirichlet(np.ones(branches))
        if ending:
            stop = ending * random.uniform(0.5, 1.5)
            successors, probs = np.r_[successors, states], np.r_[probs * (1 - stop), stop]
        base, risk = random.normal(), random.uniform()
        for successor, prob in zip(successors, probs, strict=True):
            for share, reward in _rewards(kind, base, risk, random):
                rows.append((state, action, successor, prob * share, reward))
    table = np.array(rows)
    scale = 10 ** random.uniform(-3, 3)
    shift = 0.0 if ending else random.uniform(-20, 20)
    return TabularModel.from_rows(
        f"{kind} {states}x{actions}",
        [f"s{state}" for state in range(states + bool(ending))],
        [f"a{action}" for action in range(actions)],
        table[:, :3].astype(np.int64),
        table[:, 3],
        scale * (table[:, 4] + shift),
    )


def with_costs(model: TabularModel, count: int, seed: int) -> TabularModel:
    """Named costs at any scale, which tend to rise with the reward. Some are rare events."""
    random = np.random.default_rng([seed, 1])
    rewards = model.expected(model.reward)
    standard = (rewards - rewards.mean()) / rewards.std()
    costs = {}
    for number in range(count):
        typical = random.uniform(0, 1) * standard + random.normal(size=model.pairs)
        cost = typical[model.outcome_pair] + 0.5 * random.normal(size=len(model.reward))
        cost = 1.0 * (cost > 1) if random.uniform() < 0.3 else cost + random.uniform(-20, 20)
        costs[f"c{number}"] = 10 ** random.uniform(-3, 3) * cost
    return replace(model, costs=costs)


def _rewards(
    kind: str, base: float, risk: float, random: np.random.Generator
) -> list[tuple[float, float]]:
    if kind == "dense":
        return [(1.0, 0.5 * base + (0.3 + risk) * random.normal())]
    if kind == "fixed rewards":
        return [(1.0, base)]
    if kind == "risk premium":
        return [(0.5, 0.3 * base + risk + side * 2 * risk) for side in (-1, 1)]
    return [(0.95, 0.3 * base + risk), (0.05, 0.3 * base - 8 * risk)]


def write_model(model: TabularModel, path: Path) -> Path:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        named = [f"constraint_{name}" for name in model.costs]
        writer.writerow(["state", "action", "next_state", "probability", "reward", *named])
        numbers = (model.probability, model.reward, *model.costs.values())
        for outcome, pair in enumerate(model.outcome_pair):
            state, action = model.pair_state[pair], model.pair_action[pair]
            names = (
                model.states[state],
                model.actions[action],
                model.states[model.next_state[outcome]],
            )
            writer.writerow([*names, *(column[outcome] for column in numbers)])
    return path
