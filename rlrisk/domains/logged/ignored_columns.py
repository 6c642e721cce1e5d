"""Whether the logged decisions depended on a column that the state leaves out.

That misleads in two ways. The column may also sway the outcome, or an action may never have been
tried at some of its values. A column that follows from the step does neither.
"""

from dataclasses import replace

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.domains.logged.arranging import FEW_ROWS, may_be_weight
from rlrisk.domains.logged.departures import Bins, Score, Strata, outcome_scores
from rlrisk.domains.logged.further_columns import Column, words_of
from rlrisk.domains.logged.reading import Steps
from rlrisk.errors import doubt

ROWS_TESTED = 100_000
MOST_LEVELS, QUANTILES, MOST_ACTIONS = 16, 10, 8
# Bounds on the chance of a false finding: about the decisions, and then about the outcomes.
DECISION_LEVEL, OUTCOME_LEVEL = 0.002, 0.002
# An action is missing where chance would have given it so many rows.
MISSING_ROWS = 10
# A threshold leaves so many of an action's rows within so many standard deviations of their end.
AT_EDGE, EDGE_WIDTH = 20, 0.2
# Columns that are named so are written after the decision, or by whatever made it.
_LATER_WORDS = {
    "action", "actions", "next", "after", "logp", "logprob", "propensity", "advantages",
    "targets", "preds", "return", "returns", "cumulative", "cum",
}  # fmt: skip


def check_columns(steps: Steps) -> None:
    """Raise a doubt for each further column that the model cannot do without."""
    columns = [each for each in steps.further if not _is_clock(each, steps)]
    if not columns:
        return
    steps = replace(steps, further=tuple(columns))
    if len(steps.lines) > ROWS_TESTED:
        steps = steps.of_rows(np.random.default_rng(0).choice(len(steps.lines), ROWS_TESTED, False))
    state, action, _ = steps.indices.T
    states, pairs = Strata(state), Strata(steps.pairs)
    common = np.argsort(-np.bincount(action), kind="stable")[:MOST_ACTIONS]
    decisions = [states.centred(1.0 * (action == each)) for each in common]
    outcomes = list(outcome_scores(steps, pairs))
    for column in steps.further:
        bins, is_graded = _binned(column)
        if bins.max() == 0:
            continue
        if may_be_weight(steps, column):
            _check_weight(steps, column, _swayed(outcomes, pairs, bins))
        by_state = Bins(states, bins)
        if all(by_state.departure(each).chance >= DECISION_LEVEL for each in decisions):
            continue
        if _follows_from_step(steps, column, pairs):
            continue
        if is_graded:
            finding = _beyond_threshold(steps, column, pairs)
        else:
            finding = _missing_at_level(steps, column, bins, pairs)
        if not finding and (subject := _swayed(outcomes, pairs, bins)):
            finding = f"for the same state and action, {subject} depends on it too"
        if finding:
            doubt(
                f"{steps.origin.name}: the logged decisions depended on the column "
                f"'{column.header}', which the state leaves out, and {finding}. Add it to the "
                "state. If it was known only after the decision, list it in problem.ignore."
            )


def _is_clock(column: Column, steps: Steps) -> bool:
    """Whether a column only tells the time. The behaviour may change, if the process does not."""
    changes = np.diff(column.values) * np.diff(steps.lines)
    is_monotone = (changes >= 0).all() or (changes <= 0).all()
    counts_up = (np.diff(column.values) == 1).sum() > 0.45 * len(changes)
    return (
        column.kind == "date"
        or bool(is_monotone and np.count_nonzero(changes) > MOST_LEVELS)
        or (column.is_time and bool(counts_up or is_monotone or column.role))
    )


def _binned(column: Column) -> tuple[Ints, bool]:
    """Each row's bin, and whether the bins are ranges of a number and not single values."""
    levels, level = np.unique(column.values, return_inverse=True)
    if len(levels) <= MOST_LEVELS:
        return level, False
    if column.kind == "text":
        return np.minimum(Strata(level).of_row, MOST_LEVELS), False
    shares = np.r_[0.01, 0.03, np.arange(1, QUANTILES) / QUANTILES, 0.97, 0.99]
    edges = np.unique(np.nanquantile(column.values, shares, method="lower"))
    return np.searchsorted(np.r_[edges, np.inf], column.values), True


def _swayed(outcomes: list[Score], pairs: Strata, bins: Ints) -> str | None:
    """Name what depends on the bin in the outcomes of a pair, if anything does."""
    by_pair = Bins(pairs, bins)
    found = (each for each in outcomes if by_pair.departure(each.values).chance < OUTCOME_LEVEL)
    return next((each.subject for each in found), None)


def _check_weight(steps: Steps, column: Column, swayed: str | None) -> None:
    if swayed or len(steps.lines) <= FEW_ROWS:
        doubt(
            f"{steps.origin.name}: each row counts once, whatever its '{column.header}'. If that "
            "says how often the row occurred, make it a whole number and set "
            "problem.columns.count. If not, list it in problem.ignore."
        )


def _follows_from_step(steps: Steps, column: Column, pairs: Strata) -> bool:
    """Whether a column is named as a result of the step, or can be worked out from the step."""
    names = set().union(*map(words_of, steps.actions))
    texts = set().union(*map(words_of, column.texts[:MOST_LEVELS]))
    if column.words & (_LATER_WORDS | names):
        return True
    values = np.nan_to_num(column.values, nan=float(np.nanmin(column.values)) - 1)
    if not pairs.centred(values).any():
        # A rule that always heeds a signal looks the same, so only amounts and names are let by.
        is_signal = column.kind == "text" or np.isin(values, (0, 1)).all()
        by_action = not Strata(steps.indices[:, 1]).centred(values).any()
        return bool(texts & names) or not (is_signal and by_action)
    moves = Strata(pairs.of_row * len(steps.states) + steps.indices[:, 2])
    # Where nearly every row has an outcome of its own, any column can be worked out from it.
    outcomes = Strata(np.unique(moves.of_row + 1j * steps.amounts[:, 0], return_inverse=True)[1])
    for strata in (moves, outcomes):
        if len(strata.sizes) < len(values) / 2 and not strata.centred(values).any():
            return True
    # Such as a revenue, which is the reward plus the action's price; or such as 'won' and 'lost'.
    amounts = np.column_stack([moves.centred(each) for each in steps.amounts.T])
    rest = moves.centred(values)
    rest_unexplained = rest - amounts @ np.linalg.lstsq(amounts, rest)[0]
    by_reward = values[steps.amounts[:, 0].argsort(kind="stable")]
    is_linear = rest_unexplained @ rest_unexplained < 1e-3 * (rest @ rest)
    return bool(is_linear or np.count_nonzero(np.diff(by_reward)) < MOST_LEVELS / 2)


def _missing_at_level(steps: Steps, column: Column, bins: Ints, pairs: Strata) -> str | None:
    """Find a value at which an action was never taken, in all states together or in one."""
    state, action, _ = steps.indices.T
    size = bins.max() + 1
    pair_state, pair_action = np.zeros((2, len(pairs.sizes)), np.int64)
    pair_state[pairs.of_row], pair_action[pairs.of_row] = state, action

    def table(groups: Ints) -> Floats:
        return 1.0 * np.bincount(groups * size + bins, minlength=(groups.max() + 1) * size)

    seen, in_state = (table(each).reshape(-1, size) for each in (pairs.of_row, state.astype(int)))
    expected = (in_state / in_state.sum(1, keepdims=True).clip(1))[pair_state] * pairs.sizes[
        :, None
    ]
    by_action = np.zeros((2, len(steps.actions), size))
    np.add.at(by_action[0], pair_action, seen)
    np.add.at(by_action[1], pair_action, expected)
    for (rows, due), actions in (
        (by_action, range(len(steps.actions))),
        ((seen, expected), pair_action),
    ):
        missing = np.where(rows == 0, due, 0.0)
        if missing.max() >= MISSING_ROWS + np.log(missing.size):
            place, level = np.unravel_index(missing.argmax(), missing.shape)
            where = f" in state '{steps.states[pair_state[place]]}'" * (rows is seen)
            value = column.shown(column.values[(bins == level).argmax()])
            return f"'{steps.actions[actions[place]]}' was never taken{where} where it is {value}"
    return None


def _beyond_threshold(steps: Steps, column: Column, pairs: Strata) -> str | None:
    """Find a value beyond which an action was never taken.

    A threshold stops an action abruptly, amid the other rows. The values that an action causes
    thin out towards their ends, or lie apart from those of other actions.
    """
    state, action, _ = steps.indices.T
    known = ~np.isnan(column.values)
    groups = [(action == each, "") for each in range(min(len(steps.actions), MOST_ACTIONS))]
    for pair in range(min(len(pairs.sizes), 4 * MOST_ACTIONS)):
        own = pairs.of_row == pair
        groups.append((own, f" in state '{steps.states[state[own.argmax()]]}'"))
    residuals = pairs.centred(np.nan_to_num(column.values, nan=float(np.nanmean(column.values))))
    for own, where in groups:
        others = np.isin(state, state[own]) & ~own & known
        for side, word in ((1, "above"), (-1, "below")):
            edge = _abrupt_edge(side * column.values, side * residuals, own & known, others)
            if edge is not None:
                name = steps.actions[action[own.argmax()]]
                return f"'{name}' was never taken{where} where it is {word} {side * edge:.4g}"
    return None


def _abrupt_edge(values: Floats, residuals: Floats, own: Bools, others: Bools) -> float | None:
    """The largest of an action's values, if they stop there as if by a rule."""
    ours, theirs = values[own], values[others]
    if len(ours) < 2 * AT_EDGE or not np.ptp(ours):
        return None
    edge = ours.max()
    beyond, below = theirs[theirs > edge], edge - ours
    if len(beyond) * len(ours) < 2 * MISSING_ROWS * (len(ours) + len(theirs)):
        return None
    # Rounded values need a width of one step.
    width = max(EDGE_WIDTH * ours.std(), np.diff(np.unique(ours)).min()) * (1 - 1e-9)
    at_edge, next_to_it, _ = np.bincount((below / width).clip(max=2).astype(int), None, 3)
    is_abrupt = at_edge >= max(AT_EDGE, next_to_it / 3) and beyond.min() - edge < 2 * width
    # Noise that has an end, and is added to each action's own level, ends alike for them all.
    ends = [np.quantile(residuals[rows], 0.99) for rows in (own, others)]
    is_shifted = abs(ends[0] - ends[1]) < width and len(beyond) < len(theirs)
    return float(edge) if is_abrupt and not is_shifted else None
