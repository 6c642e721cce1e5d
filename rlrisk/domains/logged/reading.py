"""A log's rows as arrays, read a part at a time so that its cells are never all in memory."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.domains.logged.further_columns import Column, ColumnReader, by_first_use
from rlrisk.domains.logged.settings import LOG_COLUMNS, MORE_COLUMNS, LoggedSettings
from rlrisk.errors import doubt, listing, suggestion
from rlrisk.problems.model_checks import LARGEST_PAYOFF
from rlrisk.problems.model_columns import (
    END_FLAGS,
    USUAL_NAMES,
    Columns,
    find_columns,
    find_costs,
    flagged_rows,
    header_of,
)
from rlrisk.readers.sheet import Sheet, read_sheets, squeezed
from rlrisk.readers.tables import Origin, read_table

KIND = "log"
CELLS_AT_ONCE = 1_000_000
# Squeezed, as END_FLAGS are.
EPISODE_NAMES = ("episode", "episodeid", "episodes", "ep", "trajectory", "trajectoryid", "traj")
RLLIB_EPISODE = "epsid"
CUT_FLAGS = (
    "truncated", "truncateds", "truncation", "truncations", "istruncated",
    "timeout", "timeouts", "timelimittruncated",
)  # fmt: skip
END = "(end)"


@dataclass(frozen=True)
class Steps:
    """A log's steps, with one entry a row."""

    origin: Origin
    states: list[str]
    actions: list[str]
    payoff_name: str
    cost_names: list[str]
    lines: Ints
    indices: Ints
    """The columns state, action and next state."""
    amounts: Floats
    """The reward or cost as typed, and then each named cost."""
    episodes: Ints | None = None
    """Equal for the rows of one episode."""
    ended: Bools | None = None
    """Whether a column such as `done` says that the process ends with the row."""
    cut: Bools | None = None
    """Whether a column such as `truncated` says that the record stops, and not the process."""
    counts: Floats | None = None
    """How often each row occurred, if not once."""
    further: tuple[Column, ...] = ()
    """The columns that are no part of the model."""

    def place(self, row: int | np.integer) -> str:
        return self.origin.place(int(self.lines[row]))

    @property
    def pairs(self) -> Ints:
        """Equal for the rows of one state and action."""
        return self.indices[:, 0].astype(np.int64) * len(self.actions) + self.indices[:, 1]

    @property
    def flagged(self) -> Bools:
        """The rows that a flag marks as an episode's last."""
        flags = [each for each in (self.ended, self.cut) if each is not None]
        return np.logical_or.reduce([np.zeros(len(self.lines), bool), *flags])

    def of_rows(self, rows: Ints) -> Self:
        arrays: dict[str, Any] = {
            key: each[rows] for key, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, **arrays, further=tuple(each.of_rows(rows) for each in self.further))

    def without(self, column: Column) -> Self:
        return replace(self, further=tuple(each for each in self.further if each is not column))


def read_steps(settings: LoggedSettings) -> Steps:
    """Read the rows as they stand in the file."""
    given = dict(settings.columns or {})
    others = (*USUAL_NAMES, *given.values())
    sheets = read_sheets(read_table(settings, KIND), LOG_COLUMNS, others, CELLS_AT_ONCE)
    first = next(sheets)
    ignored = _ignored(first, settings.ignore or [])
    more = {role: header_of(first, role, given.pop(role)) for role in MORE_COLUMNS if role in given}
    free = [header for header in first.header if header not in {*ignored, *more.values()}]
    episode = _episode_header(first, free, given.pop("episode", None))
    columns, costs = _columns(replace(first, header=free), given)
    ends = _flag_headers(free, END_FLAGS, more.get("terminated"))
    cuts = _flag_headers(free, CUT_FLAGS, more.get("truncated"))
    taken = {*ignored, episode, *columns.labels, columns.payoff, *costs.values(), *ends, *cuts}
    readers = [ColumnReader(first, n) for n, name in enumerate(first.header) if name not in taken]
    states: dict[str, int] = {}
    actions: dict[str, int] = {}
    lines, indices, amounts, episodes, ended, cut = [], [], [], [], [], []
    for sheet in chain([first], sheets):
        lines.append(np.asarray(sheet.lines, np.int32))
        cut.append(_flagged(sheet, cuts))
        # Where both are set, `done` means only that the episode is over, unlike `terminated`.
        dones = [header for header in ends if "done" in squeezed(header)]
        surely = _flagged(sheet, [header for header in ends if header not in dones])
        ended.append(surely | (_flagged(sheet, dones) & ~cut[-1]))
        _fill_ends(sheet, columns.labels[2], ended[-1])
        labels = list(map(sheet.labels, columns.labels, (states, actions, states)))
        indices.append(np.stack(labels, axis=1, dtype=np.int32))
        amounts.append(_amounts(sheet, [columns.payoff, *costs.values()]))
        if episode:
            # There may be millions of episodes, and only which rows share one matters.
            names: dict[str, int] = {}
            numbers = sheet.labels(episode, names)
            episodes.append(np.array([hash(name) for name in names])[numbers])
        for reader in readers:
            reader.read(sheet)
    first.warn_of_guess()
    roles = {header: role for role, header in more.items()}
    further = [reader.column() for reader in readers]
    return Steps(
        origin=first.origin,
        states=list(states),
        actions=list(actions),
        payoff_name=columns.payoff_name,
        cost_names=list(costs),
        lines=np.concatenate(lines),
        indices=np.concatenate(indices),
        amounts=np.concatenate(amounts),
        episodes=by_first_use(np.concatenate(episodes)) if episode else None,
        ended=np.concatenate(ended) if ends else None,
        cut=np.concatenate(cut) & ~np.concatenate(ended) if cuts else None,
        further=tuple(replace(each, role=roles.get(each.header)) for each in further),
    )


def _ignored(sheet: Sheet, names: list[str]) -> set[str]:
    known = {squeezed(header) for header in sheet.header}
    for name in names:
        if squeezed(name) not in known:
            cure = suggestion(name, sheet.header)
            raise sheet.fault(None, f"problem.ignore names '{name}', which is no column. {cure}")
    return {header for header in sheet.header if squeezed(header) in map(squeezed, names)}


def _episode_header(sheet: Sheet, free: list[str], given: str | None) -> str | None:
    if given:
        return header_of(sheet, "episode", given)
    found = [header for header in free if squeezed(header) in EPISODE_NAMES]
    found = found or [header for header in free if squeezed(header) == RLLIB_EPISODE]
    if len(found) > 1 and "episode" not in found:
        raise sheet.fault(
            None, f"any of {listing(found)} could be 'episode'. Set problem.columns.episode."
        )
    return "episode" if "episode" in found else next(iter(found), None)


def _flag_headers(free: list[str], names: Collection[str], given: str | None) -> list[str]:
    return [given] if given else [header for header in free if squeezed(header) in names]


def _flagged(sheet: Sheet, headers: list[str]) -> Bools:
    flags = [flagged_rows(sheet.column(header)) for header in headers]
    return np.logical_or.reduce([np.zeros(len(sheet.lines), bool), *flags])


def _fill_ends(sheet: Sheet, header: str, ended: Bools) -> None:
    """A row that ends the process needs no next state."""
    for place in (np.flatnonzero(ended) * len(sheet.header) + sheet.header.index(header)).tolist():
        if not sheet.cells[place].strip():
            sheet.cells[place] = END


def _columns(sheet: Sheet, given: Mapping[str, str]) -> tuple[Columns, dict[str, str]]:
    """Find the columns as in a model file."""
    if any(squeezed(header) == "probability" for header in sheet.header):
        doubt(
            f"{sheet.path}: the column 'probability' is not read, as each row of a log is one "
            "observed step. If this is a table of transitions, use problem tabular. If not, list "
            "the column in problem.ignore."
        )
    columns = find_columns(sheet, given, weighted=False)
    return columns, find_costs(sheet, columns)


def _amounts(sheet: Sheet, headers: list[str]) -> Floats:
    amounts = np.stack(sheet.numbers(*headers), axis=1)
    if len(large := np.argwhere(np.abs(amounts) > LARGEST_PAYOFF)):
        row, column = large[0]
        finding = f"{headers[column]} is {amounts[row, column]:.9g}"
        raise sheet.fault(row, f"{finding}. That is too large to square. Use a larger unit.")
    return amounts
