"""Which column of a model file is which: by `problem.columns`, our own name, or a usual one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from rlrisk.arrays import Bools
from rlrisk.errors import listing, warn
from rlrisk.problems.model_checks import PAYOFFS, named_costs
from rlrisk.readers.sheet import Sheet, squeezed
from rlrisk.settings.problems import MODEL_COLUMNS
from rlrisk.text import normal_name

LABELS = ("state", "action", "next_state")
# Squeezed. Names that could mean two things, such as outcome, value or c, are left out.
_SPELLINGS = {
    "state": "s i s0 state0 states from fromstate statefrom idstatefrom idstate stateid sfrom "
    "current currentstate source sourcestate src origin",
    "action": "a u act actions idaction actionid decision control",
    "next_state": "s' j s2 state2 state' sp sprime stateprime to tostate stateto idstateto sto "
    "next nexts snext ns statenext nextstates nextstateid newstate successor successorstate "
    "target targetstate dst dest destination",
    "probability": "p pr prob proba probs probabilities transitionprobability transitionprob "
    "transprob p(s'|s,a) t(s,a,s') p(s,a,s')",
    "reward": "r rew rewards immediatereward payoff profit r(s,a) r(s,a,s')",
    "cost": "costs immediatecost c(s,a) c(s,a,s')",
}
_ROLES = {name: role for role, names in _SPELLINGS.items() for name in (role, *names.split())}
# The names of D4RL and RLlib. A table that has a state as well means something else by them.
_OBSERVATIONS = {
    "state": ("obs", "observation", "observations"),
    "next_state": ("newobs", "nextobs", "nextobservation", "nextobservations", "obsnext"),
}
# These follow s or s0, and come before s2.
_EITHER_STATE = ("s1", "state1")
USUAL_NAMES = (*_ROLES, *_EITHER_STATE, *chain(*_OBSERVATIONS.values()))
# Squeezed names of columns that mark an episode's last step.
END_FLAGS = (
    "done", "dones", "isdone", "terminal", "terminals", "isterminal",
    "terminated", "terminateds", "terminations", "termination", "isterminated", "episodedone",
)  # fmt: skip
_TRUE = re.compile(r"1([.,]0+)?|t(rue)?|y(es)?|wahr|vrai")


@dataclass(frozen=True)
class Columns:
    """The headers of the columns that are read."""

    labels: list[str]
    probability: str
    payoff_name: str
    payoff: str
    costs: dict[str, str]


def find_columns(sheet: Sheet, given: Mapping[str, str], weighted: bool = True) -> Columns:
    """Find the columns to read.

    Named costs are left to `find_costs`, except those that are `given`.
    """
    chosen = {role: header_of(sheet, role, name) for role, name in given.items()}
    free = [header for header in sheet.header if header not in chosen.values()]
    roles = {header: _ROLES.get(_spelling(header)) for header in free}
    has_state = "state" in (*chosen, *roles.values())
    for header in free:
        if _spelling(header) in _EITHER_STATE:
            roles[header] = "next_state" if has_state else "state"
    for label, names in _OBSERVATIONS.items():
        if label not in roles.values():
            roles |= {header: label for header in free if _spelling(header) in names}

    def find(*wanted: str) -> tuple[str, str]:
        if role := next((role for role in wanted if role in chosen), None):
            return role, chosen[role]
        found = [header for header, role in roles.items() if role in wanted]
        own = [header for header in found if header in wanted]
        if len(own) > 1:
            raise sheet.fault(
                None,
                "there is both a 'reward' and a 'cost' column. Keep one, or choose in "
                "problem.columns, as in {reward: reward, constraint_spend: cost}.",
            )
        if len(own or found) != 1:
            names = " or ".join(f"'{role}'" for role in wanted)
            finding = f"any of {listing(found)} could be {names}"
            raise sheet.fault(
                None,
                f"{finding if found else f'no column {names} among {listing(sheet.header)}'}. "
                f"Rename one, or choose it with problem.columns.{wanted[0]}.",
            )
        header = (own or found)[0]
        if unused := [other for other in found if roles[other] != roles[header]]:
            finding = f"'{header}' is the objective and '{unused[0]}' went unused"
            warn(str(sheet.fault(None, f"{finding}. To change that, set problem.columns.")))
        return str(roles[header]), header

    labels = [find(role)[1] for role in LABELS]
    probability = find("probability")[1] if weighted else ""  # A log's rows have none.
    costs = {name: chosen[role] for name, role in named_costs(chosen, "problem.columns").items()}
    return Columns(labels, probability, *find(*PAYOFFS), costs)


def find_costs(sheet: Sheet, columns: Columns) -> dict[str, str]:
    """The header of each named cost."""
    taken = {*columns.labels, columns.probability, columns.payoff, *columns.costs.values()}
    free = [header for header in sheet.header if header not in taken]
    return named_costs(free, sheet.origin.place(sheet.header_line)) | columns.costs


def flagged_rows(cells: Sequence[str]) -> Bools:
    """Read a column of end flags."""
    true = {cell for cell in set(cells) if _TRUE.fullmatch(cell.strip().lower())}
    return np.fromiter(map(true.__contains__, cells), bool, len(cells))


def header_of(sheet: Sheet, role: str, name: str) -> str:
    if normal_name(name) in sheet.header:
        return normal_name(name)
    found = {header for header in sheet.header if _spelling(header) == _spelling(name)}
    if len(found) != 1:
        raise sheet.fault(
            None, f"problem.columns.{role} is '{name}'. Choose from: {listing(sheet.header)}."
        )
    return found.pop()


def _spelling(header: str) -> str:
    """Reduce a header to the form in which names are compared.

    A prime may be typed in several ways, and in code as a last underscore.
    """
    return header if header in MODEL_COLUMNS else squeezed(re.sub("[’′`]|_$", "'", header.strip()))
