"""A rule in a network's place, so that any problem steps it on the usual random streams."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from gymnasium import spaces as gym
from torch import Tensor, nn

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.random import Stream
from rlrisk.errors import RlriskError
from rlrisk.models.network_policy import Acting, NetworkPolicy
from rlrisk.models.task import Task
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator_env import is_table
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.rules.answers import Fault, Function, Names, brief, illegal, weighted
from rlrisk.runs.rules.tabulating import Choices, RuleTable, observations_for, remembers

# A real action may pass a bound by this share of its range, as float32 rounds.
ROUNDING = 1e-6


class _NoNetwork(nn.Module):
    def __init__(self, _: int, outputs: int) -> None:
        super().__init__()
        self.outputs = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.outputs.expand(len(inputs), -1)


class RulePolicy(NetworkPolicy):
    """Calls a function at every step, or looks the state up if it has been given a table.

    An illegal action, which a network would have masked, is refused.
    """

    table: Tensor
    """[stage, state, action], where an environment's states are listed. All 0 if not in use."""

    def __init__(
        self, problem: Problem | Environment, task: Task, function: Function | None
    ) -> None:
        super().__init__(task, _NoNetwork, normalise=False)
        self.problem, self.criterion, self.function = problem, task.criterion, function
        stages = task.criterion.stages * isinstance(problem, Environment)
        self.register_buffer("table", torch.zeros(stages, *self.legal.shape, dtype=torch.float64))
        self._given: RuleTable | None = None
        self._names = cache(self._new_names)
        self.steps_taken = np.zeros(0, np.int64)
        """By copy of the problem, the steps of its episode so far. `RuleSampler` counts them."""

    @cached_property
    def is_tabulated(self) -> bool:
        """Ask only once the table has been set or loaded."""
        return bool(self.table.any())

    @property
    def sees_accumulated(self) -> bool:
        return not self.is_tabulated and "accumulated" in self._function.extras

    @property
    def _function(self) -> Function:
        assert self.function
        return self.function

    @cached_property
    def choices(self) -> Choices:
        """Where states are listed. An environment shows what is legal only when it is stepped."""
        horizon = self.criterion.fixed_horizon
        if model := self.problem.model:
            return Choices(
                model.states, model.actions, model.pair_state, model.pair_action, horizon
            )
        firsts = self.spaces.starts[0], self.spaces.action["starts"][0]
        states, actions = (
            [str(first + n) for n in range(count)]
            for first, count in zip(firsts, self.legal.shape, strict=True)
        )
        pair_state, pair_action = np.ones(self.legal.shape, bool).nonzero()
        return Choices(states, actions, pair_state, pair_action, horizon)

    def set_rule_table(self, table: RuleTable) -> None:
        if not table.probs.any():
            raise RlriskError(f"{table.gap(self.choices, 0, 0)}.")
        self._given = table
        self.table.numpy()[:] = table.probs.reshape(-1, *self.legal.shape)

    def acting(self, thetas: Floats) -> Acting:
        return lambda seen, _: (seen.raw_rows(), None)

    def draw(self, outputs: Floats, masks: Bools, streams: Stream, copies: Ints) -> Any:
        """Ask the rule. It needs the masks, so `acting` has only passed the raw rows on."""
        found = self._in_copies(outputs, masks, copies)
        if self.spaces.continuous:
            return np.ascontiguousarray(np.split(found, 2, 1)[0])
        probs = found.reshape(len(copies), -1)
        logits = np.log(probs, out=np.zeros_like(probs), where=probs > 0)
        return super().draw(logits, probs > 0, streams, copies)

    def remembers(self) -> bool:
        """Whether the function has a memory, where states are listed."""
        if not self._function.memory.is_possible:
            return False
        states = self.spaces.starts[0] + np.arange(len(self.choices.states), dtype=np.float64)
        return remembers(self._function, self.choices, self.observations(states[:, None]))

    def behaviour(self, rows: Floats, masks: Bools) -> Floats:
        """Probabilities as [row, head, choice], or real actions and log-deviations of −∞.

        Each place in the batch has a memory of its own, which lasts from call to call.
        """
        episodes = [("asked", place) for place in range(len(rows))]
        return self._answers(rows, masks, self.criterion.time_of(rows[:, -2]), episodes)

    def along_episodes(self, rows: Floats, masks: Bools) -> Floats:
        """The `behaviour` in whole episodes, which follow one another."""
        stages = self.criterion.time_of(rows[:, -2])
        episodes = [("listed", number) for number in np.cumsum(stages == 0).tolist()]
        found = self._answers(rows, masks, stages, episodes)
        if not self.is_tabulated:
            self._function.memory.forget(episodes)
        return found

    def _in_copies(self, rows: Floats, masks: Bools, copies: Ints) -> Floats:
        return self._answers(rows, masks, self.steps_taken[copies], copies.tolist())

    def _answers(
        self, rows: Floats, masks: Bools, stages: Ints, episodes: Sequence[Hashable]
    ) -> Floats:
        if self.is_tabulated:
            return self._looked_up(stages, rows[:, 0].astype(np.int64), masks)[:, None]
        observations = self.observations(rows)
        with self._function.memory.calls():
            return self._called(observations, rows, masks, stages, episodes)

    def _called(
        self,
        observations: Sequence[Any],
        rows: Floats,
        masks: Bools,
        stages: Ints,
        episodes: Sequence[Hashable],
    ) -> Floats:
        spaces, function = self.spaces, self._function
        found = np.zeros((len(rows), spaces.heads, max(spaces.slots, 1)))
        totals, legal = self.problem.sign * rows[:, -1] + 0.0, masks[:, spaces.existing]
        given = zip(observations, episodes, stages.tolist(), totals.tolist(), strict=True)
        row = 0
        try:
            for row, (observation, episode, stage, total) in enumerate(given):
                answer = function(
                    observation, episode, stage=stage, accumulated=total, mask=legal[row]
                )
                if spaces.continuous:
                    found[row, :, 0] = self._reals(answer)
                else:
                    self._choose(answer, rows[row, :-2], masks[row], found[row])
            if not spaces.continuous:
                return found
            for row in np.flatnonzero(self._outside(actions := found[..., 0])).tolist()[:1]:
                _, _, low, high = spaces.action_scaling
                kind = "whole numbers" if "int" in spaces.action["dtype"] else "numbers"
                raise Fault(
                    f"the action {brief(actions[row])} is not legal. Give {kind} from "
                    f"{brief(low)} to {brief(high)}"
                )
        except Fault as fault:
            state = brief(self.observations(rows[row : row + 1])[0])
            raise RlriskError(
                f"{function.source} fails in state {state}: {str(fault).rstrip('.')}."
            ) from None
        shift, scale, _, _ = spaces.action_scaling
        return np.c_[(actions - shift) / np.where(scale, scale, 1), np.full_like(actions, -np.inf)]

    def _looked_up(self, stages: Ints, states: Ints, masks: Bools) -> Floats:
        states, table = states - self.spaces.starts[0], self.table.numpy()
        probs = table[np.minimum(stages, len(table) - 1), states]
        given, choices = self._given or RuleTable("The rule", table, {}), self.choices
        for row in np.flatnonzero(~probs.any(1))[:1]:
            gap = given.gap(choices, int(stages[row]), int(states[row]))
            raise RlriskError(f"{gap}. Give an action for every state that can be reached.")
        for row, action in np.argwhere((probs > 0) & ~masks)[:1]:
            legal = (choices.actions[each] for each in np.flatnonzero(masks[row]).tolist())
            fault = illegal(choices.actions[action], legal)
            raise RlriskError(
                f"{given.source} fails in state '{choices.states[states[row]]}': {fault}."
            )
        return probs

    def observations(self, rows: Floats) -> Sequence[Any]:
        """Raw rows as the function is to see them: as `load_policy` takes states."""
        numbers, problem = rows[:, : len(self.spaces.levels)].copy(), self.problem
        if isinstance(problem, Problem) and is_table(problem):
            return [self._state_names[int(number)] for number in numbers[:, 0]]
        if (space := self._space) is None:
            return list(numbers)
        return _unflattened(space, iter(np.split(numbers, self._part_ends, 1)))

    @cached_property
    def _state_names(self) -> Sequence[Any]:
        return observations_for(self._function, self.choices)

    @cached_property
    def _space(self) -> Any:
        space_of = self.problem.observation_space if isinstance(self.problem, Environment) else None
        return space_of and space_of()

    @cached_property
    def _part_ends(self) -> Ints:
        return np.cumsum([part[-1] for part in self.spaces.parts])

    def _reals(self, answer: Any) -> Floats:
        try:
            given = answer.tolist() if isinstance(answer, Tensor) else answer
            return np.array(given, np.float64).reshape(self.spaces.heads)
        except (TypeError, ValueError):
            count = self.spaces.heads
            raise Fault(
                f"it gave {brief(answer)}, and an action is {count} number{'s' * (count > 1)}"
            ) from None

    def _outside(self, actions: Floats) -> Bools:
        _, scale, low, high = self.spaces.action_scaling
        inside = np.isfinite(actions) & (actions >= low - ROUNDING * scale)
        inside &= actions <= high + ROUNDING * scale
        if "int" in self.spaces.action["dtype"]:
            inside &= actions == np.rint(actions)
        return ~inside.all(1)

    def _choose(self, answer: Any, state: Floats, mask: Bools, probs: Floats) -> None:
        """Fill one step's [head, choice] from an answer that has an entry for each head."""
        heads, slots = probs.shape
        entries = _entries(answer)
        if heads == 1 and len(entries) > 1:
            entries = [answer]
        if len(entries) != heads:
            raise Fault(f"it gave {brief(answer)}, and an action has {heads} choices")
        for head, entry in enumerate(entries):
            names = self._names_in(state, head)
            for action, prob in weighted(entry):
                place = names.find(action)
                if place is None or not mask[head * slots + place]:
                    legal = np.flatnonzero(mask[head * slots :][:slots]).tolist()
                    raise illegal(action, (names.names[each] for each in legal))
                probs[head, place] += prob

    def _names_in(self, state: Floats, head: int) -> Names:
        problem = self.problem
        if isinstance(problem, Environment) or is_table(problem):
            return self._names(head)
        return self._names(tuple(problem.action_names(state)))

    def _new_names(self, key: int | tuple[str, ...]) -> Names:
        """The choices of a head, or those of a built-in simulator, which may go by their places."""
        if isinstance(key, tuple):
            return Names(key, or_places=True)
        if model := self.problem.model:
            return Names(model.actions)
        first, size = (self.spaces.action[name][key] for name in ("starts", "sizes"))
        return Names([str(first + n) for n in range(size)])


def _entries(answer: Any) -> list[Any]:
    answer = answer.tolist() if hasattr(answer, "tolist") else answer
    if not isinstance(answer, list | tuple):
        return [answer]
    if any(isinstance(each, list | tuple) for each in answer):
        return [entry for each in answer for entry in _entries(each)]
    return list(answer)


def _unflattened(space: Any, parts: Iterator[Floats]) -> list[Any]:
    """Undo `Spaces.flatten` for many rows. `parts` has the columns of each leaf in turn."""
    if isinstance(space, gym.Dict | gym.Tuple):
        keyed = isinstance(space.spaces, Mapping)
        members = space.spaces.values() if isinstance(space, gym.Dict) else space.spaces
        rows = zip(*(_unflattened(member, parts) for member in members), strict=True)
        return [dict(zip(space.spaces, row, strict=True)) if keyed else row for row in rows]
    columns = next(parts)
    values = columns.astype(space.dtype).reshape(len(columns), *space.shape)
    return values.tolist() if isinstance(space, gym.Discrete) else list(values)
