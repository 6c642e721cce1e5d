"""A log's rows as arrays, read a part at a time so that its cells are never all in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.domains.logged.settings import LOG_COLUMNS, LoggedSettings
from rlrisk.errors import listing, warn
from rlrisk.problems.model_checks import LARGEST_PAYOFF
from rlrisk.problems.model_columns import (
    END_FLAGS,
    USUAL_NAMES,
    Columns,
    find_columns,
    find_costs,
    flagged_rows,
)
from rlrisk.readers.sheet import Sheet, read_sheets, squeezed
from rlrisk.readers.tables import Origin, read_table

KIND = "log"
CELLS_AT_ONCE = 1_000_000
EPISODE_NAMES = ("episode", "episodeid", "episodes", "ep", "trajectory", "trajectoryid", "traj")


@dataclass(frozen=True)
class Steps:
    """A log's steps, with one entry a row in the file's order."""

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
    episodes: Ints | None
    """Equal for the rows of one episode."""
    flagged: Bools | None
    """Whether a column such as `done` marks the row."""

    def place(self, row: int | np.integer) -> str:
        return self.origin.place(int(self.lines[row]))


def read_steps(settings: LoggedSettings) -> Steps:
    given = dict(settings.columns or {})
    others = (*USUAL_NAMES, *given.values())
    sheets = read_sheets(read_table(settings, KIND), LOG_COLUMNS, others, CELLS_AT_ONCE)
    first = next(sheets)
    episode = _episode_header(first, given.pop("episode", None))
    columns, costs = _columns(first, given)
    flag = next((header for header in first.header if squeezed(header) in END_FLAGS), None)
    states: dict[str, int] = {}
    actions: dict[str, int] = {}
    lines, indices, amounts, episodes, flagged = [], [], [], [], []
    for sheet in chain([first], sheets):
        lines.append(np.asarray(sheet.lines, np.int32))
        labels = list(map(sheet.labels, columns.labels, (states, actions, states)))
        indices.append(np.stack(labels, axis=1, dtype=np.int32))
        amounts.append(_amounts(sheet, [columns.payoff, *costs.values()]))
        if episode:
            # There may be millions of episodes, and only which rows share one matters.
            names: dict[str, int] = {}
            numbers = sheet.labels(episode, names)
            episodes.append(np.array([hash(name) for name in names])[numbers])
        if flag:
            flagged.append(flagged_rows(sheet.column(flag)))
    first.warn_of_guess()
    return Steps(
        *(first.origin, list(states), list(actions), columns.payoff_name, list(costs)),
        lines=np.concatenate(lines),
        indices=np.concatenate(indices),
        amounts=np.concatenate(amounts),
        episodes=np.concatenate(episodes) if episode else None,
        flagged=np.concatenate(flagged) if flag else None,
    )


def _episode_header(sheet: Sheet, given: str | None) -> str | None:
    names = (squeezed(given),) if given else EPISODE_NAMES
    found = [header for header in sheet.header if squeezed(header) in names]
    if given and not found:
        raise sheet.fault(
            None, f"problem.columns.episode is '{given}'. Choose from: {listing(sheet.header)}."
        )
    if len(found) > 1 and "episode" not in found:
        raise sheet.fault(
            None, f"any of {listing(found)} could be 'episode'. Set problem.columns.episode."
        )
    return "episode" if "episode" in found else next(iter(found), None)


def _columns(sheet: Sheet, given: Mapping[str, str]) -> tuple[Columns, dict[str, str]]:
    """Find the columns as in a model file."""
    if any(squeezed(header) == "probability" for header in sheet.header):
        warn(
            f"{sheet.path}: the column 'probability' is not read, as each row of a log is one "
            "observed step. If this is a table of transitions, use problem tabular."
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
