"""The model that a log estimates, with the counts that say how far to trust it."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.domains.logged.ends import Episodes, named
from rlrisk.domains.logged.reading import Steps
from rlrisk.domains.logged.settings import LoggedSettings
from rlrisk.errors import RlriskError, warn
from rlrisk.estimators.counting import Outcomes, counted
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.problems.model_checks import PAYOFFS, Rows, check_counts, note_typos
from rlrisk.problems.structure import closed_classes, reachable, state_graph
from rlrisk.tabular.exact.moments import chain_system

# States are ranked by their value at this discount, whatever the criterion.
RANKING_GAMMA = 0.99
# No cost's name has a space.
_COUNT, _LOST = "row count", "is lost"


@dataclass(frozen=True, eq=False)
class Log:
    model: TabularModel
    """Every logged action, with its outcomes at their observed frequencies."""
    counts: Floats
    """The rows behind each of the model's outcomes."""
    lost: Bools
    """The outcomes that really led to one of the `unknown` states."""
    unknown: tuple[str, ...] = ()
    """States that are not terminal, and that the log shows no way out of."""
    start_counts: Floats | None = None
    """The episodes behind the model's start. None if the start was given."""
    min_rows: int = 1

    @cached_property
    def pair_counts(self) -> Floats:
        return np.add.reduceat(self.counts, self.model.first_outcome[:-1])

    @cached_property
    def behaviour(self) -> Floats:
        """How often each action was taken in its state."""
        return self.model.normalised(self.pair_counts)

    @cached_property
    def supported(self) -> Bools:
        """The pairs with `min_rows`, and the root of the rows of their state's commonest action."""
        state, most = self.model.pair_state, np.zeros(len(self.model.states))
        np.maximum.at(most, state, self.pair_counts)
        return self.pair_counts >= np.maximum(self.min_rows, np.sqrt(most[state]))

    @cached_property
    def barely_covered(self) -> Bools:
        """The states in which no action is supported."""
        model = self.model
        return ~model.terminal & (
            np.bincount(model.pair_state, self.supported, len(model.states)) == 0
        )

    def values(self, gamma: float = RANKING_GAMMA) -> Floats:
        """Each state's discounted value under the logged behaviour."""
        model = self.model
        probs = self.behaviour[model.outcome_pair] * model.probability
        rewards = np.bincount(model.outcome_state, probs * model.reward, len(model.states))
        return chain_system(model, probs, gamma).solve(rewards.astype(np.float64))

    def resampled(self, draw: int) -> TabularModel:
        """The model of a log that luck might as well have given (Rubin's Bayesian bootstrap, 1981).

        Each row gets an exponential weight. A draw's number alone decides them, so that all
        policies are judged on the same draws.
        """
        rng, model = np.random.default_rng(draw), copy.copy(self.model)
        weights, pair = rng.gamma(self.counts), self.model.outcome_pair
        # The copy keeps the indices already computed, which is most of the work on a small model.
        vars(model).pop("transitions", None)
        vars(model)["probability"] = weights / np.bincount(pair, weights)[pair]
        if self.start_counts is not None:
            starts = rng.gamma(self.start_counts)
            vars(model)["start"] = starts / starts.sum()
        return model


def log_of(steps: Steps, settings: LoggedSettings, criterion: Criterion) -> Log:
    """Estimate the model. A move into an unknown state is taken to lead to the worst known one."""
    episodes = Episodes(steps)
    terminal = episodes.terminal(settings.terminal, criterion.must_end)
    starts = None if settings.start or criterion.long_run else episodes.start_counts(terminal)
    del episodes
    outcomes = counted(steps.indices, steps.amounts, steps.counts)
    _note_typos(steps, outcomes, terminal & (settings.terminal is None and steps.ended is None))
    outcomes = _only(outcomes, ~terminal[outcomes.indices[:, 0]], steps)
    log = _estimated(steps, steps.states, outcomes)
    if criterion.must_end and not terminal.any():
        raise RlriskError(
            f"{steps.origin.name} shows no terminal state, which criterion episodic needs. Set "
            "problem.terminal, flag each episode's last row in a column 'done', or use another "
            "criterion."
        )
    unknown = _unknown(log, terminal, settings.min_rows)
    if unknown.any():
        log = _without(log, steps, outcomes, unknown, _worst(log, terminal, unknown, settings))
    check_counts(steps.origin.name, len(log.model.states), int(log.model.action_counts.max()))
    log = replace(log, min_rows=settings.min_rows)
    if settings.start:
        return replace(log, model=log.model.starting_from(settings.start))
    if starts is not None and (starts := starts[~unknown] * ~log.model.terminal).any():
        return replace(
            log, model=replace(log.model, start=starts / starts.sum()), start_counts=starts
        )
    return replace(log, model=log.model.starting_from({_guessed_start(log, steps, criterion): 1.0}))


def _note_typos(steps: Steps, outcomes: Outcomes, guessed_ends: Bools) -> None:
    """Warn of state names that look misspelt.

    Only a state that is never left or never entered can be a slip, so few rows are needed.
    """
    size = len(steps.states)
    if all(np.bincount(outcomes.indices[:, end], minlength=size).all() for end in (0, 2)):
        return
    rows = np.union1d(*(np.unique(steps.indices[:, end], return_index=True)[1] for end in (0, 2)))
    examples = Rows(
        source=steps.origin.name,
        states=steps.states,
        actions=steps.actions,
        indices=steps.indices[rows],
        probability=np.ones(len(rows)),
        payoff_name=steps.payoff_name,
        payoff=steps.amounts[rows, 0],
        costs={},
        lines=steps.lines[rows],
        origin=steps.origin,
    )
    note_typos(examples, guessed_ends)


def _only(outcomes: Outcomes, kept: Bools, steps: Steps) -> Outcomes:
    if not kept.any():
        raise RlriskError(f"{steps.origin.name}: every row is in a terminal state. Check the log.")
    return Outcomes(outcomes.indices[kept], outcomes.amounts[kept], outcomes.counts[kept])


def _estimated(
    steps: Steps, states: list[str], outcomes: Outcomes, lost: Bools | None = None
) -> Log:
    payoff, *costs = outcomes.amounts.T
    # As costs, these two are put into the model's order along with the rest.
    carried = {_COUNT: outcomes.counts, _LOST: 0.0 * payoff if lost is None else 1.0 * lost}
    model = TabularModel.from_rows(
        source=steps.origin.name,
        states=states,
        actions=steps.actions,
        indices=outcomes.indices,
        probability=outcomes.counts,
        payoff=payoff,
        sign=PAYOFFS[steps.payoff_name],
        costs=dict(zip(steps.cost_names, costs, strict=True)) | carried,
    )
    named_costs = {name: model.costs[name] for name in steps.cost_names}
    return Log(replace(model, costs=named_costs), model.costs[_COUNT], model.costs[_LOST] > 0)


def _unknown(log: Log, terminal: Bools, min_rows: int) -> Bools:
    """States that are never left, or that lie in a loop of a few rows which is never left."""
    model = log.model
    classes = closed_classes(state_graph(model)) + 1
    rows = np.bincount(classes[model.pair_state], log.pair_counts, classes.max() + 1)
    trapped = (classes > 0) & (rows[classes] < min_rows) & ~terminal
    return trapped if (~trapped & ~model.terminal).any() else model.terminal & ~terminal


def _worst(log: Log, terminal: Bools, unknown: Bools, settings: LoggedSettings) -> int:
    """The state of least value among those that are well known, and can end if any can."""
    model = log.model
    rows = np.bincount(model.pair_state, log.pair_counts, len(model.states))
    candidates = ~unknown & ~terminal
    for wish in (reachable(state_graph(model).T.tocsr(), terminal), rows >= settings.min_rows):
        if (candidates & wish).any():
            candidates &= wish
    return int(np.where(candidates, log.values(), np.inf).argmin())


def _without(log: Log, steps: Steps, outcomes: Outcomes, unknown: Bools, worst: int) -> Log:
    warn(
        f"{steps.origin.name} shows no way out of {named(steps.states, unknown)}, so the policy "
        f"has no action there. A move there counts as one to the worst known state, "
        f"'{steps.states[worst]}'. If the process ends there, set problem.terminal."
    )
    outcomes = _only(outcomes, ~unknown[outcomes.indices[:, 0]], steps)
    number = np.cumsum(~unknown) - 1
    number[unknown] = number[worst]
    state, action, following = outcomes.indices.T
    outcomes = outcomes._replace(indices=np.c_[number[state], action, number[following]])
    log = _estimated(steps, list(compress(steps.states, ~unknown)), outcomes, unknown[following])
    return replace(log, unknown=tuple(compress(steps.states, unknown)))


def _guessed_start(log: Log, steps: Steps, criterion: Criterion) -> str:
    model = log.model
    if criterion.long_run:
        # The long run forgets its start, and the commonest state is surely part of it.
        return model.states[np.bincount(model.pair_state, log.pair_counts).argmax()]
    first = steps.states[steps.indices[0, 0]]
    if first not in model.states or model.terminal[model.states.index(first)]:
        first = model.states[model.terminal.argmin()]
    warn(
        f"{model.source} does not show where episodes start, so they start in its first state, "
        f"'{first}'. To choose, set problem.start or add a column 'episode'."
    )
    return first
