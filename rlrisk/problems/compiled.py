"""A user's own simulator, compiled by Numba, and its checker. See docs/compiled.md."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numba
import numpy as np
from gymnasium import spaces
from numba.core.errors import NumbaError

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import copy_of
from rlrisk.compiled.random import Stream
from rlrisk.compiled.snapshot import NoSnapshotError, cached_caller
from rlrisk.errors import RlriskError, listing
from rlrisk.problems.simulator_env import COPIES
from rlrisk.problems.spaces import Spaces, describe
from rlrisk.problems.vector_env import Environment, Stepped, VectorEnv
from rlrisk.settings.arguments import decoded
from rlrisk.settings.environments import CompiledSettings
from rlrisk.settings.references import resolve

CHECKED_COPIES, CHECKED_STEPS = 16, 100


@dataclass(frozen=True)
class CompiledSimulator:
    """`reset(parameters, state, random)` fills `state`.

    `step(parameters, state, action, random, costs)` changes it, fills `costs`, and returns the
    reward (or cost, by `quantity`) and whether the new state is terminal.
    """

    reset: Callable[..., None]
    step: Callable[..., tuple[float, bool]]
    _: KW_ONLY
    state_size: int
    actions: int | spaces.Space[Any]
    parameters: Sequence[float] = ()
    costs: Sequence[str] = ()
    quantity: Literal["reward", "cost"] = "reward"

    @cached_property
    def _spaces(self) -> Spaces:
        space = self.actions
        space = space if isinstance(space, spaces.Space) else spaces.Discrete(space)
        states = spaces.Box(-np.inf, np.inf, (self.state_size,), np.float64)
        return describe(states, space, "The simulator")

    @cached_property
    def _loops(self) -> "tuple[_Loop, _Loop]":
        example = self._spaces.action_array(np.zeros((1, self._spaces.heads)))
        return _Loop(_reset_rows, self.reset), _Loop(_step_rows, self.step, numba.typeof(example))


# `_Loop` gives this its value.
users_function: Any = None


def _reset_rows(parameters: Floats, states: Floats, streams: Stream, rows: Ints) -> None:
    for row in rows:
        users_function(parameters, states[row], streams[row : row + 1])


def _step_rows(
    parameters: Floats,
    states: Floats,
    streams: Stream,
    rows: Ints,
    actions: Any,
    signals: Floats,
    terminal: Bools,
) -> None:
    for place, row in enumerate(rows):
        signals[place, 0], terminal[place] = users_function(
            parameters, states[row], actions[place], streams[row : row + 1], signals[place, 1:]
        )


class _Loop:
    """A loop round the user's function, cached on disk if all that it uses can be hashed."""

    def __init__(self, template: Any, function: Any, action_type: object = None) -> None:
        jitted = numba.njit(getattr(function, "py_func", function), boundscheck=True)
        names = template.__globals__ | {"users_function": jitted}
        self._fresh = self.jitted = numba.njit(copy_of(template, "fresh", names))
        with suppress(NoSnapshotError, NumbaError):
            self.jitted = cached_caller(template, action_type, users_function=jitted)

    def __call__(self, *arguments: Any) -> None:
        try:
            self.jitted(*arguments)
        except (NumbaError, AttributeError):
            # A snapshot lacks what is reached by a roundabout way. Only the original can be wrong.
            if self.jitted is self._fresh:
                raise
            self.jitted = self._fresh
            self.jitted(*arguments)


class CompiledVectorEnv(VectorEnv):
    def __init__(self, simulator: CompiledSimulator, count: int, _: object = None) -> None:
        super().__init__(simulator._spaces, count, simulator.state_size)
        self.simulator, self.observations = simulator, self.states
        self.parameters = np.array(simulator.parameters, np.float64)
        # Numba then refuses to compile a write to them.
        self.parameters.flags.writeable = False
        self.streams = np.zeros(count, np.uint64)

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        self.streams[rows] = streams
        # NaN shows up any entry that `reset` forgets.
        self.states[rows] = np.nan if states is None else states
        if states is None:
            self._call(0, rows)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        stepped = Stepped.empty(len(rows), 1 + len(self.simulator.costs))
        self._call(1, rows, self.spaces.action_array(actions), *stepped[:2])
        if self.simulator.quantity == "cost":
            stepped.signals[:, 0] *= -1
        return stepped

    def _call(self, loop: int, *arguments: Any) -> None:
        try:
            self.simulator._loops[loop](self.parameters, self.states, self.streams, *arguments)
        except (NumbaError, AttributeError, IndexError, ZeroDivisionError) as error:
            form = (
                "reset(parameters, state, random)",
                "step(parameters, state, action, random, costs) -> (reward, terminal)",
            )[loop]
            raise RlriskError(
                f"The simulator failed in {form}. Check its code, state_size, parameters and "
                f"costs. Numba says: {error}"
            ) from None


def check_simulator(simulator: CompiledSimulator) -> None:
    """Run it under random actions, and raise RlriskError for any rule that it breaks."""
    if not isinstance(simulator, CompiledSimulator):
        raise RlriskError(f"Give an rlrisk.CompiledSimulator, not a {type(simulator).__name__}.")
    if simulator.quantity not in ("reward", "cost"):
        raise RlriskError(f"quantity is {simulator.quantity!r}. Give 'reward' or 'cost'.")
    first, second = _trace(simulator), _trace(simulator)
    if not np.isfinite(first[0, :, : simulator.state_size]).all():
        raise RlriskError(
            "The simulator's reset must give every entry of the state a finite value."
        )
    if not np.isfinite(first).all():
        raise RlriskError("The simulator's step gave NaN or an infinity. Keep every number finite.")
    if not np.array_equal(first, second):
        raise RlriskError(
            "The simulator gave two results from one seed. Draw only from rlrisk.uniform(random) "
            "and rlrisk.normal(random), and keep all that changes in the state."
        )


def _trace(simulator: CompiledSimulator) -> Floats:
    """[step, copy, the state and then the signals]"""
    copies, rows = CompiledVectorEnv(simulator, CHECKED_COPIES), np.arange(CHECKED_COPIES)
    random, spaces = np.random.default_rng(0), copies.spaces
    trace, ended = [], rows
    for _ in range(CHECKED_STEPS):
        copies.reset(ended, random.integers(2**64, size=len(ended), dtype=np.uint64))
        shape, states = (len(rows), spaces.heads), copies.states.copy()
        sizes = spaces.action.get("sizes")
        actions = random.integers(sizes, size=shape) if sizes else random.uniform(-1, 1, shape)
        signals, terminal, _ = copies.step(rows, actions)
        trace.append(np.hstack([states, signals]))
        ended = rows[terminal]
    return np.stack(trace)


def build_environment(settings: CompiledSettings, folder: str | None) -> Environment:
    factory = resolve(settings.factory, "problem.factory", folder)
    try:
        simulator = factory(**decoded(settings.kwargs, folder))
    except TypeError as error:
        raise RlriskError(f"Cannot call {settings.factory}: {error}. Check kwargs.") from None
    return simulator_environment(simulator, settings.factory)


def simulator_environment(simulator: CompiledSimulator, source: str) -> Environment:
    """Check a simulator, and make it a problem. `source` names it in messages."""
    check_simulator(simulator)
    return Environment(
        source=source,
        spaces=simulator._spaces,
        copies=partial(CompiledVectorEnv, simulator),
        count=COPIES,
        signals=("reward", *simulator.costs),
        state_size=simulator.state_size,
        sign=1 if simulator.quantity == "reward" else -1,
        description=f"{source.partition('#')[0]}: {simulator._spaces.summary}; "
        f"step gives a {simulator.quantity}; costs: {listing(simulator.costs) or 'none'}",
    )
