"""The survey's updates of one transition. They know nothing of where transitions come from.

A driver calls `begin` in a trajectory's first state, takes the action `walk.slot`, and calls
`advance` with what followed, for as long as `walk.under_way`. A state is given as its
`count` pairs, which begin at `first`.

Departure: as in SARSA, every method draws its next action before it updates, so that one search
of the state serves both the choice and the target.
"""

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import kernel
from rlrisk.compiled.random import Stream
from rlrisk.optim.schedules import size_at
from rlrisk.papers.baselines.choices import explore, greedy, softmax
from rlrisk.papers.baselines.memory import (
    ACTOR_CRITIC,
    ERRORS,
    LINEAR_Q,
    NOT_FREE,
    PILOT,
    Q_P,
    R_SMART,
    RELATIVE_Q,
    RETURNS,
    REWARDS,
    SARSA,
    UNSEEN,
    Memory,
    Rule,
)

FAINTEST_TRACE = 1e-4


@kernel()
def _tally(tallies: Floats, row: int, value: float, weight: float) -> None:
    # Sums are about the first value, so that a large constant cannot swamp the variance.
    if tallies[row, 0] == 0.0:
        tallies[row, 1] = value
    tallies[row, 0] += weight
    tallies[row, 2] += weight * (value - tallies[row, 1])
    tallies[row, 3] += weight * (value - tallies[row, 1]) ** 2


@kernel()
def _clock(rule: Rule, memory: Memory, visits: float) -> float:
    return visits if rule.by_visits else max(float(memory.walk[0].steps), 1.0)


@kernel()
def _approximation(memory: Memory, stage: int, first: int, slot: int) -> float:
    """Equation 5."""
    row, total = memory.basis_row[first % len(memory.basis_row)], 0.0
    for k in range(memory.basis.shape[1]):
        total += memory.weights[stage, slot, k] * memory.basis[row, k]
    return total


@kernel()
def _decide(rule: Rule, memory: Memory, first: int, count: int, stream: Stream) -> float:
    """Choose an action in the new state, and return that state's worth to the method."""
    walk, values = memory.walk[0], memory.values
    first += walk.time * rule.stage_pairs
    walk.first, walk.count = first, count
    memory.state_visits[first] += 1.0
    if rule.method == ACTOR_CRITIC:
        walk.slot = softmax(values, first, count, stream)
        return memory.companion[first]
    if rule.method == LINEAR_Q:
        for slot in range(count):
            values[first + slot] = _approximation(
                memory, first // len(memory.basis_row), first, slot
            )
    best = greedy(memory.companion if rule.method == Q_P else values, first, count, stream)
    prob = size_at(rule.exploration, _clock(rule, memory, memory.state_visits[first]))
    walk.slot = explore(best, count, prob, stream)
    walk.greedy = values[first + walk.slot] == values[first + best]
    if rule.method == R_SMART and first == rule.reference:
        return 0.0
    return values[first + (walk.slot if rule.method == SARSA else best)]


@kernel()
def _move_weights(rule: Rule, memory: Memory, first: int, slot: int, target: float) -> float:
    """Equations 9 and 10. Departure: the step is divided by |φ|², so it cannot overshoot."""
    stage, features = first // len(memory.basis_row), memory.basis.shape[1]
    row, square = memory.basis_row[first % len(memory.basis_row)], 0.0
    error = target - _approximation(memory, stage, first, slot)
    memory.weights[stage, slot, features] += 1.0
    n = _clock(rule, memory, memory.weights[stage, slot, features])
    for k in range(features):
        square += memory.basis[row, k] ** 2
    amount = min(size_at(rule.step_size, n), 1.0) * error / square
    for k in range(features):
        memory.weights[stage, slot, k] += amount * memory.basis[row, k]
    return error


@kernel()
def _move_traced(rule: Rule, memory: Memory, first: int, count: int, pair: int, by: float) -> None:
    """Equations 13 and 14. Faint traces are dropped, so the work does not grow with the table."""
    walk, traces = memory.walk[0], memory.companion
    if traces[pair] == 0.0:
        memory.traced[walk.traced] = pair
        walk.traced += 1
    if rule.replacing:
        for pair_of_state in range(first, first + count):
            traces[pair_of_state] = 0.0
    traces[pair] += 1.0
    kept = 0
    for place in range(walk.traced):
        each = memory.traced[place]
        rate = min(size_at(rule.step_size, _clock(rule, memory, memory.visits[each])), 1.0)
        memory.values[each] += rate * by * traces[each]
        traces[each] *= rule.trace * rule.gamma
        if traces[each] < FAINTEST_TRACE or not walk.under_way:
            traces[each] = 0.0
        else:
            memory.traced[kept] = each
            kept += 1
    walk.traced = kept


@kernel()
def _move_actor_and_critic(
    rule: Rule, memory: Memory, first: int, pair: int, target: float
) -> float:
    """Section 3.5. As published, the actor sees the critic after its step."""
    critic = memory.companion
    error = target - critic[first]
    n = _clock(rule, memory, memory.state_visits[first])
    critic[first] += min(size_at(rule.step_size, n), 1.0) * error
    rate = size_at(rule.slow_step, _clock(rule, memory, memory.visits[pair]))
    moved = memory.values[pair] + rate * (target - critic[first]) / rule.std
    memory.values[pair] = min(max(moved, -rule.bound), rule.bound)
    return error


@kernel()
def _move_gain(rule: Rule, memory: Memory, reward: float, rise: float) -> None:
    """R-SMART's ρ, after a greedy action that changed the state's worth by `rise`.

    Exploration changes which states are seen, and so the published mean of greedy rewards. Reward
    plus rise has the same mean, ρ, in every state.
    """
    walk = memory.walk[0]
    walk.greedy_rewards += reward
    walk.greedy_steps += 1.0
    sample = reward + rise if rule.corrected else walk.greedy_rewards / walk.greedy_steps
    walk.gain += min(size_at(rule.slow_step, float(walk.steps)), 1.0) * (sample - walk.gain)


@kernel()
def _note_move(moves: Ints, pair: int, free: bool, following: int) -> None:
    """A pair with more successors than there is room for counts as not free."""
    if free and moves[pair, 0] != NOT_FREE:
        for k in range(moves.shape[1]):
            if moves[pair, k] in (following, UNSEEN):
                moves[pair, k] = following
                return
    moves[pair, 0] = NOT_FREE


@kernel()
def begin(rule: Rule, memory: Memory, first: int, count: int, stream: Stream) -> None:
    walk = memory.walk[0]
    walk.under_way, walk.time, walk.earned, walk.weight = True, 0, 0.0, 1.0
    _decide(rule, memory, first, count, stream)


@kernel()
def advance(
    rule: Rule,
    memory: Memory,
    reward: float,
    ended: bool,
    cut: bool,
    next_first: int,
    next_count: int,
    stream: Stream,
) -> None:
    """Learn from one transition. A trajectory that is `cut` stops, but its future still counts."""
    walk, values = memory.walk[0], memory.values
    first, count, slot, was_greedy = walk.first, walk.count, walk.slot, walk.greedy
    pair = first + slot
    memory.visits[pair] += 1.0
    walk.steps += 1
    walk.time += 1
    ended = ended or (rule.stage_pairs > 0 and walk.time == rule.length)
    walk.under_way = not (ended or cut or walk.time == rule.length)
    _tally(memory.tallies, REWARDS, reward, walk.weight)
    walk.earned += walk.weight * reward
    walk.weight *= rule.gamma
    if not walk.under_way:
        _tally(memory.tallies, RETURNS, walk.earned, 1.0)

    if len(memory.free_moves):
        _note_move(memory.free_moves, pair, reward == 0.0 and not ended, next_first)
    ahead = 0.0 if ended else _decide(rule, memory, next_first, next_count, stream)
    if rule.method == PILOT:
        return
    # Undiscounted, idling for free ties with going for a prize, and a greedy policy never ends.
    if rule.impatience and reward == 0.0 and ahead > 0.0:
        ahead *= 1.0 - rule.impatience
    target = reward + rule.gamma * rule.contraction * ahead
    if rule.method == RELATIVE_Q:
        walk.gain = values[rule.reference]
    error = target - walk.gain - values[pair]
    if rule.method == LINEAR_Q:
        error = _move_weights(rule, memory, first, slot, target)
    elif rule.method == SARSA:
        _move_traced(rule, memory, first, count, pair, error)
    elif rule.method == ACTOR_CRITIC:
        error = _move_actor_and_critic(rule, memory, first, pair, target)
    else:
        if rule.method == R_SMART and was_greedy:
            behind = 0.0 if first == rule.reference else values[pair]
            _move_gain(rule, memory, reward, ahead - behind)
        # Equations 4, 15 and 16, and Sections 4.1, 4.2.2 and 5.1.
        n = _clock(rule, memory, memory.visits[pair])
        values[pair] += min(size_at(rule.step_size, n), 1.0) * error
    _tally(memory.tallies, ERRORS, error, 1.0)
