"""A trained policy, asked for actions in the user's own names.

Torch is imported only for a run that needs it, since that takes far longer than all else here.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.runs.lookup import Lookup
from rlrisk.runs.queries import Answers, Behaviour, as_batch

if TYPE_CHECKING:
    from rlrisk.runs.parts import Setup


class Policy:
    """Made by `load_policy`. A state is its name, an observation, or a simulator's numbers.

    `stage` is the step's number, from 0. `accumulated` is the reward or cost so far, discounted
    as the criterion says. `mask` is an environment's `info["action_mask"]`. Each matters only to
    a policy that was trained with it. With several choices a step, answers have one entry each.
    """

    def __init__(self, setup: "Setup | Lookup", seed: int | None) -> None:
        self._answers: Answers
        if isinstance(setup, Lookup):
            self._answers = setup
        else:
            from rlrisk.runs.run_answers import RunAnswers

            self._answers = RunAnswers(setup)
        self._spaces, self._has_heads = self._answers.spaces, self._answers.has_heads
        self._is_real = bool(self._spaces and self._spaces.continuous)
        self._random = np.random.default_rng(seed)

    def probabilities(
        self, state: Any, stage: int = 0, *, accumulated: float | None = None, mask: Any = None
    ) -> Any:
        """Each legal action's probability, or a real one's `mean` and `std` before clipping."""
        masks = None if mask is None else [mask]
        return self.probabilities_batch([state], stage, accumulated=accumulated, mask=masks)[0]

    def act(
        self, state: Any, stage: int = 0, *, accumulated: float | None = None, mask: Any = None
    ) -> Any:
        """An action drawn from the policy. The likeliest action alone need not meet the limit."""
        masks = None if mask is None else [mask]
        actions = self.act_batch([state], stage, accumulated=accumulated, mask=masks)
        is_number = isinstance(actions, np.ndarray) and not (self._has_heads or self._is_real)
        return actions[0].item() if is_number else actions[0]

    def probabilities_batch(
        self, states: Any, stage: Any = 0, *, accumulated: Any = None, mask: Any = None
    ) -> list[Any]:
        """A list with what `probabilities` gives for each state.

        `stage` and `accumulated` are one number, or one for each state. `mask` has one for each.
        """
        if not len(states := as_batch(states, "states")):
            return []
        found, spaces = self._behaviour(states, stage, accumulated, mask), self._spaces
        if spaces and self._is_real:
            means, log_stds = np.split(found.outputs, 2, 1)
            shift, scale, _, _ = spaces.action_scaling
            shape = spaces.action["shape"]
            moments = zip(shift + scale * means, scale * np.exp(log_stds), strict=True)
            return [{"mean": m.reshape(shape), "std": std.reshape(shape)} for m, std in moments]
        answers = []
        for row, (probs, legal) in enumerate(zip(found.outputs, found.legal, strict=True)):
            heads = []
            for head, slots in enumerate(map(np.flatnonzero, legal)):
                if spaces:
                    names = (spaces.action["starts"][head] + slots).tolist()
                else:
                    names = found.names[row]
                heads.append(dict(zip(names, probs[head, slots].tolist(), strict=True)))
            answers.append(heads if self._has_heads else heads[0])
        return answers

    def act_batch(
        self, states: Any, stage: Any = 0, *, accumulated: Any = None, mask: Any = None
    ) -> Any:
        """What `act` would give for each state in turn: a list, or for an environment an array."""
        spaces = self._spaces
        if not len(states := as_batch(states, "states")):
            if spaces:
                return spaces.action_array(np.zeros((0, spaces.heads)))
            return []
        found = self._behaviour(states, stage, accumulated, mask)
        if spaces and self._is_real:
            means, log_stds = np.split(found.outputs, 2, 1)
            return spaces.action_array(self._random.normal(means, np.exp(log_stds)))
        running = np.where(found.legal, found.outputs, 0.0).cumsum(-1)
        passed = running / running[..., -1:] <= self._random.random((*running.shape[:2], 1))
        if spaces:
            return spaces.action_array(passed.sum(-1))
        places = zip(found.names, (passed & found.legal).sum(-1).tolist(), strict=True)
        drawn = [[names[place] for place in heads] for names, heads in places]
        return drawn if self._has_heads else [heads[0] for heads in drawn]

    def weights(self, prices: Any = None) -> dict[str, dict[str, float]]:
        """The share of wealth in each asset, by date, for the run's own prices or newer ones.

        `prices` is the path of a file, or a pandas DataFrame or Series.
        """
        return self._answers.weights(prices)

    def _behaviour(self, states: Any, stage: Any, accumulated: Any, mask: Any) -> Behaviour:
        stages = self._stages(stage, len(states))
        if not self._answers.sees_accumulated:
            accumulated = 0.0
        elif accumulated is None:
            raise RlriskError("This policy depends on the past. Give `accumulated` and `stage`.")
        totals = self._answers.sign * _one_each(accumulated, "accumulated", len(states))
        return self._answers.behaviour(states, stages, totals, mask)

    def _stages(self, stage: Any, count: int) -> Ints:
        criterion = self._answers.criterion
        if criterion.staged:
            end, cure = criterion.stages, f"0 to {criterion.stages - 1}"
        elif self._answers.sees_stage:
            end, cure = 2**62, "the step's number, from 0"
        else:
            return np.zeros(count, np.int64)
        stages = _one_each(stage, "stage", count)
        for wrong in stages[(stages < 0) | (stages >= end) | (stages % 1 != 0)][:1]:
            raise RlriskError(f"There is no stage {wrong:g}. Give {cure}.")
        return stages.astype(np.int64)


def _one_each(given: Any, name: str, count: int) -> Floats:
    with suppress(TypeError, ValueError):
        if np.isfinite(numbers := np.broadcast_to(np.asarray(given, np.float64), count)).all():
            return numbers
    raise RlriskError(f"`{name}` should be a finite number{', or one a state' * (count > 1)}.")


def load_policy(run: str | os.PathLike[str], *, seed: int | None = None) -> Policy:
    """The policy saved in a run directory. `seed` fixes the draws that `act` makes."""
    if lookup := Lookup.of_run(Path(run)):
        return Policy(lookup, seed)
    from rlrisk.runs.directory import RunDirectory
    from rlrisk.runs.setup import open_run

    return Policy(open_run(RunDirectory(Path(run)))[0], seed)
