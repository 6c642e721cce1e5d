"""A model file whose probabilities change on a schedule, given in columns such as `from_40000`."""

import re
from dataclasses import replace

from rlrisk.domains.changing.settings import ChangingSettings
from rlrisk.problems.model import TabularModel
from rlrisk.problems.model_checks import checked_model
from rlrisk.problems.model_file import model_sheet, rows_of
from rlrisk.problems.structure import check_fits_criterion
from rlrisk.readers.sheet import Sheet

_CHANGE = re.compile(r"(?i:from)[\s_]+(\d.*)")
_STEP = re.compile(r"\d{1,18}(e\d)?")


def build(settings: ChangingSettings) -> TabularModel:
    sheet = model_sheet(settings)
    rows, columns = rows_of(sheet, settings.columns), _changes(sheet)
    forms = [checked_model(rows)]
    for column, probs in zip(columns.values(), sheet.numbers(*columns.values()), strict=True):
        later = replace(rows, source=f"{sheet.path}, column {column}", probability=probs)
        forms.append(checked_model(later))
    for form in forms[:-1]:
        check_fits_criterion(
            form.starting_from(settings.start) if settings.start else form, "average"
        )
    return replace(forms[-1], earlier=tuple(zip(columns, forms, strict=False)))


def _changes(sheet: Sheet) -> dict[int, str]:
    """The header of each change by its step, in order."""
    columns: dict[int, str] = {}
    for header in sheet.header:
        if not (match := _CHANGE.fullmatch(header)):
            continue
        digits = match[1].replace("_", "")
        step = int(float(digits)) if _STEP.fullmatch(digits) else 0
        if not step or step in columns:
            raise sheet.fault(
                None, f"'{header}' needs a step of its own after 0, as in from_40000. Rename it."
            )
        columns[step] = header
    if not columns:
        raise sheet.fault(
            None,
            "no column gives later probabilities. Add one named after their first step, such as "
            "from_40000, or use problem tabular.",
        )
    return dict(sorted(columns.items()))
