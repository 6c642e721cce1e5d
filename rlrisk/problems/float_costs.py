"""Costs read as floats before Gymnasium's Sync- or AsyncVectorEnv puts them in one array.

That array has the type of the first copy's value, so [False, 3] would become [False, True], and
[0, 2.5] would become [0, 2].
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from rlrisk.problems.conventions import number


@contextmanager
def costs_as_floats(environment: Any, names: Sequence[str]) -> Iterator[None]:
    """Stand between the environment and its copies for one `step`, and then leave it as it was."""
    base = environment.unwrapped
    if not names or not isinstance(base, SyncVectorEnv | AsyncVectorEnv):
        yield
        return
    attribute = "envs" if isinstance(base, SyncVectorEnv) else "parent_pipes"
    copies = getattr(base, attribute)
    setattr(base, attribute, [_Converter(copy, names) for copy in copies])
    try:
        yield
    finally:
        setattr(base, attribute, copies)


class _Converter:
    """An inner environment, or the pipe to one, whose infos hold the costs as floats."""

    def __init__(self, inner: Any, names: Sequence[str]) -> None:
        self.inner, self.names = inner, names

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def reset(self, **arguments: Any) -> Any:
        return self._result(self.inner.reset(**arguments))

    def step(self, action: Any) -> Any:
        return self._result(self.inner.step(action))

    def recv(self) -> Any:
        result, success = self.inner.recv()
        return self._result(result), success

    def _result(self, result: Any) -> Any:
        ends_with_info = isinstance(result, tuple | list) and isinstance(result[-1], dict)
        return (*result[:-1], self._info(result[-1])) if ends_with_info else result

    def _info(self, info: dict[str, Any]) -> dict[str, Any]:
        info = dict(info)
        if isinstance(info.get("final_info"), dict):
            info["final_info"] = self._info(info["final_info"])
        for name in self.names:
            # What is missing, or is no number, is reported where the costs are read.
            with suppress(KeyError, TypeError, ValueError, RuntimeError):
                info[name] = float(number(info[name]))
        return info
