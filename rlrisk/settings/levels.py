"""The level of a CVaR: the share of the worst outcomes whose mean it is.

Many people write 0.95 for the worst 5%, so a share above a half must be spelt `worst 95%`.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer

from rlrisk.errors import RlriskError

_SPELT_OUT = re.compile(r"\s*worst\s*(\d+\.?\d*|\.\d+)\s*%\s*", re.IGNORECASE)


def written(level: float) -> float | str:
    """The level as a config has to give it."""
    return level if level <= 0.5 else f"worst {Decimal(repr(float(level))).scaleb(2):f}%"


def _share(given: Any) -> float:
    spelt = _SPELT_OUT.fullmatch(given) if isinstance(given, str) else None
    try:
        share = float(Decimal(spelt[1]).scaleb(-2) if spelt else given)
    except (TypeError, ValueError):
        share = float("nan")
    if not 0 < share <= 1:
        raise ValueError("it should be the share of the worst outcomes, such as 0.05 or `worst 5%`")
    if share > 0.5 and not spelt:
        rest = 1 - Decimal(repr(share)) or Decimal("0.05")
        raise ValueError(
            f"a level above a half is ambiguous. For the worst {rest.scaleb(2):f}% of outcomes "
            f"give {rest}. If you mean the {written(share)}, give `{written(share)}`"
        )
    return share


def checked_level(given: Any, name: str) -> float:
    """The share that a level stands for, where it is given in code and not in a config."""
    try:
        return _share(given)
    except ValueError as error:
        raise RlriskError(f"{name} is {given!r}: {error}.") from None


def spelt_out(settings: Mapping[str, Any]) -> dict[tuple[str, ...], str]:
    """For each level that an unchecked config gives as a number above a half: its path and text."""
    sections: dict[tuple[str, ...], Any] = {}
    if isinstance(costs := settings.get("constraints"), dict):
        sections |= {("constraints", name): limits for name, limits in costs.items()}
    objective = settings.get("objective")
    if isinstance(objective, dict) and objective.get("name") in ("cvar", "cvar-constrained"):
        sections["objective",] = objective
    texts: dict[tuple[str, ...], str] = {}
    for path, section in sections.items():
        with suppress(TypeError, ValueError, KeyError):
            if 0.5 < (level := float(section["level"])) <= 1:
                texts[*path, "level"] = str(written(level))
    return texts


Level = Annotated[float, BeforeValidator(_share), PlainSerializer(written)]
