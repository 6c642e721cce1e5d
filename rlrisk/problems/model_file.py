"""The reader of model files. docs/problems.md describes the format."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path

import numpy as np

from rlrisk.config.problems import TabularSettings
from rlrisk.errors import RlriskError, listing
from rlrisk.problems.array_files import Arrays, flattened, packed, unpacked
from rlrisk.problems.model import TabularModel
from rlrisk.problems.model_arrays import model_of_arrays
from rlrisk.problems.model_checks import PAYOFFS, Rows, checked_model, named_costs
from rlrisk.problems.sheet import Sheet, read_sheet
from rlrisk.problems.tables import Table, read_table, table_bytes
from rlrisk.text import read_bytes

LABELS = ("state", "action", "next_state")
GIVEN_ARRAYS = "problem.arrays"
_SETTLED = ContextVar("settled", default=False)


@contextmanager
def reading(settled: bool) -> Iterator[None]:
    """A `settled` file has been trained on, perhaps by a release that refused less."""
    token = _SETTLED.set(settled)
    try:
        yield
    finally:
        _SETTLED.reset(token)


def build(settings: TabularSettings) -> TabularModel:
    if not settings.holds_arrays:
        return checked_model(rows_of(model_sheet(read_table(settings, "model file"), None)))
    return model_of_arrays(model_arrays(settings), settings.path or GIVEN_ARRAYS, settings.episodic)


def model_arrays(settings: TabularSettings) -> Arrays:
    if settings.path:
        return unpacked(Path(settings.path))
    return flattened(settings.arrays or {}, GIVEN_ARRAYS)


def model_bytes(settings: TabularSettings) -> bytes:
    """The model as a file, for a run directory to keep."""
    if not settings.holds_arrays:
        return table_bytes(settings, "model file")
    if settings.path:
        return read_bytes(Path(settings.path), "model file")
    return packed(model_arrays(settings))


def read_model(path: Path, encoding: str | None = None) -> TabularModel:
    return checked_model(rows_of(model_sheet(path, encoding)))


def model_sheet(path: Table | Path, encoding: str | None) -> Sheet:
    sheet = read_sheet(path, "model file", (*LABELS, "probability", *PAYOFFS), encoding)
    return replace(sheet, settled=_SETTLED.get())


def rows_of(sheet: Sheet) -> Rows:
    payoffs = [name for name in PAYOFFS if name in sheet.header]
    if not payoffs:
        raise sheet.fault(
            None, f"no column 'reward' or 'cost' among {listing(sheet.header)}. Add or rename one."
        )
    if len(payoffs) > 1:
        raise sheet.fault(None, "there is both a 'reward' and a 'cost' column. Keep one.")
    try:
        named = named_costs(sheet.header, f"{sheet.path}, line {sheet.header_line}")
        if sheet.settled and named:
            sheet.numbers("probability", *payoffs, *named.values())
    except RlriskError:
        if not sheet.settled:
            raise
        # Runs of format 1 ignored these columns, whatever they held.
        named = {}
    states: dict[str, int] = {}
    actions: dict[str, int] = {}
    indices = np.stack(list(map(sheet.labels, LABELS, (states, actions, states))), axis=1)
    probability, payoff, *costs = sheet.numbers("probability", *payoffs, *named.values())
    sheet.warn_of_guess()
    return Rows(
        *(str(sheet.path), list(states), list(actions), indices, probability, payoffs[0], payoff),
        costs=dict(zip(named, costs, strict=True)),
        lines=sheet.lines,
    )
