"""SAMW, simulated annealing with multiplicative weights, over a small set of policies.

Each iteration simulates every policy once and sets φ(π) ∝ φ(π)·β^V, where V is the reward, so a
cost has a negative exponent. All policies meet the same random numbers, and the one saved is the
heaviest.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from rlrisk.algorithms.method import Update, check_finite
from rlrisk.arrays import Ints
from rlrisk.errors import RlriskError, suggestion, warn
from rlrisk.papers.finite_horizon.action_spaces import FiniteActions, Play
from rlrisk.papers.finite_horizon.base import LEARNING, UPDATES, StagedMethod
from rlrisk.papers.finite_horizon.samplers import ContinuousSampler, Layout, StagedSampler
from rlrisk.papers.finite_horizon.settings import Rule, WeightsSettings

MOST_POLICIES, MOST_DECISIONS = 4096, 20_000_000


class MultiplicativeWeights(StagedMethod):
    def __init__(
        self, settings: WeightsSettings, sampler: StagedSampler, steps: int, seed: int
    ) -> None:
        super().__init__(settings.name, sampler, steps, seed)
        self.settings = settings
        self.plays = Play.surely(policy_set(self.settings.policies, sampler.layout, self.stages))
        self.totals = self.memory["totals"] = np.zeros(len(self.plays.actions))
        iteration_steps = len(self.totals) * self.stages
        self.iterations = max(self.budget // (UPDATES * iteration_steps), 1)
        self._plan(self.iterations * iteration_steps)
        self._save(0)

    def update(self) -> Update:
        self.updates += 1
        returns, steps = self.sampler.returns(self.plays, self.iterations, self._seed(LEARNING))
        self.used += steps
        check_finite({"the return": np.abs(returns).max()}, self.used, "the rewards")
        self.totals += (returns - returns[0]).sum(1)
        weights = softmax(math.log(self.settings.beta) * self.totals)
        heaviest = int(self.totals.argmax())
        self._save(heaviest)
        self.settled = bool(1 - weights[heaviest] < (self.settings.tolerance or 0.0))
        mean = weights @ returns.mean(1)
        curves = {"heaviest/policy": float(heaviest), "heaviest/weight": float(weights[heaviest])}
        return Update(mean, weights @ ((returns - mean) ** 2).mean(1), steps, curves)

    def _save(self, policy: int) -> None:
        play = Play(self.plays.actions[policy], self.plays.probs[policy])
        self._publish(play)
        if isinstance(self.sampler, ContinuousSampler):
            self.sampler.actor.theta_array[:] = self.sampler.space.position_of(play.actions[..., 0])


def policy_set(listed: Sequence[Rule | list[Rule]] | None, layout: Layout, stages: int) -> Ints:
    """The simulator's actions by policy, stage and state."""
    if listed is None and layout.rules_of_thumb:
        return layout.actions.nearest(layout.rules_of_thumb()).actions[..., 0]
    if listed is None:
        assert isinstance(layout.actions, FiniteActions)
        return _every_policy(layout.actions.counts.clip(1), stages)
    if len(listed) * stages * len(layout.states) > MOST_DECISIONS:
        raise RlriskError(
            f"algorithm.policies would hold over {MOST_DECISIONS:,} decisions. List fewer."
        )
    actions = np.zeros((len(listed), stages, len(layout.states)), np.int64)
    for number, policy in enumerate(listed):
        rules = policy if isinstance(policy, list) else [policy]
        actions[number] = [_actions(rule, layout, f"algorithm.policies.{number}") for rule in rules]
    return actions


def _every_policy(counts: Ints, stages: int) -> Ints:
    """All deterministic policies, or failing that all those that are the same at every stage."""
    most = min(MOST_POLICIES, MOST_DECISIONS // (stages * len(counts)))
    room, bits = math.log2(most + 0.5), np.log2(counts).sum()
    if bits > room:
        raise RlriskError(
            f"algorithm 'samw' needs a small set of policies, and this problem has over {most:,}. "
            "List some in algorithm.policies, or use rpafa."
        )
    if varying := stages * bits <= room:
        counts = np.tile(counts, stages)
    else:
        warn(
            f"there are over {most:,} policies, so 'samw' tries only those that are the same at "
            "every stage. List others in algorithm.policies, or use rpafa."
        )
    units = np.cumprod(counts)
    digits = np.arange(units[-1])[:, None] // (units // counts) % counts
    return digits.reshape(len(digits), stages, -1) if varying else digits[:, None].repeat(stages, 1)


def _actions(rule: Rule, layout: Layout, key: str) -> Ints:
    """A state that a mapping leaves out takes the action of the last one listed before it."""
    space, order = layout.actions, np.argsort(layout.places, kind="stable")
    rule = rule if isinstance(rule, dict) else {layout.states[order[0]]: rule}
    if unknown := sorted(rule.keys() - set(layout.states)):
        cure = suggestion(unknown[0], layout.states)
        raise RlriskError(f"{key}: there is no state '{unknown[0]}'. {cure}")
    named = {name: space.named(name) for name in set(rule.values())}
    choosing = space.spans.max(1) > 0
    actions, name = np.zeros(len(order), np.int64), None
    for state in order:
        label = layout.states[state]
        name = rule.get(label, name)
        if name is not None and named[name][state] >= 0:
            actions[state] = named[name][state]
        elif name is None and choosing[state]:
            raise RlriskError(f"{key}: no action is given for state '{label}'. Add one.")
        elif name is not None and (choosing[state] or named[name].max() < 0):
            raise RlriskError(f"{key}: state '{label}' has no action '{name}'. {space.cure(name)}")
    return actions
