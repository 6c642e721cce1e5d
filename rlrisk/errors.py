"""What rlrisk says to its users: an error, a warning, or a doubt that rules out `met`."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

MOST_NAMES_SHOWN = 14
_KEPT: ContextVar[list[str] | None] = ContextVar("kept warnings", default=None)
_DOUBTED: ContextVar[tuple[list[str], ...]] = ContextVar("lists of doubts", default=())


class RlriskError(Exception):
    """Something the user can mend. The commands print the message with no traceback."""


class RlriskWarning(UserWarning):
    """The work goes on, but the user should know."""


def warn(message: str) -> None:
    """Tell the user something that leaves the verdict as it is. Otherwise use `doubt`."""
    if (kept := _KEPT.get()) is not None:
        if message in kept:
            return
        kept.append(message)
    warnings.warn(message, RlriskWarning, stacklevel=2)


def doubt(message: str) -> None:
    """Warn of something that may make the reported statistics wrong, so that no limit is `met`.

    It counts if it is raised while a run is set up, or while its policy is measured.
    """
    for doubts in _DOUBTED.get():
        if message not in doubts:
            doubts.append(message)
    warn(message)


@contextmanager
def kept_doubts() -> Iterator[list[str]]:
    """Collect this thread's doubts. Those of an inner block reach the outer ones too."""
    doubts: list[str] = []
    token = _DOUBTED.set((*_DOUBTED.get(), doubts))
    try:
        yield doubts
    finally:
        _DOUBTED.reset(token)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings, each given once, whatever the filters do with them."""
    kept: list[str] = []
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)


def listing(names: Iterable[object]) -> str:
    shown = [str(name) for name in islice(names, MOST_NAMES_SHOWN + 1)]
    return ", ".join(shown[:MOST_NAMES_SHOWN] + ["..."] * (len(shown) > MOST_NAMES_SHOWN))


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else the choices."""
    names = list(known)
    if nearest := difflib.get_close_matches(wrong.lower(), names, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {listing(names)}."
