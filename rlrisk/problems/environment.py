"""A Gymnasium environment as a problem."""

import re
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.random import Stream
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.problems import conventions
from rlrisk.problems.conventions import Env, five_values, number
from rlrisk.problems.generators import generator_states, globals_kept, globals_not_rewound
from rlrisk.problems.independence import Independence
from rlrisk.problems.spaces import MASK_KEYS, Spaces, describe
from rlrisk.problems.vector_env import Environment, GeneratorState, Stepped, VectorEnv
from rlrisk.problems.workers import WorkerVectorEnv
from rlrisk.settings.arguments import decoded, held_references
from rlrisk.settings.environments import GymnasiumSettings
from rlrisk.settings.references import imported, lend, resolve


def build_environment(
    settings: GymnasiumSettings,
    folder: str | None,
    known: Spaces | None,
    costs: tuple[str, ...] = (),
) -> Environment:
    """Build the problem. With `known` spaces, nothing of the user's is imported until a step."""
    load_maker = partial(Maker, settings, folder)
    return GymnasiumProblem(
        _source(settings), load_maker, costs, settings.copies, settings.workers
    ).environment(known)


class Maker:
    """Called, it makes one environment. It can be sent to another process."""

    def __init__(self, settings: GymnasiumSettings, folder: str | None) -> None:
        self.id, self.kwargs, self.folder = settings.id or "", settings.kwargs, folder
        self.source = _source(settings)
        self.factory = settings.factory and resolve(settings.factory, "problem.factory", folder)
        lend([settings.factory or "", *held_references(self.kwargs)], self)
        self.arguments = decoded(self.kwargs, folder)
        module, _, name = self.id.rpartition(":")
        if module:
            imported(module, "problem.id", folder)
        # A spawned worker knows only the ids that imports register.
        self.specs = {
            key: spec
            for key, spec in gymnasium.registry.items()
            if name in (key, key.rpartition("-v")[0])
        }

    def __call__(self) -> Env:
        try:
            made = self._make()
        except (gymnasium.error.Error, ImportError, TypeError, ValueError, KeyError) as error:
            raise RlriskError(
                f"Cannot make the environment {self.source}: {error}. "
                "Check the problem's id and kwargs."
            ) from None
        if not isinstance(made, gymnasium.Env):
            raise RlriskError(
                f"{self.source} gave a {type(made).__name__}. It should give one gymnasium.Env; "
                "problem.copies says how many are made."
            )
        conventions.allow_six_values(made)
        return made

    def _make(self) -> Any:
        if self.factory:
            return self.factory(**self.arguments)
        for key, spec in self.specs.items():
            gymnasium.registry.setdefault(key, spec)
        # The checker only warns, where the checks below stop the run and name the cause.
        options: dict[str, Any] = {"disable_env_checker": True} | self.arguments
        return gymnasium.make(self.id, **options)


def _source(settings: GymnasiumSettings) -> str:
    return str(settings.id or settings.factory).partition("#")[0]


class Specimen(NamedTuple):
    """What is learnt by making the environment twice."""

    spaces: Spaces
    single: bool
    """Whether the factory gives the same object every time. Its owner is left to close it."""
    mask_method: str | None
    reward_normalisers: list[str]
    observation_normalisers: list[str]
    observation_space: gymnasium.Space[Any]


class GymnasiumProblem:
    """Makes `count` copies of an environment, and checks that their rollouts prove something.

    `load_maker` is called when the first is needed, and gives the function that makes one.
    """

    def __init__(
        self,
        source: str,
        load_maker: Callable[[], Callable[[], Env]],
        costs: tuple[str, ...],
        count: int,
        workers: int = 0,
    ) -> None:
        self.source, self.load_maker, self.costs = source, load_maker, costs
        self.count, self.workers = count, workers
        self._independence: Independence | None = None
        self._in_use: weakref.WeakSet[VectorEnv] = weakref.WeakSet()

    def environment(self, known: Spaces | None = None) -> Environment:
        self.spaces = spaces = known or self.specimen.spaces
        masks = "" if known or spaces.continuous else f"; masks: {self.mask_source}"
        costs = listing(f"info['{name}']" for name in self.costs) or "none limited"
        single = not known and self.specimen.single
        return Environment(
            *(self.source, spaces, self.copies, 1 if single else self.count),
            description=f"{self.source}: {spaces.summary}{masks}; costs: {costs}"
            + "; one object, so one copy is stepped" * single,
            doubts=self.doubts,
            observation_space=lambda: self.specimen.observation_space,
        )

    @cached_property
    def maker(self) -> Callable[[], Env]:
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
            if not single:
                _close({0: made} | ({1: other} if other is not None else {}))
        for name in ("observation_space", "action_space"):
            if not isinstance(getattr(made, name, None), gymnasium.Space):
                raise RlriskError(
                    f"{self.source} has no {name}. Set it to one of gymnasium.spaces in __init__."
                )
        method = conventions.mask_method(made)
        return Specimen(
            describe(made.observation_space, made.action_space, self.source),
            single,
            method[0] if method else None,
            conventions.normalisers(made, "reward"),
            conventions.normalisers(made, "observation"),
            made.observation_space,
        )

    @property
    def mask_source(self) -> str:
        key = self.spaces.mask_key
        other = f"observation['{key}']" if key else self.specimen.mask_method
        return other or "info['action_mask'], if given"

    def copies(self, count: int, signals: tuple[str, ...]) -> VectorEnv:
        made = self._copies(count, signals)
        self._in_use.add(made)
        return made

    def _copies(self, count: int, signals: tuple[str, ...]) -> VectorEnv:
        local = partial(GymnasiumVectorEnv, self.maker, self.source, self.spaces, signals)
        if self.specimen.single:
            return local(1, closes=False)
        workers = self.workers
        return WorkerVectorEnv(local, self.spaces, count, workers) if workers else local(count)

    def doubts(self) -> tuple[str, ...]:
        specimen = self.specimen
        if wrappers := specimen.reward_normalisers:
            found: str | None = (
                f"{self.source} is wrapped in {listing(wrappers)}, so its rewards are not in their "
                "own units and their scale drifts. Remove the wrapper: training scales them itself."
            )
        else:
            found = None
        if self._independence is None:
            self._independence = Independence(self.source)
            if wrappers := specimen.observation_normalisers:
                warn(
                    f"{self.source} is wrapped in {listing(wrappers)}, whose running statistics "
                    "the saved policy lacks, so it will act differently in use. Remove the "
                    "wrapper: the policy normalises observations itself."
                )
            if not found:
                count, signals = min(self.count, 2), ("reward", *self.costs)
                self._independence.test(partial(self._copies, count, signals), not wrappers)
        found = found or self._independence.doubt(list(self._in_use))
        return (found,) if found else ()


def _close(environments: dict[int, Env]) -> None:
    """Close them all, even if one raises."""
    with ExitStack() as stack:
        for environment in environments.values():
            stack.callback(environment.close)


class GymnasiumVectorEnv(VectorEnv):
    """Copies in which each episode has its own seed, and which rest when no more are wanted.

    Gymnasium's own vector environments step all copies at once and reset them by themselves.
    """

    def __init__(
        self,
        maker: Callable[[], Env],
        source: str,
        spaces: Spaces,
        signals: tuple[str, ...],
        count: int,
        closes: bool = True,
    ) -> None:
        super().__init__(spaces, count, 0)
        self.maker, self.source, self.costs = maker, source, signals[1:]
        self.environments: dict[int, Env] = {}
        self.info: Mapping[str, Any] = {}
        """That of the latest step."""
        self._mask_methods: dict[int, tuple[str, Callable[[], Any]] | None] = {}
        self._close = weakref.finalize(self, _close, self.environments if closes else {})

    def close(self) -> None:
        self._close()

    def generators(self, row: int) -> dict[str, GeneratorState]:
        return generator_states(self.environments[row]) if row in self.environments else {}

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        # 31 bits, which every generator accepts.
        for row, seed in zip(rows.tolist(), (streams >> 33).tolist(), strict=True):
            if row not in self.environments:
                with globals_not_rewound(seed):
                    self.environments[row] = self.maker()
            try:
                shown = self.environments[row].reset(seed=seed)
            except TypeError as error:
                if not re.search(r"reset\(\) .*argument.*'(seed|options)'", str(error)):
                    raise
                raise RlriskError(
                    f"{self.source}: {error}. Write `def reset(self, *, seed=None, options=None)`, "
                    "and call `super().reset(seed=seed)` first in it."
                ) from None
            if not (isinstance(shown, tuple) and len(shown) == 2):
                raise RlriskError(f"{self.source}: reset must return (observation, info).")
            if row not in self._mask_methods:
                self._mask_methods[row] = conventions.mask_method(self.environments[row])
            self._show(row, *shown)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        stepped = signals, terminal, truncated = Stepped.empty(len(rows), 1 + len(self.costs))
        pairs = zip(rows.tolist(), self.spaces.actions(actions), strict=True)
        for place, (row, action) in enumerate(pairs):
            result: Any = self.environments[row].step(action)
            try:
                observation, reward, ended, cut, info = (
                    result if len(result) == 5 else five_values(result)
                )
                signals[place, 0] = reward if type(reward) is float else number(reward)
                if over := ended or cut:
                    terminal[place], truncated[place] = bool(ended), bool(cut)
            except (TypeError, ValueError, RuntimeError):
                raise RlriskError(
                    f"{self.source}: step must return (observation, reward, terminated, "
                    "truncated, info), with one number as the reward."
                ) from None
            if self.costs:
                signals[place, 1:] = [self._cost(info, name) for name in self.costs]
            if over:
                self._show_last(row, observation)
            else:
                self._show(row, observation, info)
            self.info = info
        return stepped

    def _cost(self, info: Mapping[str, Any], name: str) -> float:
        try:
            return number(info[name])
        except (KeyError, TypeError, ValueError, RuntimeError):
            raise RlriskError(
                f"constraints.{name}: {self.source} gave no number in info['{name}']; its keys "
                f"are [{listing(info or ())}]. Give that cost at every step."
            ) from None

    def _show_last(self, row: int, observation: Any) -> None:
        """Keep an episode's last observation, or NaN, which is a fault only if it is used."""
        try:
            self.spaces.flatten(observation, self.observations[row])
        except (TypeError, ValueError, LookupError):
            self.observations[row] = np.nan

    def _show(self, row: int, observation: Any, info: Mapping[str, Any]) -> None:
        part, spaces = "observation", self.spaces
        try:
            spaces.flatten(observation, self.observations[row])
            if spaces.continuous:
                return
            part, mask = "info", None
            for key in MASK_KEYS if info else ():
                if key in info:
                    part, mask = f"info['{key}']", info[key]
                    break
            if mask is None and spaces.mask_key:
                part, mask = f"observation['{spaces.mask_key}']", observation[spaces.mask_key]
            elif mask is None and (method := self._mask_methods[row]):
                part = method[0]
                mask = method[1]()
            if mask is None:
                self.masks[row] = spaces.existing
            else:
                spaces.read_mask(mask, self.masks[row])
        except (TypeError, ValueError, LookupError) as error:
            raise RlriskError(
                f"{self.source}: its {part} does not fit its spaces: {error}. Mend one of them."
            ) from None
