"""Tabular Q-learning beside pymdptoolbox's, on one model, in updates a second of processor time."""

import time
from statistics import median

import numpy as np
from mdptoolbox.mdp import QLearning  # type: ignore[import-untyped,import-not-found,unused-ignore]

from benchmarks.judging import summary_of
from rlrisk.domains.maintenance.model import build
from rlrisk.domains.maintenance.settings import MaintenanceSettings

REPEATS = 5
GAMMA = 0.9
OUR_STEPS, THEIR_STEPS = 40_000_000, 200_000
CONFIG = {
    "problem": "maintenance",
    "criterion": {"name": "discounted", "gamma": GAMMA},
    "algorithm": "q-learning",
}


def ours(steps: int) -> float:
    """A whole run, with its curves, checkpoints and summary."""
    began = time.process_time()
    return summary_of(CONFIG, {"steps": steps})["steps"] / (time.process_time() - began)


def theirs() -> float:
    model = build(MaintenanceSettings())
    probs, rewards = np.zeros((2, len(model.actions), len(model.states), len(model.states)))
    places = (model.pair_action[model.outcome_pair], model.outcome_state, model.next_state)
    probs[places], rewards[places] = model.probability, model.reward
    learner = QLearning(probs, rewards, GAMMA, n_iter=THEIR_STEPS)
    began = time.process_time()
    learner.run()
    return THEIR_STEPS / (time.process_time() - began)


def main() -> None:
    ours(1000)  # Compiles.
    # Interleaved, so that a slow spell of the machine falls on both.
    rates = [(ours(OUR_STEPS), theirs()) for _ in range(REPEATS)]
    for name, measured in zip(("rlrisk", "pymdptoolbox"), zip(*rates, strict=True), strict=True):
        print(f"{name:14} {median(measured):12,.0f} updates a second")
    ratios = [our / their for our, their in rates]
    print(f"ratio {median(ratios):.0f} ({min(ratios):.0f} to {max(ratios):.0f})")


if __name__ == "__main__":
    main()
