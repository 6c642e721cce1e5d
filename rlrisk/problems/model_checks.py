"""From a user's rows to a model, by way of checks that name the state at fault."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Self

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError, doubt, listing, warn
from rlrisk.problems.model import TabularModel
from rlrisk.readers.tables import Origin
from rlrisk.text import cost_name

MOST_STATES = 5_000_000
MOST_CHOICES = 200_000_000
LARGEST_PAYOFF = 1e60
FLOAT_ERROR = 1e-6
MOST_ROUNDING = 0.025
MOST_TYPOS_SHOWN = 5
PAYOFFS = {"reward": 1, "cost": -1}
RESERVED_NAMES = ("reward", "steps", "ended")
_COST_PREFIX = re.compile(r"(?i:constraint)([\s_:.-]+|(?<=t)(?=[A-Z])|$)")


@dataclass(frozen=True)
class Rows:
    source: str
    states: Sequence[str]
    actions: Sequence[str]
    indices: Ints
    """The columns state, action and next state."""
    probability: Floats
    payoff_name: str
    payoff: Floats
    costs: Mapping[str, Floats]
    lines: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The line of each row, if they come from a table."""
    origin: Origin | None = None

    def place(self, *rows: int | np.integer) -> str:
        if self.origin is None:
            return self.source
        return f"{self.source}, {self.origin.rows(*self.lines[np.array(rows)])}"

    @property
    def pair_keys(self) -> Ints:
        return self.indices[:, 0] * len(self.actions) + self.indices[:, 1]

    def only(self, kept: Bools) -> Self:
        if not kept.any():
            raise RlriskError(
                f"{self.source}: no state has an action to take, as each is forbidden or stays "
                "put for nothing. Check the model."
            )
        return self if kept.all() else self.picked(np.flatnonzero(kept))

    def picked(self, rows: Ints) -> Self:
        return replace(
            self,
            indices=self.indices[rows],
            probability=self.probability[rows],
            payoff=self.payoff[rows],
            costs={name: cost[rows] for name, cost in self.costs.items()},
            lines=self.lines[rows] if self.origin else self.lines,
        )

    def pair(self, row: int) -> str:
        state, action, _ = self.indices[row]
        return f"state '{self.states[state]}', action '{self.actions[action]}'"


def checked_model(rows: Rows) -> TabularModel:
    """Check the rows and build their model, with no action forbidden and no state made terminal."""
    note_typos(rows)
    check_rows(rows)
    return model_of_rows(rows)


def note_typos(rows: Rows, suspects: Bools | None = None) -> None:
    """Warn of state names that look misspelt. Call it first, since a typo also spoils a sum.

    A near-certain slip that ends the process is a doubt, if it is among the `suspects`.
    """
    for state, finding, ends_by_slip in islice(_likely_typos(rows), MOST_TYPOS_SHOWN):
        if ends_by_slip and (suspects is None or suspects[state]):
            doubt(f"{finding} If not, give it a name that differs more.")
        else:
            warn(finding)


def check_rows(rows: Rows) -> None:
    check_counts(rows.source, len(rows.states), 1)
    _check_values(rows)
    _check_sums(rows)


def model_of_rows(rows: Rows) -> TabularModel:
    model = TabularModel.from_rows(
        source=rows.source,
        states=rows.states,
        actions=rows.actions,
        indices=rows.indices,
        probability=rows.probability,
        payoff=rows.payoff,
        sign=PAYOFFS[rows.payoff_name],
        costs=rows.costs,
    )
    check_counts(rows.source, len(rows.states), int(model.action_counts.max()))
    return model


def check_counts(source: str, states: int, most_actions: int) -> None:
    if states > MOST_STATES:
        raise RlriskError(
            f"{source} has {states:,} states, and the limit is {MOST_STATES:,}. Merge some."
        )
    if states * most_actions > MOST_CHOICES:
        raise RlriskError(
            f"{source} has {states:,} states and up to {most_actions:,} actions in one. The limit "
            f"on their product is {MOST_CHOICES:,}. Merge states or actions."
        )


def named_costs(headers: Iterable[str], place: str) -> dict[str, str]:
    """The header of each `constraint_<name>`, by that name."""
    found: dict[str, str] = {}
    for header in headers:
        if not (prefix := _COST_PREFIX.match(header)):
            continue
        name = cost_name(header[prefix.end() :])
        if not name:
            raise RlriskError(f"{place}: '{header}' needs a name, as in constraint_energy.")
        if name in RESERVED_NAMES:
            raise RlriskError(
                f"{place}: '{header}' uses a reserved name ({listing(RESERVED_NAMES)}). "
                f"Rename it, say to constraint_my_{name}."
            )
        if name in found:
            raise RlriskError(
                f"{place}: '{found[name]}' and '{header}' both name the cost '{name}'. Keep one."
            )
        found[name] = header
    return found


def _check_values(rows: Rows) -> None:
    def refuse(name: str, values: Floats, row: int, cure: str) -> RlriskError:
        finding = f"{name} is {values[row]:.9g} for {rows.pair(row)}"
        return RlriskError(f"{rows.place(row)}: {finding}. {cure}")

    proper = (rows.probability >= 0) & (rows.probability <= 1 + FLOAT_ERROR)
    if not proper.all():
        cure = "It must lie between 0 and 1."
        raise refuse("probability", rows.probability, int(proper.argmin()), cure)
    costs = {f"constraint_{name}": values for name, values in rows.costs.items()}
    for name, values in ({rows.payoff_name: rows.payoff} | costs).items():
        if not (proper := np.abs(values) <= LARGEST_PAYOFF).all():
            row = int(proper.argmin())
            too_large = "That is too large to square. Use a larger unit."
            raise refuse(
                name, values, row, too_large if np.isfinite(values[row]) else "Make it finite."
            )


def _check_sums(rows: Rows) -> None:
    """Check that each pair's probabilities sum to 1.

    A sum may miss 1 by as much as rounding to the typed digits explains, and no more.
    """
    _, pair = np.unique(rows.pair_keys, return_inverse=True)
    totals = np.bincount(pair, rows.probability)
    inexact = np.abs(totals - 1) > FLOAT_ERROR
    if not inexact.any():
        return
    digits = np.zeros(len(totals))
    for kept in range(12):
        digits += (
            np.bincount(pair, abs(rows.probability.round(kept) - rows.probability) > 1e-12) > 0
        )
    explained = np.minimum(np.bincount(pair) * 0.5 * 10.0**-digits, MOST_ROUNDING)
    wrong = inexact & (np.abs(totals - 1) > np.maximum(explained - 1e-12, 1e-4))

    first = int((wrong if wrong.any() else inexact)[pair].argmax())
    finding = (
        f"{rows.place(*np.flatnonzero(pair == pair[first]))}: the probabilities of "
        f"{rows.pair(first)} sum to {totals[pair[first]]:.6g}"
    )
    if wrong.any():
        raise RlriskError(f"{finding}. Make them sum to 1.")
    others = f", like those of {inexact.sum() - 1} more" if inexact.sum() > 1 else ""
    warn(f"{finding}. Taken as rounding, they were renormalised{others}.")


def _likely_typos(rows: Rows) -> Iterator[tuple[int, str, bool]]:
    """Find states whose names are close to others', and whether each is surely a false end.

    A misspelt next state passes for a terminal one, and a misspelt state for a start.
    """
    if rows.origin is None:
        return
    left, entered = (np.bincount(rows.indices[:, i], minlength=len(rows.states)) for i in (0, 2))
    if left.all() and entered.all():
        return
    outlines = [_outline(name) for name in rows.states]
    # Where several share an outline, one that is both left and entered is the likeliest meant.
    acting = sorted(np.flatnonzero(left).tolist(), key=(entered > 0).__getitem__)
    meant = {outlines[state]: state for state in acting}

    def finding(state: int, other: int) -> str:
        name, ends = rows.states[state], not left[state]
        place = rows.place(int((rows.indices[:, 2 * ends] == state).argmax()))
        fault = f"next state '{name}' has no rows, so it is terminal"
        fault = fault if ends else f"no row leads to state '{name}'"
        return f"{place}: {fault}. Did you mean '{rows.states[other]}'?"

    for state in np.flatnonzero(left * entered == 0).tolist():
        other = meant.get(outlines[state], state)
        if other != state and (entered[other] or not left[state]):
            yield state, finding(state, other), not left[state]
    # A slip is made once or twice, and numbered states differ in their numbers on purpose.
    ends = [state for state in np.flatnonzero(left == 0).tolist() if outlines[state] not in meant]
    by_numbers = defaultdict(list)
    for outline in meant if ends else ():
        by_numbers[re.sub(r"\D", "", outline)].append(outline)
    for state in sorted(ends, key=entered.__getitem__)[:20]:
        candidates = by_numbers[re.sub(r"\D", "", outlines[state])][:5000]
        near = difflib.get_close_matches(outlines[state], candidates, 1, 0.74)
        if near and re.search(r"[^\W\d_]{3}", outlines[state]):
            yield state, finding(state, meant[near[0]]), _one_slip(outlines[state], near[0])


def _one_slip(typed: str, meant: str) -> bool:
    """Whether a letter was dropped, added or moved. A changed letter often makes another word."""
    shorter, longer = sorted((typed, meant), key=len)
    return sorted(typed) == sorted(meant) or any(
        longer[:place] + longer[place + 1 :] == shorter for place in range(len(longer))
    )


def _outline(name: str) -> str:
    """What a name shares with its slips: `Good.` with `good`, and `1.0` with `1`."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    try:
        return repr(float(plain))
    except ValueError:
        return " ".join(plain.strip(".,;:'\"").split())
