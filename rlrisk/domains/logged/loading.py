"""From a log's rows to its model, with its premises tested on the way."""

from dataclasses import replace

import numpy as np

from rlrisk.domains.logged.arranging import arranged
from rlrisk.domains.logged.log import Log, log_of
from rlrisk.domains.logged.premises import check_premises
from rlrisk.domains.logged.reading import Steps
from rlrisk.domains.logged.settings import LoggedSettings
from rlrisk.errors import RlriskError, doubt
from rlrisk.objectives.criteria import Criterion
from rlrisk.readers.tables import read_as_before


def checked_log(rows: Steps, settings: LoggedSettings, criterion: Criterion) -> Log:
    if not read_as_before(settings):
        return _checked(rows, settings, criterion)
    # A stored policy fits only the states and actions that it was trained on.
    before = log_of(replace(rows, ended=None, cut=None), settings, criterion)
    try:
        log = _checked(rows, settings, criterion)
        if (log.model.states, log.model.actions) == (before.model.states, before.model.actions):
            keys = ("first_pair", "pair_action")
            if all(np.array_equal(getattr(log.model, k), getattr(before.model, k)) for k in keys):
                return log
    except RlriskError:
        pass
    doubt(
        f"{rows.origin.name} has counts, end flags, rows out of order or numbers in two spellings, "
        "which were not read when this run was trained. Train anew."
    )
    return before


def _checked(rows: Steps, settings: LoggedSettings, criterion: Criterion) -> Log:
    steps = arranged(rows, criterion)
    log = log_of(steps, settings, criterion)
    span = (criterion.length() or len(steps.lines)) if criterion.of_return else 1
    check_premises(steps, span)
    return log
