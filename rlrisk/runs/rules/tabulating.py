"""A rule as a table of probabilities, from a file or by asking a function about every state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError, listing, suggestion, warn
from rlrisk.readers.sheet import Sheet, read_sheet
from rlrisk.readers.tables import table_bytes
from rlrisk.runs.rules.answers import (
    MOST_ROUNDING,
    Fault,
    Function,
    Names,
    as_probs,
    illegal,
    number_in,
)
from rlrisk.runs.rules.places import same
from rlrisk.settings.digests import content_digest
from rlrisk.settings.problems import TableSettings

KIND = "rule file"
COLUMNS = ("state", "action", "probability", "stage")
# A function is asked again until it has given this many answers, to see whether it draws them.
REPEATED_ANSWERS = 300


@dataclass(frozen=True)
class Choices:
    """The states and their legal actions, as pairs in the order of the states."""

    states: Sequence[str]
    actions: Sequence[str]
    pair_state: Ints
    pair_action: Ints
    horizon: int
    """0 unless the criterion is finite-horizon."""

    @cached_property
    def first_pair(self) -> Ints:
        return np.searchsorted(self.pair_state, np.arange(len(self.states) + 1))

    @cached_property
    def acting(self) -> list[int]:
        return np.unique(self.pair_state).tolist()

    def pairs(self, state: int) -> slice:
        return slice(*self.first_pair[state : state + 2])

    def legal(self, state: int) -> Bools:
        return np.bincount(self.pair_action[self.pairs(state)], minlength=len(self.actions)) > 0


class RuleTable(NamedTuple):
    source: str
    probs: Floats
    """[stage, pair], with one stage if all are alike. A state that is left out has only 0."""
    faults: dict[tuple[int, int], str]
    """Why a function has no answer, by stage and state."""

    def gap(self, choices: Choices, stage: int, state: int) -> str:
        """Say that a state has no action, and why."""
        stage = min(stage, len(self.probs) - 1)
        place = f"state '{choices.states[state]}'" + f" at stage {stage}" * (len(self.probs) > 1)
        if fault := self.faults.get((stage, state)):
            return f"{self.source} fails in {place}: {fault.rstrip('.')}"
        return f"{self.source} leaves out {place}"


def rule_bytes(path: str) -> bytes:
    """The file as plain text, for a run directory to keep."""
    return table_bytes(TableSettings(name=KIND, path=path), KIND)


def table_of_file(path: str, choices: Choices) -> RuleTable:
    sheet = read_sheet(Path(path), KIND, COLUMNS)
    _check_columns(sheet, choices)
    states = _places(sheet, "state", choices.states)
    for row in np.flatnonzero(states < 0)[:1]:
        name = sheet.column("state")[row].strip()
        raise sheet.fault(row, f"there is no state '{name}'. {suggestion(name, choices.states)}")
    stages, probs = _stages(sheet, choices.horizon), _probabilities(sheet)
    # Nothing is chosen in a terminal state, so its rows cannot matter.
    acting = np.isin(states, choices.acting)
    used = (probs > 0) & acting
    pairs = _pairs(sheet, choices, states, used)
    rows = np.flatnonzero(used)
    _refuse_repeats(sheet, rows, (stages * len(choices.pair_state) + pairs)[rows])
    places = stages * len(choices.states) + states
    if "probability" not in sheet.header:
        _refuse_repeats(sheet, rows, places[rows])
    sums = np.bincount(places, probs)[places]
    for row in np.flatnonzero((abs(sums - 1) > MOST_ROUNDING) & acting)[:1]:
        finding = f"the probabilities of state '{choices.states[states[row]]}' sum to {sums[row]:g}"
        raise sheet.fault(row, f"{finding}. Make them sum to 1.")
    sheet.warn_of_guess()
    table = np.zeros((choices.horizon if "stage" in sheet.header else 1, len(choices.pair_state)))
    table[stages[rows], pairs[rows]] = probs[rows] / sums[rows]
    return RuleTable(sheet.path, table, {})


def _check_columns(sheet: Sheet, choices: Choices) -> None:
    if "stage" in sheet.header and not choices.horizon:
        raise sheet.fault(
            None,
            "only criterion finite-horizon has stages. Use that, or remove the column 'stage'.",
        )
    others = [name for name in sheet.header if name and name not in COLUMNS]
    if "accumulated" in map(str.lower, others):
        raise sheet.fault(
            None,
            "a rule file cannot depend on the total so far. Write the rule as a function with an "
            "argument named accumulated.",
        )
    if others and {"state", "action"} <= set(sheet.header):
        finding = f"these columns are not read: {listing(others)}. A rule has {listing(COLUMNS)}."
        warn(str(sheet.fault(None, finding)))


def _places(sheet: Sheet, column: str, names: Sequence[str]) -> Ints:
    """Each row's place among the names, or −1."""
    typed: dict[str, int] = {}
    labels, found = sheet.labels(column, typed), map(Names(names).find, typed)
    return np.array([-1 if place is None else place for place in found])[labels]


def _stages(sheet: Sheet, horizon: int) -> Ints:
    if "stage" not in sheet.header:
        return np.zeros(len(sheet.lines), np.int64)
    (stages,) = sheet.numbers("stage")
    for row in np.flatnonzero((stages % 1 != 0) | (stages < 0) | (stages >= horizon))[:1]:
        raise sheet.fault(row, f"there is no stage {stages[row]:g}. Give 0 to {horizon - 1}.")
    return stages.astype(np.int64)


def _probabilities(sheet: Sheet) -> Floats:
    if "probability" not in sheet.header:
        return np.ones(len(sheet.lines))
    (probs,) = sheet.numbers("probability")
    for row in np.flatnonzero((probs < 0) | (probs > 1 + MOST_ROUNDING))[:1]:
        raise sheet.fault(row, f"probability is {probs[row]:g}. It must lie between 0 and 1.")
    return probs


def _pairs(sheet: Sheet, choices: Choices, states: Ints, used: Bools) -> Ints:
    """Each row's pair, which must be legal if it is `used`."""
    actions = _places(sheet, "action", choices.actions)
    legal = choices.pair_state * len(choices.actions) + choices.pair_action
    keys, order = states * len(choices.actions) + actions, np.argsort(legal)
    pairs = order[np.searchsorted(legal, keys, sorter=order).clip(max=len(legal) - 1)]
    for row in np.flatnonzero(used & ((actions < 0) | (legal[pairs] != keys)))[:1]:
        names = (choices.actions[each] for each in choices.pair_action[choices.pairs(states[row])])
        fault = illegal(sheet.column("action")[row].strip(), names)
        raise sheet.fault(row, f"in state '{choices.states[states[row]]}', {fault}.")
    return pairs


def _refuse_repeats(sheet: Sheet, rows: Ints, keys: Ints) -> None:
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    for place in np.flatnonzero(firsts[groups] != np.arange(len(keys)))[:1]:
        lines = (sheet.lines[rows[each]] for each in (firsts[groups[place]], place))
        state = sheet.column("state")[rows[place]].strip()
        missing = [f"'{name}'" for name in COLUMNS[2:] if name not in sheet.header]
        cure = f", or add a column {' or '.join(missing)}" if missing else ""
        raise RlriskError(
            f"{sheet.origin.place(*lines)}: both are for state '{state}'. Keep one{cure}."
        )


def table_of_function(
    function: Function, choices: Choices, observations: Sequence[Any]
) -> RuleTable:
    """Ask about each state, which the function knows by its entry in `observations`."""
    with function.episode():
        return _asked(function, choices, observations, choices.acting)


def _asked(
    function: Function,
    choices: Choices,
    observations: Sequence[Any],
    states: Sequence[int],
    apart: bool = False,
) -> RuleTable:
    """Ask about `states` in turn. If `apart`, each answer comes from a new memory."""
    stages = max(choices.horizon, 1) if "stage" in function.extras else 1
    probs, faults = np.zeros((stages, len(choices.pair_state))), {}
    actions = Names(choices.actions)
    for state in states:
        legal, pairs = choices.legal(state), choices.pairs(state)
        for stage in range(stages):
            function.memory.forget([None] * apart)
            try:
                answer = function(
                    observations[state], stage=stage, accumulated=0.0, mask=legal.copy()
                )
                probs[stage, pairs] = as_probs(answer, actions, legal)[choices.pair_action[pairs]]
            except Fault as fault:
                faults[stage, state] = str(fault)
    return RuleTable(function.source, probs, faults)


def _tables_in_a_row(
    function: Function, choices: Choices, observations: Sequence[Any]
) -> list[RuleTable]:
    """Ask about every state several times in one episode, forwards and backwards by turns."""
    with function.episode():
        tables = [_asked(function, choices, observations, choices.acting)]
        for turn in range(max(REPEATED_ANSWERS // (len(choices.acting) * len(tables[0].probs)), 1)):
            states = choices.acting if turn % 2 else choices.acting[::-1]
            tables.append(_asked(function, choices, observations, states))
    return tables


def remembers(function: Function, choices: Choices, observations: Sequence[Any]) -> bool:
    """Whether the function's answers may depend on its earlier calls, so that no table holds it.

    Whatever it changes may matter later, unless that is a cache or a library's working space.
    """
    memory = function.memory
    if not memory.is_possible:
        return False
    tables = _tables_in_a_row(function, choices, observations)
    # These calls were no episodes, so nothing has been spoilt.
    memory.leaked = False
    if not memory.used:
        return False
    with function.episode():
        apart = _asked(function, choices, observations, choices.acting, apart=True)
    if any(_differing(apart, each, choices) is not None for each in tables):
        return True
    has_own = any(place.is_users for place in memory.used)
    return has_own and not _only_caches(function, choices, observations)


def _only_caches(function: Function, choices: Choices, observations: Sequence[Any]) -> bool:
    """Whether it only adds to one dict, for every state, and adds nothing when asked again."""
    if len(function.memory.used) > 1:
        return False
    with function.episode():
        sizes = [len(function.memory.used[0].read())]
        for state in choices.acting:
            _asked(function, choices, observations, [state])
            sizes.append(len(full := function.memory.holds(None)[0]))
        for state in choices.acting:
            _asked(function, choices, observations, [state])
            if not same(function.memory.holds(None)[0], full):
                return False
    # A dict is read as its keys and then its values.
    return bool((np.diff(sizes) >= 2).all())


def check_repeats(function: Function, choices: Choices, observations: Sequence[Any]) -> None:
    """Refuse a function that draws its action, since a table would keep a single draw."""
    first, *others = _tables_in_a_row(function, choices, observations)
    for again in others:
        if (state := _differing(first, again, choices)) is not None:
            raise RlriskError(
                f"{function.source} gave different answers when asked twice about state "
                f"'{choices.states[state]}'. To randomise, return the probabilities, as in "
                "{action: 0.3, other: 0.7}."
            )


def observations_for(function: Function, choices: Choices) -> Sequence[Any]:
    """The states' names, or the numbers that they spell if the function is written for those.

    It is if it raises fewer errors on them, or tells states apart only then: `state == 0` is no
    error for the name "0", and is false for every name.
    """
    names = choices.states
    numbers = [name if (value := number_in(name)) is None else value for name in names]
    if numbers == list(names):
        return names
    chosen = _spelling(function, choices, numbers)
    # These calls were no episodes, so nothing has been spoilt.
    function.memory.leaked = False
    return chosen


def _spelling(function: Function, choices: Choices, numbers: Sequence[Any]) -> Sequence[Any]:
    names = choices.states
    ranks = [_rank(function, choices, each) for each in (names, numbers)]
    if ranks[0] != ranks[1]:
        return names if ranks[0] < ranks[1] else numbers
    by_name, by_number = (_tables_in_a_row(function, choices, each) for each in (names, numbers))
    if function.memory.used:
        # A state may show only in what is remembered of it.
        reacts = [_reacts(function, choices, each) for each in (names, numbers)]
        if reacts[0] != reacts[1]:
            return names if reacts[0] else numbers
    found = (_differing(*pair, choices) for pair in zip(by_name, by_number, strict=True))
    if (state := next((each for each in found if each is not None), None)) is not None:
        if not function.memory.used:
            check_repeats(function, choices, names)
        raise RlriskError(
            f"{function.source} answers differently for the name '{names[state]}' and the number "
            f"{numbers[state]}. Begin it with state = str(state), or state = int(state)."
        )
    return numbers


def _differing(one: RuleTable, other: RuleTable, choices: Choices) -> int | None:
    """A state in which two tables differ."""
    pairs = np.flatnonzero((one.probs != other.probs).any(0))
    return int(choices.pair_state[pairs[0]]) if len(pairs) else None


def _rank(function: Function, choices: Choices, observations: Sequence[Any]) -> tuple[int, bool]:
    """In how many states the function raises an error, and whether it answers alike in the rest."""
    stages = range(max(choices.horizon, 1) if "stage" in function.extras else 1)
    errors, answers, memory = 0, set(), function.memory

    def ask(state: int) -> list[Any]:
        extras = {"accumulated": 0.0, "mask": choices.legal(state)}
        return [function(observations[state], stage=n, **extras) for n in stages]

    with function.episode():
        for state in choices.acting:
            memory.forget([None])
            try:
                answers.add(repr(ask(state)))
            except Fault:
                errors += 1
    return errors, len(answers) <= 1


def _reacts(function: Function, choices: Choices, observations: Sequence[Any]) -> bool:
    """Whether what the function remembers after one call depends on the state."""
    memory, kept = function.memory, set()
    with function.episode():
        for state in choices.acting:
            memory.forget([None])
            _asked(function, choices, observations, [state])
            kept.add(content_digest(memory.holds(None)))
    return len(kept) > 1
