"""The one error and the one warning that rlrisk addresses to its users."""

import difflib
import warnings
from collections.abc import Iterable
from itertools import islice

MOST_NAMES_SHOWN = 14


class RlriskError(Exception):
    """Something the user can mend. The commands print the message with no traceback."""


class RlriskWarning(UserWarning):
    """The work goes on, but the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, RlriskWarning, stacklevel=2)


def listing(names: Iterable[object]) -> str:
    shown = [str(name) for name in islice(names, MOST_NAMES_SHOWN + 1)]
    return ", ".join(shown[:MOST_NAMES_SHOWN] + ["..."] * (len(shown) > MOST_NAMES_SHOWN))


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else the choices."""
    names = list(known)
    if nearest := difflib.get_close_matches(wrong.lower(), names, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {listing(names)}."
