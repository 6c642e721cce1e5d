"""Drives the rules from Python, along one copy of an environment with discrete states.

The rules number a state's legal actions from 0, so a mask must be the same at every visit. An
environment's state cannot be saved; a resumed run replays the episode from its seed instead.
"""

from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Bools, Floats
from rlrisk.compiled.kernel import BOOL, FLOAT, INT, STREAM, kernel
from rlrisk.compiled.random import Stream
from rlrisk.errors import RlriskError, warn
from rlrisk.papers.baselines.memory import MEMORY, RULE, Memory, Rule
from rlrisk.papers.baselines.rules import advance, begin
from rlrisk.problems.spaces import LARGEST
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.stepping import KEPT

# An endless episode starts again after this many steps, which bounds a replay.
LONGEST_CHAIN = 100_000
_ROW = np.zeros(1, np.int64)


@kernel(INT(RULE, MEMORY, FLOAT, BOOL, BOOL, INT, INT, STREAM))
def react(
    rule: Rule,
    memory: Memory,
    reward: float,
    ended: bool,
    cut: bool,
    first: int,
    count: int,
    stream: Stream,
) -> int:
    """Learn from any transition that led to this state. Gives the slot to take, or -1 to reset."""
    walk = memory.walk[0]
    if walk.under_way:
        advance(rule, memory, reward, ended, cut, first, count, stream)
    else:
        begin(rule, memory, first, count, stream)
    return walk.slot if walk.under_way else -1


class StepwiseDriver:
    def __init__(self, sampler: NetworkSampler) -> None:
        self.policy, self.source = sampler.policy, sampler.environment.source
        self.copies = sampler.environment.copies(1, sampler.signals)
        self.endless = sampler.criterion.long_run
        self.slots, self.lowest = self.policy.spaces.slots, self.policy.spaces.starts[0]
        # A state that has not been seen allows nothing.
        self.allowed = np.zeros(self.policy.legal.shape, bool)
        self._known: dict[int, tuple[bytes, list[int]]] = {}
        self.episode_seed, self.state = 0, 0
        self.history: list[int] = []
        self._in_place = True

    def follow(self, rule: Rule, memory: Memory, steps: int, seed: int) -> None:
        random = np.random.default_rng(seed)
        stream, walk = random.integers(2**63, size=1, dtype=np.uint64), memory.walk[0]
        if walk["under_way"] and not self._in_place:
            walk["under_way"] = self._replay()
        self._in_place = True
        slot = int(walk["slot"]) if walk["under_way"] else -1
        actions = self._legal_actions() if slot >= 0 else []
        while steps:
            reward, ended, cut = 0.0, False, False
            if slot < 0:
                self._reset(int(random.integers(2**64, dtype=np.uint64)))
            else:
                reward, ended, cut = self._step(actions[slot])
                steps -= 1
                if self.endless and (ended or cut):
                    # In the long run, an episode's end just leads to the next one's start.
                    self._reset(int(random.integers(2**64, dtype=np.uint64)))
                    ended = cut = False
                cut = cut or (self.endless and len(self.history) >= LONGEST_CHAIN)
            actions = [] if ended else self._legal_actions()
            first = self.state * self.slots
            slot = react(rule, memory, reward, ended, cut, first, len(actions), stream)

    def _reset(self, seed: int) -> None:
        self.episode_seed, self.history = seed, []
        self.copies.reset(_ROW, np.array([seed], np.uint64))

    def _step(self, action: int) -> tuple[float, bool, bool]:
        signals, terminal, truncated = self.copies.step(_ROW, np.array([[action]]))
        self.history.append(action)
        if not abs(reward := signals.item(0)) < LARGEST:
            raise self._fault(f"a step's reward is {reward}, and should be finite")
        return reward, terminal.item(), truncated.item()

    def _legal_actions(self) -> list[int]:
        """Reads the state that the environment shows."""
        seen, mask = self.copies.observations.item(0) - self.lowest, self.copies.masks[0]
        if not 0 <= seen < len(self.allowed):
            raise self._fault(str(self.policy.spaces.fault_in(self.copies.observations[:1])))
        self.state = state = int(seen)
        if state not in self._known:
            if not mask.any():
                raise self._fault("an action mask allows nothing, though the episode goes on")
            if not self.allowed[state].any():
                self.allowed[state] = self.policy.legal.numpy()[state] = mask
                self.policy.masked |= not mask.all()
            row = self.allowed[state]
            self._known[state] = row.tobytes(), np.flatnonzero(row).tolist()
        first_mask, actions = self._known[state]
        if mask.tobytes() != first_mask:
            raise RlriskError(
                f"{self.source}: state {state + self.lowest} came with two different action masks, "
                "which a table cannot hold. Put what decides the mask into the observation, or "
                "use actor-critic."
            )
        return actions

    def _fault(self, what: str) -> RlriskError:
        return RlriskError(f"{self.source}: {what}. Mend the environment. {KEPT}")

    def _replay(self) -> bool:
        """Whether the saved episode led to the saved state again."""
        actions = self.history
        self._reset(self.episode_seed)
        whole = all(self.copies.masks[0, a] and not any(self._step(a)[1:]) for a in actions)
        if whole and self.copies.observations.item(0) - self.lowest == self.state:
            return True
        warn(
            f"{self.source} does not repeat an episode from its seed, so it resumes with a new "
            "one, and the result will differ a little from an unbroken run's."
        )
        return False

    def by_action(self, scores: Floats, tried: Bools) -> tuple[Floats, Bools]:
        """From the rules' numbering to the policy's."""
        slots = np.maximum(self.allowed.cumsum(1) - 1, 0)
        places = (slots + self.slots * np.arange(len(slots))[:, None]).ravel()
        return scores[places], tried[places] & self.allowed.ravel()

    def state_dict(self) -> dict[str, Any]:
        return {
            "allowed": torch.tensor(self.allowed),
            "history": torch.tensor(self.history, dtype=torch.int32),
            "place": [self.episode_seed, self.state],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.allowed[:], self.history = state["allowed"].numpy(), state["history"].tolist()
        self.episode_seed, self.state = state["place"]
        self._in_place = False
