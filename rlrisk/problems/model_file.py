"""The reader of model files. docs/models.md describes the format."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from rlrisk.errors import RlriskError, doubt, listing, warn
from rlrisk.problems.legal_actions import forbidden_rows, legal_model, starting_in, states_of
from rlrisk.problems.model import TabularModel
from rlrisk.problems.model_arrays import model_of_arrays
from rlrisk.problems.model_checks import Rows, check_rows, checked_model, note_typos
from rlrisk.problems.model_columns import (
    END_FLAGS,
    USUAL_NAMES,
    find_columns,
    find_costs,
    flagged_rows,
)
from rlrisk.readers.array_files import Arrays, flattened, packed, unpacked
from rlrisk.readers.names import merged_moves
from rlrisk.readers.sheet import Sheet, read_sheet, squeezed
from rlrisk.readers.tables import read_as_before, read_table, table_bytes
from rlrisk.settings.problems import MODEL_COLUMNS, TabularSettings
from rlrisk.text import read_bytes

KIND = "model file"
GIVEN_ARRAYS = "problem.arrays"


def build(settings: TabularSettings) -> TabularModel:
    if settings.holds_arrays:
        source = settings.path or GIVEN_ARRAYS
        return model_of_arrays(model_arrays(settings), source, settings.episodic, _early(settings))
    sheet = model_sheet(settings)
    rows = _with_one_spelling(rows_of(sheet, settings.columns), settings)
    if _early(settings):
        return checked_model(rows)
    note_typos(rows)
    allowed = rows.only(~forbidden_rows(rows))
    check_rows(allowed)
    model = legal_model(allowed, states_of(rows) & ~states_of(allowed), settings.episodic)
    _note_end_flags(sheet, rows, model)
    first = int(rows.indices[0, 0])
    if first in model.dead_ends or not model.terminal[first]:
        return starting_in(model, first)
    if settings.start is None:
        warn(
            f"{rows.place(0)}: state '{rows.states[first]}' is terminal, so episodes start in "
            f"'{rows.states[int(model.start.argmax())]}'. To choose, set problem.start."
        )
    return model


def _with_one_spelling(rows: Rows, settings: TabularSettings) -> Rows:
    """Take `1.0` for `1`, unless a stored run's policy was trained with the two apart."""
    states, actions, indices = merged_moves(rows.states, rows.actions, rows.indices)
    if indices is not rows.indices and read_as_before(settings):
        doubt(
            f"{rows.source} spells a number in two ways, as in 1 and 1.0, and this run took them "
            "for two names. Train anew."
        )
        return rows
    return replace(rows, states=states, actions=actions, indices=indices)


def _early(settings: TabularSettings) -> bool:
    """Whether a run of an early format is being read.

    Runs of formats 1 and 2 took their rows as they stood, and their policies fit only that.
    """
    return settings.stored_format in (1, 2)


def model_arrays(settings: TabularSettings) -> Arrays:
    if settings.path:
        return unpacked(Path(settings.path))
    return flattened(settings.arrays or {}, GIVEN_ARRAYS)


def model_bytes(settings: TabularSettings) -> bytes:
    """The model as a file, for a run directory to keep."""
    if not settings.holds_arrays:
        return table_bytes(settings, KIND)
    if settings.path:
        return read_bytes(Path(settings.path), KIND)
    return packed(model_arrays(settings))


def read_model(path: Path, encoding: str | None = None) -> TabularModel:
    return build(TabularSettings(path=str(path), encoding=encoding))


def model_sheet(settings: TabularSettings) -> Sheet:
    others = () if _early(settings) else (*USUAL_NAMES, *(settings.columns or {}).values())
    sheet = read_sheet(read_table(settings, KIND), KIND, MODEL_COLUMNS, other_names=others)
    return replace(sheet, settled=_early(settings))


def rows_of(sheet: Sheet, chosen: Mapping[str, str] | None = None) -> Rows:
    """Read a model file's rows. `chosen` is `problem.columns`."""
    columns = find_columns(sheet, chosen or {})
    numeric = (columns.probability, columns.payoff)
    try:
        named = find_costs(sheet, columns)
        if sheet.settled and named:
            sheet.numbers(*numeric, *named.values())
    except RlriskError:
        if not sheet.settled:
            raise
        # Runs of format 1 ignored these columns, whatever they held.
        named = {}
    if not sheet.settled:
        _check_one_model(sheet)
    states: dict[str, int] = {}
    actions: dict[str, int] = {}
    indices = np.stack(list(map(sheet.labels, columns.labels, (states, actions, states))), axis=1)
    probability, payoff, *costs = sheet.numbers(*numeric, *named.values(), infinite=columns.payoff)
    sheet.warn_of_guess()
    return Rows(
        source=sheet.path,
        states=list(states),
        actions=list(actions),
        indices=indices,
        probability=probability,
        payoff_name=columns.payoff_name,
        payoff=payoff,
        costs=dict(zip(named, costs, strict=True)),
        lines=np.asarray(sheet.lines),
        origin=sheet.origin,
    )


def _check_one_model(sheet: Sheet) -> None:
    """Refuse a file with several values of `idoutcome`.

    Files of robust and Bayesian MDPs number their models in this column.
    """
    for header in sheet.header:
        if squeezed(header) == "idoutcome":
            models = list(dict.fromkeys(cell.strip() for cell in sheet.column(header)))
            if len(models) > 1:
                raise sheet.fault(
                    None,
                    f"the column '{header}' shows several models in one file ({listing(models)}), "
                    f"and rlrisk solves one. Keep the rows of one {header}.",
                )


def _note_end_flags(sheet: Sheet, rows: Rows, model: TabularModel) -> None:
    """Raise a doubt where the process goes on after a row that is flagged as the last.

    Tables copied from Gymnasium flag the last step, and may give its next state rows too.
    """
    for place, header in enumerate(sheet.header):
        if squeezed(header) in END_FLAGS:
            flagged = flagged_rows(sheet.cells[place :: len(sheet.header)])
            moves = (model.next_state != model.outcome_state) | (model.reward != 0)
            goes_on = flagged & np.isin(rows.indices[:, 2], model.outcome_state[moves])
            if goes_on.any():
                doubt(
                    f"{rows.place(goes_on.argmax())}: the column '{header}' is not read, so the "
                    "process goes on after this row. To end it, lead to a state with no rows. "
                    "If it does go on, remove the column."
                )
