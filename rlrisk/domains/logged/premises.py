"""Tests of what the model assumes, against the log itself. Each failure is a doubt."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from rlrisk.arrays import Floats, Ints
from rlrisk.domains.logged.departures import CLIP, Bins, Strata, outcome_scores
from rlrisk.domains.logged.flags import stages
from rlrisk.domains.logged.further_columns import by_first_use
from rlrisk.domains.logged.ignored_columns import check_columns
from rlrisk.domains.logged.reading import Steps
from rlrisk.errors import doubt

# A change is sought between these shares of the log, which are finest at its ends.
_NEAR_END = 2.0 ** np.arange(-9, -3)
EDGES = np.r_[_NEAR_END, np.arange(1, 8) / 8, 1 - _NEAR_END[::-1]]
# A bound on the chance of a false doubt for each score. It is loose by a factor near 100.
CHANGE_LEVEL = 0.05
# The chance of a false doubt for each score and length of stretch.
TOTALS_LEVEL = 5e-4
STRETCHES = (4, 16, 64, 256, 1024)
# Totals are tested on the last so many rows. Counted rows are written out, up to about so many.
MOST_ROWS = 250_000
MOST_ROWS_FOR_CHANGE = 500_000
VALUE_SWEEPS = 10
_SUBJECTS = {"id", "customer", "user", "client", "patient", "session", "account", "player"}
_RESULTS = {"next", "outcome", "result", "reward", "cost"}
FEWEST_LABELS = 20


def check_premises(steps: Steps, span: int) -> None:
    """Test a log whose rows are in order. An outcome adds up about `span` steps."""
    is_sequence = steps.counts is None and not _is_sorted_by_outcome(steps)
    if steps.counts is not None:
        steps = _repeated(steps, steps.counts)
    check_columns(steps)
    # A change also makes surprises go together, and is the better thing to name.
    if _check_steady(steps, is_sequence) and is_sequence and span > 1:
        _check_totals(steps.of_rows(np.arange(len(steps.lines))[-MOST_ROWS:]), span)


def _repeated(steps: Steps, counts: Floats) -> Steps:
    rng = np.random.default_rng(0)
    kept = rng.binomial(counts.astype(np.int64), min(MOST_ROWS / counts.sum(), 1.0))
    rows = rng.permutation(np.repeat(np.arange(len(kept)), kept))
    return replace(steps.of_rows(rows), counts=None, episodes=None)


def _is_sorted_by_outcome(steps: Steps) -> bool:
    """Whether the rows were sorted by what happened, so that their order says nothing of time."""
    changes = np.diff(steps.amounts[:, 0])[np.diff(steps.pairs) == 0]
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    if min(rises, falls) == 0 and rises + falls > max(10, len(changes) / 2):
        return True
    state, _, following = steps.indices.T
    if steps.episodes is not None or (following[:-1] == state[1:]).mean() > 0.99:
        return False
    moves = steps.pairs * len(steps.states) + following
    firsts = moves[np.r_[True, np.diff(moves) != 0]]
    return 2 < len(firsts) < len(moves) / 2 and len(np.unique(firsts)) == len(firsts)


def _check_steady(steps: Steps, is_sequence: bool) -> bool:
    """Test that a pair's outcomes are alike early and late. Returns whether they are."""
    share = MOST_ROWS_FOR_CHANGE / len(steps.lines)
    kept = np.flatnonzero(np.random.default_rng(0).random(len(steps.lines)) < share)
    times = [(name, clock[kept]) for name, clock in _clocks(steps, is_sequence)]
    steps = replace(steps, further=(), episodes=None).of_rows(kept)
    pairs = Strata(steps.pairs)
    clocks = [(name, clock, Bins(pairs, _binned(clock))) for name, clock in times]
    for subject, score in outcome_scores(steps, pairs):
        for name, clock, bins in clocks:
            chance, first, end = bins.departure(score)
            if chance >= CHANGE_LEVEL:
                continue
            rows = np.flatnonzero((bins.bins >= first) & (bins.bins < end))
            low, high = rows[clock[rows].argmin()], rows[clock[rows].argmax()]
            if name == "stage":
                doubt(
                    f"{steps.origin.name}: for the same state and action, {subject} changes within "
                    f"an episode: steps {clock[low] + 1} to {clock[high] + 1} differ from the "
                    "rest. Add the step's number to the state. If a time limit stops episodes, "
                    "flag that in a column 'truncated'."
                )
            else:
                ends = [steps.origin.rows(int(steps.lines[row])) for row in (low, high)]
                doubt(
                    f"{steps.origin.name}: the process changed. For the same state and action, "
                    f"{subject} from {ends[0]} to {ends[1]}{name} differs from the rest. Keep only "
                    "the rows since the change, in order of time, or add what changed to the state."
                )
            return False
    return True


def _clocks(steps: Steps, is_sequence: bool) -> Iterator[tuple[str, Floats | Ints]]:
    """Yield each measure of time that the log has, but none that only repeats the file's order."""
    lines = steps.lines
    stage = stages(steps.episodes) if is_sequence and steps.episodes is not None else None
    if stage is not None and steps.episodes is not None and steps.episodes.max() > 0:
        yield "stage", stage
    if is_sequence:
        yield "", lines
    for column in steps.further:
        if column.is_time and not np.isnan(column.values).any():
            changes = np.diff(column.values) * np.diff(lines)
            if is_sequence and ((changes >= 0).all() or (changes <= 0).all()):
                continue
            # Any other column of this name may be how long a step took, which is an outcome.
            is_clock = column.kind == "date" or column.role or column.is_whole
            if is_clock or (np.diff(column.values) >= 0).mean() > 0.75:
                yield f", in order of '{column.header}',", column.values


def _binned(clock: Floats | Ints) -> Ints:
    sample = np.random.default_rng(0).choice(clock, MOST_ROWS) if len(clock) > MOST_ROWS else clock
    return np.searchsorted(np.unique(np.quantile(sample, EDGES, method="lower")), clock)


def _check_totals(steps: Steps, span: int) -> None:
    """Test that surprises do not go together, which would spread totals more than the model does.

    In the model a step's surprise has mean 0 whatever came before, under any behaviour.
    """
    episodes = np.zeros(len(steps.lines), np.int64) if steps.episodes is None else steps.episodes
    whose = "episodes' totals" if steps.episodes is not None else "sums over stretches"
    groupings: list[tuple[str, Ints | slice, Ints]] = [(whose, slice(None), stages(episodes))]
    for column in steps.further:
        if column.words & _SUBJECTS and column.is_whole:
            labels = by_first_use(column.values)
            # A few labels, or a name such as `next_state_id`, may only restate what happened.
            if FEWEST_LABELS <= labels.max() < len(labels) / 2 and not column.words & _RESULTS:
                rows = labels.argsort(kind="stable")
                groupings.append((f"totals by '{column.header}'", rows, stages(labels[rows])))
    surprises = list(_surprises(steps, Strata(steps.pairs), span))
    for whose, kept, stage in groupings:
        longest = min(span, int(stage.max()) + 1)
        for length in sorted({min(each, longest) for each in STRETCHES} - {1}):
            earlier = stage % length
            for subject, surprise in surprises:
                if _chance_of_agreement(surprise[kept], earlier) < TOTALS_LEVEL:
                    doubt(
                        f"{steps.origin.name}: the {whose} contradict the model. Surprises in "
                        f"{subject} go together over {length} steps, so totals vary more than its "
                        "independent steps allow. Add what the steps share to the state."
                    )
                    return


def _surprises(steps: Steps, pairs: Strata, span: int) -> Iterator[tuple[str, Floats]]:
    def bounded(values: Floats, strata: Strata) -> Floats:
        return strata.centred(strata.scaled(values).clip(-CLIP, CLIP))

    names = [steps.payoff_name, *(f"cost '{name}'" for name in steps.cost_names)]
    for name, amounts in zip(names, steps.amounts.T, strict=True):
        yield f"the {name}", (surprise := bounded(amounts, pairs))
        yield f"the size of the {name}", pairs.centred(abs(surprise))
    if len(steps.states) > 1:
        # Values from the same rows would hold the very surprises that follow, so halves swap them.
        half = len(steps.lines) // 2
        is_late = np.arange(len(steps.lines)) >= half
        parts = (slice(half, None), slice(half))
        values = np.array([_values(steps, part, 1 - 1 / span) for part in parts])
        ahead = steps.amounts[:, 0] + values[1 * is_late, steps.indices[:, 2]]
        yield "what a step leads to", bounded(ahead, Strata(2 * pairs.of_row + is_late))


def _values(steps: Steps, rows: slice, gamma: float) -> Floats:
    """Roughly, each state's value under the behaviour in these rows."""
    (state, _, following), reward = steps.indices[rows].T, steps.amounts[rows, 0]
    counts = np.bincount(state, minlength=len(steps.states)).clip(min=1)
    values = np.zeros(len(counts))
    for _ in range(VALUE_SWEEPS):
        values = np.bincount(state, reward + gamma * values[following], len(counts)) / counts
    return values


def _chance_of_agreement(surprise: Floats, earlier: Ints) -> float:
    """The chance that surprises follow the sum of the `earlier` ones of their stretch so closely.

    The products form a martingale, whose variance is taken as the larger of two estimates.
    """
    before = np.cumsum(surprise) - surprise
    so_far = (before - before[np.arange(len(earlier)) - earlier]) / np.sqrt(earlier.clip(min=1))
    products = surprise * so_far
    variance = max(products @ products, (surprise @ surprise) * (so_far @ so_far) / len(earlier))
    return float(special.ndtr(-products.sum() / np.sqrt(variance))) if variance > 0 else 1.0
