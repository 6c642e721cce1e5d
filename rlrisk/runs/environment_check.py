"""A few seconds of random actions on a problem, and what they showed."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rlrisk.config.loading import load_config
from rlrisk.errors import RlriskError, listing
from rlrisk.problems.batched import BatchedEnv
from rlrisk.problems.conventions import number
from rlrisk.problems.environment import COPIES, GymnasiumProblem, Maker
from rlrisk.problems.generators import globals_kept
from rlrisk.problems.separate import SeparateEnvs
from rlrisk.problems.spaces import LARGEST
from rlrisk.problems.trials import Episode, play, random_actions, start
from rlrisk.problems.vector_env import Environment, VectorEnv
from rlrisk.settings.environments import GymnasiumSettings

MOST_EPISODES, LONGEST_EPISODE = 1000, 10_000


@dataclass(frozen=True)
class EnvironmentCheck:
    """What was understood of an environment under random legal actions. Print it."""

    description: str
    masks: str | None
    """Where they come from. None if no action was ever forbidden."""
    costs: tuple[str, ...]
    """The names that `constraints` can limit."""
    episode_lengths: tuple[int, int]
    """The shortest and the longest."""
    endings: dict[str, int]
    """How many episodes were `terminated`, `truncated`, or `cut` by this check."""
    reward_range: tuple[float, float]
    honours_seeds: bool
    steps_per_second: float
    """Of one copy, or of all those in a `VectorEnv`, with no policy."""
    doubts: tuple[str, ...]
    """Each reason why a verdict on this environment would be inconclusive."""
    copies: int = 1
    """How many the speed is of."""

    def lines(self, quantity: str = "Rewards") -> list[str]:
        shortest, longest = self.episode_lengths
        endings = ", ".join(f"{count:,} {ending}" for ending, count in self.endings.items())
        seeds = "honoured" if self.honours_seeds else "not honoured, so runs will not repeat"
        timed = "one copy" if self.copies == 1 else f"its {self.copies:,} copies"
        return [
            f"Masks: {self.masks or 'no action was forbidden'}",
            f"Costs that can be limited: {listing(self.costs) or 'none'}",
            f"Episodes under random actions: {shortest:,} to {longest:,} steps; {endings}",
            f"{quantity}: {self.reward_range[0]:g} to {self.reward_range[1]:g} a step",
            f"Seeds: {seeds}",
            f"Speed: {self.steps_per_second:,.0f} steps a second, for {timed}",
            *(f"Doubt: {doubt}" for doubt in self.doubts),
        ]

    def __str__(self) -> str:
        return "\n".join([self.description, *self.lines()])


def check_environment(
    environment: Any,
    kwargs: Mapping[str, Any] | None = None,
    *,
    costs: Iterable[str] = (),
    seconds: float = 2.0,
) -> EnvironmentCheck:
    """Try a Gymnasium environment, its factory or its id, and say what was understood.

    Raises RlriskError, with the cure, for what training could not use. Every step must give the
    `costs` that are named.
    """
    if not 0 < seconds < np.inf:
        raise RlriskError(f"`seconds` is {seconds}. Give a positive number.")
    # An id's name has a version or a namespace, which a function's cannot have.
    module, _, name = environment.rpartition(":") if isinstance(environment, str) else ("", "", "")
    is_id = isinstance(environment, str) and not (module and name.isidentifier())
    given = {"name": "gymnasium", "id" if is_id else "factory": environment, "kwargs": kwargs or {}}
    settings = load_config({"problem": given, "criterion": "episodic"}).problem
    assert isinstance(settings, GymnasiumSettings)
    named = (costs,) if isinstance(costs, str) else tuple(costs)
    source = str(settings.id or settings.factory).partition("#")[0]
    problem = GymnasiumProblem(
        source, partial(Maker, settings, None), named, settings.copies or COPIES
    )
    found = _check(problem.environment(), ("reward", *named), seconds)
    return replace(found, masks=found.masks and problem.mask_source.removesuffix(", if given"))


def try_problem(environment: Environment, seconds: float = 2.0) -> list[str]:
    """Lines on how any problem behaves, to follow its `description`. They include its doubts."""
    found = _check(environment, environment.signals or ("reward",), seconds)
    return found.lines("Rewards" if environment.sign > 0 else "Costs")


def _check(environment: Environment, signals: tuple[str, ...], seconds: float) -> EnvironmentCheck:
    doubts = environment.doubts()
    with globals_kept(), closing(environment.copies(1, signals)) as copies:
        try:
            episodes, speed, costs = _sample(copies, seconds / 2)
            honours_seeds = _replays(copies, episodes, seconds / 2)
            if copies.waiting is not None:
                speed = _play_all(copies, seconds / 4)
        except RlriskError as error:
            named = environment.source in str(error)
            raise RlriskError(str(error) if named else f"{environment.source}: {error}") from None
    values = np.concatenate([episode.signals for episode in episodes])
    for name, column in zip(signals, values.T, strict=True):
        if len(faulty := column[~(abs(column) < LARGEST)]):
            raise RlriskError(
                f"{environment.source}: a step's {name} is {str(faulty[0]).replace('nan', 'NaN')}, "
                "and should be finite. Mend the environment."
            )
    lengths, rewards = [len(each.signals) for each in episodes], environment.sign * values[:, 0]
    return EnvironmentCheck(
        description=environment.description,
        masks="some actions were forbidden" if any(each.masked for each in episodes) else None,
        costs=tuple(dict.fromkeys([*signals[1:], *costs])),
        episode_lengths=(min(lengths), max(lengths)),
        endings=dict(Counter(episode.ending for episode in episodes)),
        reward_range=(float(rewards.min()) + 0.0, float(rewards.max()) + 0.0),
        honours_seeds=honours_seeds,
        steps_per_second=speed,
        doubts=environment.doubts() or doubts,
        copies=len(copies.masks),
    )


def _sample(copies: VectorEnv, seconds: float) -> tuple[list[Episode], float, list[str]]:
    """Episodes, the steps a second, and the numbers that every episode's last info had."""
    episodes: list[Episode] = []
    costs: list[str] | None = None
    # Making and compiling are not timed.
    start(copies, [0])
    play(copies, 1, 0, 1)
    began = time.perf_counter()
    deadline = time.monotonic() + seconds
    while not episodes or (len(episodes) < MOST_EPISODES and time.monotonic() < deadline):
        start(copies, [len(episodes)])
        episodes += play(copies, 1, len(episodes), LONGEST_EPISODE, deadline)
        if isinstance(copies, SeparateEnvs | BatchedEnv):
            costs = [name for name in _numbers_in(copies) if costs is None or name in costs]
    speed = sum(len(episode.signals) for episode in episodes) / (time.perf_counter() - began)
    # The last one may have been cut only because the time was up.
    if len(episodes) > 1 and episodes[-1].ending == "cut":
        episodes.pop()
    return episodes, speed, costs or []


def _replays(copies: VectorEnv, episodes: list[Episode], seconds: float) -> bool:
    """Whether the same seeds and actions give the same episodes again."""
    deadline = time.monotonic() + seconds
    for seed, episode in enumerate(episodes):
        start(copies, [seed])
        if not episode.same(play(copies, 1, seed, len(episode.signals))[0]):
            return False
        if time.monotonic() > deadline:
            break
    return True


def _play_all(copies: VectorEnv, seconds: float) -> float:
    """Step all of a `VectorEnv`'s copies through their own resets, and give the steps a second."""
    rows, random, ticks = np.arange(len(copies.masks)), np.random.default_rng(0), 0
    start(copies, [0], rows)
    began = time.perf_counter()
    while ticks < LONGEST_EPISODE and (not ticks or time.perf_counter() - began < seconds):
        _, terminal, truncated = copies.step(
            rows, random_actions(copies.spaces, copies.masks, random)
        )
        if len(over := rows[terminal | truncated]):
            copies.reset(over, random.integers(2**64, size=len(over), dtype=np.uint64))
        ticks += 1
    return ticks * len(rows) / (time.perf_counter() - began)


def _numbers_in(copies: SeparateEnvs | BatchedEnv) -> list[str]:
    info, names = copies.info or {}, []
    if isinstance(copies, BatchedEnv):
        # Gymnasium marks with `_name` the copies that gave `name`.
        info = info.get("final_info", info)
        info = {key: each for key, each in info.items() if not str(key).startswith(("_", "final_"))}
    for name, value in info.items():
        with suppress(TypeError, ValueError, RuntimeError, LookupError):
            number(value[0] if isinstance(copies, BatchedEnv) else value)
            names.append(name)
    return names
