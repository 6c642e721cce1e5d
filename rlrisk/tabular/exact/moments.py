"""The exact mean and variance of a policy, differentiable in its probabilities.

A policy is a probability for each (state, action) pair, with one row a stage. Rewards may be
random and depend on the next state, so where equations 2 and 39 of Prashanth and Ghavamzadeh
square the expected reward, these square the reward itself.
"""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import FLOATS, INTS, VOID, kernel
from rlrisk.models.features import Features
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import closed_classes, state_graph, states_in_play
from rlrisk.tabular.exact.linear_systems import RARE, System, at, differentiable_solve

HALF_STEPS = 100


def policy_table(model: TabularModel, policy: LinearPolicy) -> Tensor:
    """The probabilities of each pair under a linear policy."""
    stages = len(policy.theta) // policy.stage_blocks
    own, features = model.pair_features or (np.arange(model.pairs), np.ones(model.pairs))
    table = policy.theta.new_zeros(stages, model.pairs)
    # States are taken in groups with about as many actions, so that none is padded much.
    groups = np.frexp(model.action_counts)[1]
    for group in np.unique(groups[~model.terminal]):
        states = np.flatnonzero(groups == group)
        narrow, counts = copy.copy(policy), model.action_counts[states, None]
        narrow.slots = int(counts.max())
        legal = np.arange(narrow.slots) < counts
        pairs = (model.first_pair[states, None] + np.arange(narrow.slots))[legal]
        blocks, values = np.full((stages, legal.size), -1), np.ones((stages, legal.size))
        places = np.flatnonzero(legal)
        blocks[:, places] = own[pairs] + policy.stage_blocks * np.arange(stages)[:, None]
        values[:, places] = features[pairs]
        log_probs = narrow(Features(blocks.ravel(), values.reshape(-1, 1)))
        table[:, pairs] = log_probs.T.reshape(stages, -1)[:, places].exp()
    return table


def table_costs(model: TabularModel, criterion: Criterion, table: Floats) -> list[float]:
    """The expectation of each of the criterion's limited costs."""
    as_rewards = (with_rewards(model, model.costs[name]) for name in criterion.costs)
    return [table_moments(each, criterion, table)[0] for each in as_rewards]


def exact_moments(
    model: TabularModel, criterion: Criterion, table: Tensor
) -> tuple[Tensor, Tensor]:
    """NaN under `episodic` for a policy that may never end."""
    probs = at(table, model.outcome_pair) * torch.from_numpy(model.probability)
    rewards, start = torch.from_numpy(model.reward), torch.from_numpy(model.start)
    if criterion.long_run:
        frequency = at(long_run_states(model, probs[0]), model.outcome_state) * probs[0]
        mean = frequency @ rewards
        return mean, frequency @ (rewards - mean) ** 2
    if criterion.staged:
        values = variances = torch.zeros_like(start)
        for stage in probs.flip(0):
            ahead = rewards + at(values, model.next_state)
            values = _by_state(model, stage * ahead)
            surprise = ahead - at(values, model.outcome_state)
            variances = _by_state(model, stage * (surprise**2 + at(variances, model.next_state)))
    else:
        total = _discounted_totals(model, probs[0], criterion.gamma)
        values = total(rewards, criterion.gamma)
        if criterion.normalised:
            # Equation 50. After a terminal state the reward is 0 for ever, which still deviates.
            rho = (1 - criterion.gamma) * (start @ values)
            before_end = start @ total(torch.ones_like(rewards), criterion.gamma)
            after_end = (1 / (1 - criterion.gamma) - before_end).clamp_min(0) * bool(
                model.terminal.any()
            )
            squares = start @ total((rewards - rho) ** 2, criterion.gamma)
            return start @ values, squares + after_end * rho**2
        # Sobel's recursion in the variance itself, which cannot cancel as U − V² does.
        ahead = rewards + criterion.gamma * at(values, model.next_state)
        variances = total((ahead - at(values, model.outcome_state)) ** 2, criterion.gamma**2)
    mean = start @ values
    return mean, start @ (variances + (values - mean) ** 2)


def table_moments(model: TabularModel, criterion: Criterion, table: Floats) -> tuple[float, float]:
    """The mean and the variance, untouched by rewards that the policy never meets."""
    table = np.atleast_2d(table)
    probs = table.max(0)[model.outcome_pair] * model.probability
    met = (probs > 0) & states_in_play(model, probs > 0)[model.outcome_state]
    offset = common_offset(model, criterion, np.where(met, probs, 0.0))
    centred = with_rewards(model, np.where(met, model.reward - offset, 0.0))
    mean, variance = exact_moments(centred, criterion, torch.from_numpy(table))
    return mean.item() + offset * criterion.total_weight, variance.clamp_min(0).item()


def common_offset(model: TabularModel, criterion: Criterion, probs: Floats) -> float:
    """The part that all likely outcomes' rewards share, if removing it only shifts the mean."""
    rewards, ends = model.reward[probs >= RARE], model.terminal[model.next_state[probs > 0]]
    if criterion.must_end or ends.any() or not len(rewards):
        return 0.0
    return float(np.clip(0.0, rewards.min(), rewards.max()))


def with_rewards(model: TabularModel, rewards: Floats) -> TabularModel:
    return with_amounts(model, reward=rewards)


def with_amounts(model: TabularModel, **amounts: Any) -> TabularModel:
    """The model with another `reward`, `costs`, `probability` or `start`, and the same outcomes.

    Unlike `replace`, it keeps the indices already computed.
    """
    changed = copy.copy(model)
    vars(changed).update(amounts)
    if "probability" in amounts:
        vars(changed).pop("transitions", None)
    return changed


def occupancy_of(model: TabularModel, criterion: Criterion, table: Floats) -> Floats:
    """The weight of each pair's reward in the mean, stage after stage under finite-horizon."""
    if criterion.staged:
        occupancy, visits, entering = np.empty_like(table), model.start, model.transitions.T
        for stage, rule in enumerate(table):
            occupancy[stage] = visits[model.pair_state] * rule
            visits = entering @ occupancy[stage]
        return occupancy.ravel()
    probs = table[model.outcome_pair] * model.probability
    if criterion.long_run:
        visits = long_run_states(model, torch.from_numpy(probs)).numpy()
    else:
        visits = chain_system(model, probs, criterion.gamma).solve(model.start, transposed=True)
    visits = visits.clip(min=0) * states_in_play(model, probs > 0)
    return visits[model.pair_state] * table


def chain_system(model: TabularModel, probs: Floats, gamma: float = 1.0) -> System:
    """I − γP, from each outcome's probability. A state whose outcomes all have 0 ends the chain."""
    goes_on = np.bincount(model.outcome_state, probs, len(model.states)) != 0
    leaks = np.where(goes_on, 1.0 - gamma, 1.0)
    return System(model.outcome_state, model.next_state, gamma * probs, leaks)


def _sum_into(size: int, places: Ints, terms: Tensor) -> Tensor:
    return terms.new_zeros(size).index_add(0, torch.from_numpy(places), terms)


def _by_state(model: TabularModel, per_outcome: Tensor) -> Tensor:
    return _sum_into(len(model.states), model.outcome_state, per_outcome)


def _discounted_totals(
    model: TabularModel, probs: Tensor, gamma: float
) -> Callable[[Tensor, float], Tensor]:
    """A function that gives, for each state, E[Σ factorⁿ · amount]."""
    if gamma == 1 and (found := _endless_states(model, (probs > 0).numpy())):
        # Loops that the policy never enters must not make the system singular.
        endless, entered = found
        probs = probs * torch.from_numpy(~endless[model.outcome_state])
        probs = probs * (np.nan if entered else 1.0)

    system = cache(partial(chain_system, model, probs.detach().numpy()))

    def total(amounts: Tensor, factor: float) -> Tensor:
        right = _by_state(model, probs * amounts)
        return differentiable_solve(system(factor), factor * probs, right)

    return total


def _endless_states(model: TabularModel, used: Bools) -> tuple[Bools, bool] | None:
    """The states of loops that the `used` outcomes never leave, and whether any is entered."""
    # What only ever moves on to a later state has no loop to search for.
    if not (used & (model.next_state <= model.outcome_state)).any():
        return None
    endless = (closed_classes(state_graph(model, used)) >= 0) & ~model.terminal
    if not endless.any():
        return None
    return endless, bool((endless & states_in_play(model, used)).any())


@kernel(VOID(INTS, INTS, FLOATS, FLOATS, FLOATS))
def _half_steps(
    origin: Ints, destination: Ints, probs: Floats, visits: Floats, arrivals: Floats
) -> None:
    """Move `visits` towards the stationary distribution. Half steps damp any period."""
    for _ in range(HALF_STEPS):
        for k in range(len(probs)):
            arrivals[destination[k]] += visits[origin[k]] * probs[k]
        for state in range(len(visits)):
            visits[state], arrivals[state] = (visits[state] + arrivals[state]) / 2, 0.0


def class_anchors(model: TabularModel, probs: Floats) -> tuple[Ints, Bools]:
    """Each state's recurrent class (or -1), and one often-visited state in each class."""
    used, visits = probs > 0, np.ones(len(model.states))
    classes = closed_classes(state_graph(model, used))
    moves = model.outcome_state[used], model.next_state[used].astype(np.int64, copy=False)
    _half_steps(*moves, probs[used].astype(np.float64, copy=False), visits, np.zeros(len(visits)))
    order = np.argsort(-visits)
    labels, first = np.unique(classes[order], return_index=True)
    anchors = np.zeros(len(classes), dtype=bool)
    anchors[order[first[labels >= 0]]] = True
    return classes, anchors


def long_run_states(model: TabularModel, probs: Tensor) -> Tensor:
    """The share of time in each state, from the start, for any chain structure.

    Within a class it is proportional to the visits between two returns to the class's anchor.
    """
    size, origin, destination = len(model.states), model.outcome_state, model.next_state
    classes, anchors = class_anchors(model, probs.detach().numpy())
    recurrent, label = torch.from_numpy(classes >= 0), np.maximum(classes, 0)

    # Chains stop at an anchor, so the visits from an anchor's successors count one whole cycle.
    leaving = torch.from_numpy(anchors[origin])
    onward = probs * ~leaving
    system = chain_system(model, onward.detach().numpy())
    first = _sum_into(size, destination, probs * leaving)
    cycle = differentiable_solve(system, onward, first, transposed=True) * recurrent
    if anchors.sum() == 1:
        return cycle / cycle.sum()
    visits = differentiable_solve(system, onward, torch.from_numpy(model.start), transposed=True)
    arrivals = _sum_into(size, label, visits * torch.from_numpy(anchors))
    return cycle * (arrivals / _sum_into(size, label, cycle).clamp_min(0.5))[label]
