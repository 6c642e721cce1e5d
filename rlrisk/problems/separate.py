"""Separate Gymnasium environments, stepped one after another."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from rlrisk.arrays import Floats, Ints, Stream
from rlrisk.errors import RlriskError, listing
from rlrisk.problems import conventions
from rlrisk.problems.conventions import Env, five_values, number
from rlrisk.problems.generators import generator_states, globals_not_rewound
from rlrisk.problems.spaces import MASK_KEYS, Spaces
from rlrisk.problems.vector_env import GeneratorState, Stepped, VectorEnv


def close_all(environments: dict[int, Env]) -> None:
    """Close them all, even if one raises."""
    with ExitStack() as stack:
        for environment in environments.values():
            stack.callback(environment.close)


class SeparateEnvs(VectorEnv):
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
        is_flat = len(spaces.parts) == 1 and len(spaces.parts[0]) == 1
        self._plain_shape = (len(spaces.levels),) if is_flat else None
        """An array of this shape needs no `_show`, until a mask has been seen."""
        self._close = weakref.finalize(self, close_all, self.environments if closes else {})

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
            shown = conventions.reset(self.environments[row], self.source, seed=seed)
            if row not in self._mask_methods:
                self._mask_methods[row] = conventions.mask_method(self.environments[row])
                if self._mask_methods[row]:
                    self._plain_shape = None
            self._show(row, *shown)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        stepped = signals, terminal, truncated = Stepped.empty(len(rows), 1 + len(self.costs))
        pairs = zip(rows.tolist(), self.spaces.actions(actions), strict=True)
        environments, observations, plain = self.environments, self.observations, self._plain_shape
        for place, (row, action) in enumerate(pairs):
            result: Any = environments[row].step(action)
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
            elif (
                type(observation) is np.ndarray
                and observation.shape == plain
                and not (info and (MASK_KEYS[0] in info or MASK_KEYS[1] in info))
            ):
                observations[row] = observation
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
                self._plain_shape = None
        except (TypeError, ValueError, LookupError) as error:
            raise RlriskError(
                f"{self.source}: its {part} does not fit its spaces: {error}. Mend one of them."
            ) from None
