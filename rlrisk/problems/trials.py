"""Episodes under random actions, to see how a problem behaves before anything is trained."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import VectorEnv


@dataclass
class Episode:
    signals: list[Floats] = field(default_factory=list)
    observations: int = 0
    """A hash of all that were acted on."""
    ending: str = "cut"
    """Or `terminated` or `truncated`."""
    masked: bool = False

    def same(self, other: "Episode") -> bool:
        same_signals = np.array_equal(self.signals, other.signals, equal_nan=True)
        return same_signals and self.observations == other.observations


def random_actions(spaces: Spaces, masks: Bools, random: np.random.Generator) -> Any:
    """Draw one legal action for each row. Rows with the same mask get the same action."""
    if spaces.continuous:
        return np.tile(random.uniform(-1, 1, spaces.heads), (len(masks), 1))
    scores = masks * (1 + random.random(masks.shape[1]))
    return scores.reshape(len(masks), spaces.heads, spaces.slots).argmax(2)


def start(copies: VectorEnv, seeds: list[int], rows: Ints | None = None) -> None:
    """Reset the first copies, each with its seed. Copies in lockstep need one for any `rows`."""
    streams = [np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] for seed in seeds]
    copies.restart()
    copies.reset(np.arange(len(seeds)) if rows is None else rows, np.array(streams))


def play(
    copies: VectorEnv, count: int, action_seed: int, length: int, deadline: float = np.inf
) -> list[Episode]:
    """Step the first `count` copies together, on the same actions, until their episodes end."""
    spaces, random = copies.spaces, np.random.default_rng(action_seed)
    episodes, rows = [Episode() for _ in range(count)], np.arange(count)
    unmasked = spaces.existing.tobytes()
    for _ in range(length):
        if fault := spaces.fault_in(copies.observations[rows]):
            raise RlriskError(f"{fault}. Mend the environment.")
        for row in rows.tolist():
            episode, mask = episodes[row], copies.masks[row]
            episode.observations = hash((episode.observations, copies.observations[row].tobytes()))
            if mask.tobytes() != unmasked:
                episode.masked = True
                if not mask.reshape(spaces.heads, -1).any(1).all():
                    raise RlriskError(
                        "an action mask allows nothing, though the episode goes on. "
                        "End it there, or allow an action."
                    )
        stepped = copies.step(rows, random_actions(spaces, copies.masks[rows], random))
        for row, signals, terminal, truncated in zip(rows.tolist(), *stepped, strict=True):
            episodes[row].signals.append(signals)
            if terminal or truncated:
                episodes[row].ending = "terminated" if terminal else "truncated"
        rows = rows[~(stepped.terminal | stepped.truncated)]
        if not len(rows) or time.monotonic() > deadline:
            break
    return episodes
