"""The best policy that a log supports, aimed so far inside its limits that they are shown met."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.domains.logged.evidence import Evidence, Repeat
from rlrisk.domains.logged.log import Log
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Constraint
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import reachable, state_graph
from rlrisk.tabular.solver import SolverOptions, solve_exactly

REPEATS = 8
# A repeat needs only to be drawn to the same luck, so it gets a share of the solver's work.
EFFORT_OF_A_REPEAT = 0.1
MOST_AIMS = 4
# Where unsupported actions have this share of a state's rows, the policy may keep to the behaviour.
UNSUPPORTED_SHARE = 0.25
# An interval's width changes with the policy, so the aim moves a little further than it must.
OVERSHOOT = 0.03
# A variance or a probability is aimed no lower than this share of its last value.
LEAST_SHARE = 0.25


def choose(
    log: Log, criterion: Criterion, goal: Goal, options: SolverOptions, seed: int
) -> Evidence:
    """Solve the estimated model, and move the limits in until the intervals lie within them.

    After the first move the choice is repeated on resampled logs, to learn how it flatters itself.
    """
    limits, choices = goal.objective().constraints, _Choices(log, criterion)

    def solved(aim: Goal, model: TabularModel = log.model, how: SolverOptions = options) -> Floats:
        # What the solver can prove is about a model that is only an estimate.
        result = solve_exactly(choices.model(model), criterion, aim, how._replace(quiet=True), seed)
        return choices.policy(result.table)

    aim, found = goal, Evidence(log, criterion, solved(goal))
    if (moved := _aimed(aim, limits, found)) != aim:
        aim, found = moved, replace(found, table=solved(moved))
    quick = options._replace(effort=EFFORT_OF_A_REPEAT * options.effort)
    found = replace(found, repeats=_repeats(lambda draw: solved(aim, log.resampled(draw), quick)))
    for _ in range(MOST_AIMS):
        if (moved := _aimed(aim, limits, found)) == aim:
            break
        aim, table = moved, solved(moved)
        if np.allclose(table, found.table, rtol=0, atol=1e-9):
            break
        found = replace(found, table=table)
    return found


def _repeats(solved: Callable[[int], Floats]) -> list[Repeat]:
    repeats = []
    for draw in range(REPEATS):
        # Luck can give a resampled log a loop that gains for ever, and so no best policy.
        with suppress(RlriskError):
            repeats.append(Repeat(draw, solved(draw)))
    return repeats


def _aimed(aim: Goal, limits: Sequence[Constraint], found: Evidence) -> Goal:
    """Move each limit whose interval reaches beyond it inside by that interval's reach."""
    for limit in limits:
        value, low, high = found.intervals[limit.place]
        worst = low if limit.is_floor else high
        if limit.direction * (worst - limit.bound) <= 0:
            continue
        bound = limit.bound - (1 + OVERSHOOT) * (worst - value)
        if limit.quantity in ("variance", "chance"):
            bound = max(bound, LEAST_SHARE * min(value, limit.bound))
        if limit.quantity == "cost":
            aim = replace(aim, costs={**aim.costs, limit.name: bound})
        elif limit.quantity == "chance":
            aim = replace(aim, probability=bound)
        elif limit.quantity == "mean":
            aim = replace(aim, target=aim.sign * bound)
        else:
            aim = replace(aim, bound=aim.sign * bound if limit.is_floor else bound)
    return aim


class _Choices:
    """What a policy may do: each supported action, and in some states as the log did."""

    def __init__(self, log: Log, criterion: Criterion) -> None:
        self.log, model = log, log.model
        unsupported = np.bincount(
            model.pair_state, log.behaviour * ~log.supported, len(model.states)
        )
        self.may_imitate: Bools = unsupported >= UNSUPPORTED_SHARE
        if criterion.must_end or criterion.long_run:
            # The supported actions alone may lead round in a circle that the log did not keep to.
            used = (log.supported | self.may_imitate[model.pair_state])[model.outcome_pair]
            home = model.terminal if criterion.must_end else model.start > 0
            self.may_imitate |= ~reachable(state_graph(model, used).T.tocsr(), home)
        self.may_imitate &= ~model.terminal
        # In the model of choices, imitating is each such state's last action.
        states = np.r_[model.pair_state[log.supported], np.flatnonzero(self.may_imitate)]
        places = np.argsort(states, kind="stable").argsort()
        self._of_supported, self._of_imitating = np.split(places, [log.supported.sum()])

    def model(self, whole: TabularModel) -> TabularModel:
        """The model of the choices, from the log's model or a resampled one."""
        log, pair = self.log, whole.outcome_pair
        own = np.flatnonzero(log.supported[pair])
        mixed = np.flatnonzero(self.may_imitate[whole.outcome_state])
        rows = np.r_[own, mixed]
        actions = np.r_[whole.pair_action[pair[own]], np.full(len(mixed), len(whole.actions))]
        model = TabularModel.from_rows(
            source=whole.source,
            states=whole.states,
            actions=(*whole.actions, "as logged"),
            indices=np.c_[whole.outcome_state[rows], actions, whole.next_state[rows]],
            probability=whole.probability[rows]
            * np.r_[np.ones(len(own)), log.behaviour[pair[mixed]]],
            payoff=whole.sign * whole.reward[rows],
            sign=whole.sign,
            costs={name: cost[rows] for name, cost in whole.costs.items()},
        )
        return replace(model, start=whole.start)

    def policy(self, table: Floats) -> Floats:
        """From probabilities of the choices to those of the log's pairs."""
        log, table = self.log, np.atleast_2d(table)
        imitating = np.zeros((len(table), len(log.model.states)))
        imitating[:, self.may_imitate] = table[:, self._of_imitating]
        probs = imitating[:, log.model.pair_state] * log.behaviour
        probs[:, log.supported] += table[:, self._of_supported]
        return np.ascontiguousarray(probs)
