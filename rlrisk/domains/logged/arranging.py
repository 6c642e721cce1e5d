"""From a log's rows as they stand to the steps that they mean."""

from dataclasses import replace

import numpy as np

from rlrisk.arrays import Ints
from rlrisk.domains.logged.flags import with_flags_read
from rlrisk.domains.logged.further_columns import Column
from rlrisk.domains.logged.ordering import in_order, stopping_rows
from rlrisk.domains.logged.reading import Steps
from rlrisk.errors import RlriskError, warn
from rlrisk.objectives.criteria import Criterion
from rlrisk.readers.names import merged_moves
from rlrisk.readers.sheet import squeezed

# Squeezed. The second kind may as well be a quantity, such as a load's weight.
COUNT_NAMES = (
    "count", "counts", "cnt", "freq", "frequency", "occurrences", "multiplicity", "repeats",
    "nobs", "nrows", "numrows", "rowcount", "samplecount", "nsamples", "numsamples",
)  # fmt: skip
WEIGHT_NAMES = ("n", "num", "number", "times", "size", "w", "weight", "weights", "sampleweight")
# A table so short is likely to be one of outcomes, whose weights no test could tell from noise.
FEW_ROWS = 50
ROWS_COMPARED = 10_000


def arranged(steps: Steps, criterion: Criterion) -> Steps:
    """Merge spellings, and read counts, order and flags."""
    states, actions, indices = merged_moves(steps.states, steps.actions, steps.indices)
    steps = _with_counts(replace(steps, states=states, actions=actions, indices=indices))
    if steps.counts is None or steps.episodes is not None:
        steps = in_order(steps)
    return _without_unused_states(with_flags_read(steps, criterion))


def may_be_weight(steps: Steps, column: Column) -> bool:
    name = squeezed(column.header) if column.kind == "number" else ""
    return name in COUNT_NAMES or (name in WEIGHT_NAMES and not _is_record(steps))


def _with_counts(steps: Steps) -> Steps:
    given = [each for each in steps.further if each.role == "count"]
    found = given or [each for each in steps.further if _holds_counts(steps, each)]
    if not found:
        return steps
    column, counts = found[0], found[0].values
    wrong = ~((counts >= 0) & (counts == counts.round())) | (column.kind != "number")
    if wrong.any() or not counts.any():
        raise RlriskError(
            f"{steps.place(wrong.argmax())}: {column.header} must say how often the row occurred, "
            "as a whole number. If it does not, list it in problem.ignore."
        )
    if not given:
        warn(
            f"{steps.origin.name}: '{column.header}' was read as how often each row occurred. If "
            "it means something else, list it in problem.ignore."
        )
    return replace(steps.without(column), counts=counts).of_rows(np.flatnonzero(counts))


def _holds_counts(steps: Steps, column: Column) -> bool:
    """Whether a column is named like counts, in a table that looks counted.

    Taking a quantity for counts would multiply the evidence, so when in doubt it is not.
    """
    values, reward = column.values, steps.amounts[:, 0]
    if not (may_be_weight(steps, column) and column.is_whole and values.min() >= 0):
        return False
    if values.max() <= 1 or (len(values) > 4 and (abs(np.diff(values)) == 1).mean() > 0.75):
        return False  # It is a flag, or it numbers the rows.
    is_named_so = squeezed(column.header) in COUNT_NAMES
    if is_named_so and len(values) <= FEW_ROWS:
        return True
    # Counting leaves no two rows alike, and is of use only where rewards repeat.
    others = [each for each in steps.further if is_named_so and each is not column]
    keys = [each.values for each in others if each.is_time or len(np.unique(each.values)) < 10]
    rows = np.column_stack([steps.indices, steps.amounts, *keys])[:ROWS_COMPARED]
    if _is_record(steps) or len(np.unique(rows, axis=0)) < len(rows):
        return False
    if len(rows) <= FEW_ROWS:
        return True
    is_sorted = max((np.diff(each) >= 0).mean() for each in (reward, -reward, -values)) > 0.9
    return is_sorted or len(np.unique(rows[:, 3])) < 0.75 * len(rows)


def _is_record(steps: Steps) -> bool:
    """Whether the rows follow one another in time, unlike those of a table of counts."""
    state, _, following = steps.indices.T
    if steps.episodes is not None or len(state) <= FEW_ROWS / 2:
        return steps.episodes is not None
    joins = (following[:-1] == state[1:])[~stopping_rows(steps)[:-1]]
    return bool(len(joins) and joins.mean() > 0.9 and (state != state[0]).any())


def _without_unused_states(steps: Steps) -> Steps:
    used = np.zeros(len(steps.states), bool)
    used[steps.indices[:, 0]] = used[steps.indices[:, 2]] = True
    if used.all():
        return steps
    indices: Ints = steps.indices.copy()
    indices[:, ::2] = (np.cumsum(used) - 1)[indices[:, ::2]]
    return replace(steps, states=np.array(steps.states)[used].tolist(), indices=indices)
