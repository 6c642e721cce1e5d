"""Where a log's process starts and where it ends. Whatever is guessed is warned of."""

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.domains.logged.reading import Steps
from rlrisk.errors import RlriskError, doubt, listing, suggestion, warn
from rlrisk.readers.names import whole_spelling
from rlrisk.text import normal_name

# A state that was entered so often and never left is terminal, however the log was cut.
SURELY_TERMINAL = 20
# How likely it may be that the cuts alone explain some state's never being left.
BY_LUCK = 0.01
MOST_BREAKS = 0.05


class Episodes:
    """The order of a log's rows. Without an `episode` column, a break in it ends an episode."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.state, _, self.following = steps.indices.T
        order: Ints | slice = slice(None)
        if steps.episodes is not None:
            order = np.argsort(steps.episodes, kind="stable")
        breaks = self.following[order][:-1] != self.state[order][1:]
        changes = breaks if steps.episodes is None else np.diff(steps.episodes[order]) != 0
        rows: Ints = np.arange(len(self.state))[order]
        self.first_rows, self.last_rows = rows[np.r_[True, changes]], rows[np.r_[changes, True]]
        self.broken_rows = rows[1:][breaks & ~changes]
        self.left, self.entered = (
            np.bincount(each, steps.counts, len(steps.states))
            for each in (self.state, self.following)
        )

    def start_counts(self, terminal: Bools) -> Floats | None:
        """How many episodes began in each state, if the log shows where its episodes begin."""
        steps = self.steps
        if steps.episodes is None:
            return self._unnamed_starts(terminal)
        if count := len(self.broken_rows):
            finding = (
                f"{steps.place(self.broken_rows.min())}: the state is not the next_state of its "
                f"episode's row before, as in {count:,} rows in all"
            )
            cure = "Put each episode's rows in order of time under a name of its own"
            if count > MOST_BREAKS * len(self.first_rows):
                raise RlriskError(
                    f"{finding}, so the starts cannot be told. {cure}, or set problem.start."
                )
            warn(f"{finding}. {cure}, unless steps are missing.")
        return self._starts_in(self.first_rows)

    def _starts_in(self, rows: Ints) -> Floats:
        counts = None if self.steps.counts is None else self.steps.counts[rows]
        return 1.0 * np.bincount(self.state[rows], counts, len(self.left))

    def _unnamed_starts(self, terminal: Bools) -> Floats | None:
        """Find the starts without an `episode` column. None leaves the first row's state."""
        steps, restarts = self.steps, self.state[self.first_rows]
        ends = terminal[self.following[self.last_rows[:-1]]]
        if (self.left[~terminal] > 0).sum() <= 1 or (restarts == restarts[0]).all():
            return None
        if steps.counts is None and (~ends).sum() <= MOST_BREAKS * ends.sum():
            return self._starts_in(self.first_rows[np.r_[True, ends]])
        # In any order, a state that is left more often than it is entered is where episodes start.
        surplus = (self.left - self.entered).clip(min=0)
        if terminal.any() and abs(surplus.sum() - self.entered[terminal].sum()) <= 1:
            return 1.0 * surplus
        if steps.counts is not None or len(ends) > MOST_BREAKS * len(self.state):
            doubt(
                f"{steps.origin.name}: the rows are not in the order of episodes, since in "
                f"{len(ends):,} of {len(self.state):,} the state is not the next_state of the row "
                "before. So where do episodes start? Set problem.start, or name the columns of the "
                "episode and the time in problem.columns."
            )
        return None

    def terminal(self, given: list[str] | None, episodic: bool) -> Bools:
        """The states in which the process ends: those given, or else those that the log shows."""
        terminal = self._shown(episodic) if given is None else self._named(given)
        steps = self.steps
        if steps.ended is not None:
            terminal[self.following[steps.ended]] = True
        cut = self.last_rows[~(terminal[self.following] | steps.flagged)[self.last_rows]]
        if episodic and steps.episodes is not None and len(cut) > 1:
            warn(
                f"{steps.place(cut.min())}: {len(cut):,} of {len(self.last_rows):,} episodes stop "
                "in a state that is not terminal, so they are taken as cut short. If they ended, "
                "flag their last rows in a column 'done'."
            )
        return terminal

    def _named(self, given: list[str]) -> Bools:
        states, terminal = self.steps.states, np.zeros(len(self.left), bool)
        spellings = list(map(whole_spelling, states))
        for name in map(normal_name, given):
            if whole_spelling(name) not in spellings:
                raise RlriskError(
                    f"problem.terminal: {self.steps.origin.name} has no state '{name}'. "
                    f"{suggestion(name, states)}"
                )
            place = states.index(name) if name in states else spellings.index(whole_spelling(name))
            terminal[place] = True
        if (leaves := terminal[self.state]).any():
            warn(
                f"{self.steps.place(leaves.argmax())}: this row leaves a state of "
                f"problem.terminal. All {leaves.sum():,} such rows are ignored."
            )
        return terminal

    def _shown(self, episodic: bool) -> Bools:
        steps, stops = self.steps, self.left == 0
        if episodic:
            # As in a model file, a state that only leads to itself for nothing is an end.
            moves = (self.state != self.following) | steps.amounts.any(axis=1)
            stays = np.bincount(self.state[moves], minlength=len(stops)) == 0
            stops |= stays & (self.left >= SURELY_TERMINAL)
        if steps.cut is not None:
            # A state in which only the record stopped is not one in which the process does.
            stops &= np.bincount(self.following[~steps.cut], minlength=len(stops)) > 0
        cuts = int((~stops[self.following[self.last_rows]]).sum())
        by_luck = len(stops) * min((cuts + 1) / len(self.state), 1.0) ** self.entered
        shown = ((by_luck < BY_LUCK) & (self.entered > 1)) | (self.entered >= SURELY_TERMINAL)
        all_end = not cuts and len(self.last_rows) >= SURELY_TERMINAL
        terminal = stops & (shown | all_end)
        if steps.episodes is None and steps.ended is None and terminal.any():
            warn(
                f"{steps.origin.name}: these states are never left, so they are taken as terminal: "
                f"{named(steps.states, terminal)}. To choose, set problem.terminal."
            )
        return terminal


def named(states: list[str] | tuple[str, ...], chosen: Bools) -> str:
    return listing(f"'{states[state]}'" for state in np.flatnonzero(chosen))
