"""A Gymnasium environment as a problem."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from rlrisk.errors import RlriskError, listing, warn
from rlrisk.problems import batched, conventions
from rlrisk.problems.batch_independence import BatchIndependence
from rlrisk.problems.generators import globals_kept
from rlrisk.problems.idle_cores import SharedIfSlow
from rlrisk.problems.independence import Independence
from rlrisk.problems.maker import Maker, source_of
from rlrisk.problems.separate import SeparateEnvs, close_all
from rlrisk.problems.spaces import Spaces, describe
from rlrisk.problems.vector_env import Environment, VectorEnv
from rlrisk.problems.workers import CannotSend, WorkerVectorEnv
from rlrisk.problems.wrappers import wrapper_doubts
from rlrisk.settings.environments import GymnasiumSettings

# The usual number of separate copies.
COPIES = 32


def build_environment(
    settings: GymnasiumSettings,
    folder: str | None,
    known: Spaces | None,
    costs: tuple[str, ...] = (),
    threads: int = 1,
) -> Environment:
    """Build the problem. With `known` spaces, nothing of the user's is imported until a step."""
    load_maker = partial(Maker, settings, folder)
    return GymnasiumProblem(
        source_of(settings),
        load_maker,
        costs,
        settings.copies or COPIES,
        settings.workers or 0,
        threads if settings.workers is None else 1,
    ).environment(known)


class Specimen(NamedTuple):
    """What is learnt by making the environment twice."""

    spaces: Spaces
    single: bool
    """Whether the factory gives the same object every time. Its owner is left to close it."""
    mask_method: str | None
    wrapper_doubts: tuple[str, ...]
    observation_space: gymnasium.Space[Any]
    batch: int = 0
    """For a `VectorEnv`, the number of its copies."""
    mode: str = ""
    """For the same, its autoreset mode."""


class GymnasiumProblem:
    """Makes `count` copies of an environment, and checks that their rollouts prove something.

    `load_maker` is called when the first is needed, and gives the function that makes one.
    Without `workers`, a slow one may be stepped on up to `threads` idle cores.
    """

    def __init__(
        self,
        source: str,
        load_maker: Callable[[], Callable[[], Any]],
        costs: tuple[str, ...],
        count: int,
        workers: int = 0,
        threads: int = 1,
    ) -> None:
        self.source, self.load_maker, self.costs = source, load_maker, costs
        self.count, self.workers, self.threads = count, workers, threads
        self._independence: Independence | None = None
        self._in_use: weakref.WeakSet[VectorEnv] = weakref.WeakSet()

    def environment(self, known: Spaces | None = None) -> Environment:
        self.spaces = spaces = known or self.specimen.spaces
        masks = "" if known or spaces.continuous else f"; masks: {self.mask_source}"
        costs = listing(f"info['{name}']" for name in self.costs) or "none limited"
        count, form = self.count, ""
        if not known and (count_inside := self.specimen.batch):
            count, form = count_inside, f"; a VectorEnv of {count_inside:,}, {self.specimen.mode}"
        elif not known and self.specimen.single:
            count, form = 1, "; one object, so one copy is stepped"
        return Environment(
            source=self.source,
            spaces=spaces,
            copies=self.copies,
            count=count,
            description=f"{self.source}: {spaces.summary}{masks}; costs: {costs}{form}",
            doubts=self.doubts,
            observation_space=lambda: self.specimen.observation_space,
        )

    @cached_property
    def maker(self) -> Callable[[], Any]:
        return self.load_maker()

    @cached_property
    def specimen(self) -> Specimen:
        with globals_kept():
            made = self.maker()
            other = None
            # Some simulators allow only one in a process.
            with suppress(Exception):
                other = self.maker()
            single = other is not None and other.unwrapped is made.unwrapped
            try:
                return self._examined(made, single)
            finally:
                if not single:
                    close_all({0: made} | ({1: other} if other is not None else {}))

    def _examined(self, made: Any, single: bool) -> Specimen:
        is_batched = isinstance(made, gymnasium.vector.VectorEnv)
        names = ["single_" * is_batched + kind for kind in ("observation_space", "action_space")]
        for name in names:
            if not isinstance(getattr(made, name, None), gymnasium.Space):
                raise RlriskError(
                    f"{self.source} has no {name}. Set it to one of gymnasium.spaces in __init__."
                )
        observations, actions = (getattr(made, name) for name in names)
        method = (batched if is_batched else conventions).mask_method(made)
        specimen = Specimen(
            describe(observations, actions, self.source),
            single,
            method[0] if method else None,
            wrapper_doubts(made, self.source),
            observations,
        )
        if not is_batched:
            return specimen
        if not isinstance(count := getattr(made, "num_envs", None), int | np.integer) or count < 1:
            raise RlriskError(f"{self.source} has no num_envs. Set it to the number of its copies.")
        if self.workers:
            raise RlriskError(
                f"{self.source} is a VectorEnv, which steps its own copies. Remove problem.workers."
            )
        mode = batched.autoreset_mode(made, self.source).name.lower().replace("_", "-")
        return specimen._replace(batch=int(count), mode=f"autoreset {mode}")

    @property
    def mask_source(self) -> str:
        key = self.spaces.mask_key
        other = f"observation['{key}']" if key else self.specimen.mask_method
        return other or "info['action_mask'], if given"

    def copies(self, count: int, signals: tuple[str, ...]) -> VectorEnv:
        # What a worker does to the user's own objects would be lost to them.
        threads = 1 if getattr(self.maker, "holds_objects", False) else self.threads
        made = self._copies(count, signals, threads)
        self._in_use.add(made)
        return made

    def _copies(self, count: int, signals: tuple[str, ...], threads: int = 1) -> VectorEnv:
        if self.specimen.batch:
            closes = not self.specimen.single
            return batched.BatchedEnv(self.maker, self.source, self.spaces, signals, closes)
        local = partial(SeparateEnvs, self.maker, self.source, self.spaces, signals)
        if self.specimen.single:
            return local(1, closes=False)
        if self.workers:
            try:
                return WorkerVectorEnv(local, self.spaces, count, self.workers)
            except CannotSend as error:
                warn(
                    f"{self.source} is stepped in this process, since {error}. For workers, create "
                    "that object inside the environment, or in a module that the script imports."
                )
        return SharedIfSlow(local, count, threads) if min(threads, count) > 1 else local(count)

    def doubts(self) -> tuple[str, ...]:
        specimen = self.specimen
        if specimen.wrapper_doubts:
            return specimen.wrapper_doubts
        if self._independence is None:
            kind = BatchIndependence if specimen.batch else Independence
            self._independence = kind(self.source)
            count, signals = min(self.count, 2), ("reward", *self.costs)
            self._independence.test(partial(self._copies, count, signals))
        found = self._independence.doubt(list(self._in_use))
        return (found,) if found else ()
