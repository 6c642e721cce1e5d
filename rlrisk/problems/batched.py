"""A Gymnasium `VectorEnv` as copies to step, under each of its autoreset modes."""

import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from rlrisk.arrays import Bools, Floats
from rlrisk.errors import RlriskError, listing
from rlrisk.problems import conventions
from rlrisk.problems.conventions import Batched
from rlrisk.problems.float_costs import costs_as_floats
from rlrisk.problems.generators import generator_states, globals_not_rewound
from rlrisk.problems.lockstep import LockstepEnv
from rlrisk.problems.spaces import MASK_KEYS, Spaces
from rlrisk.problems.trials import random_actions
from rlrisk.problems.vector_env import GeneratorState, Stepped

MODE_CURE = "Set metadata['autoreset_mode'] to the gymnasium.vector.AutoresetMode that it follows."
# Tries to use up pending resets, for an environment that can be made anew and for one that cannot.
TRIES_BEFORE_REMAKING, TRIES_BEFORE_REFUSING = 20, 2000


def autoreset_mode(environment: Batched, source: str) -> AutoresetMode:
    """A guess could count a reset as a step, so the mode must be stated."""
    # Some versions of Gymnasium share one `metadata` between all SyncVectorEnvs of a class.
    mode = getattr(environment.unwrapped, "autoreset_mode", None)
    try:
        return AutoresetMode(mode or environment.metadata.get("autoreset_mode"))
    except ValueError:
        raise RlriskError(f"{source} does not say how its copies reset. {MODE_CURE}") from None


def mask_method(environment: Batched) -> tuple[str, Callable[[], Any]] | None:
    """A method that gives all the masks, or one that each of Gymnasium's inner copies has."""
    if found := conventions.mask_method(environment):
        return found
    with conventions.inner_copy(environment) as inner:
        if inner is None or not (found := conventions.mask_method(inner)):
            return None
    base: Any = environment.unwrapped
    return found[0], partial(base.call, found[0].removesuffix("()"))


class BatchedEnv(LockstepEnv):
    """Read what one `VectorEnv` returns, and refuse what contradicts its stated mode."""

    def __init__(
        self,
        maker: Callable[[], Any],
        source: str,
        spaces: Spaces,
        signals: tuple[str, ...],
        closes: bool = True,
    ) -> None:
        self.maker, self.closes = maker, closes
        self.spaces = spaces
        self._make()
        super().__init__(spaces, self.environment.num_envs, len(signals))
        self.source, self.costs, self.count = source, signals[1:], len(self.masks)
        self.mode = autoreset_mode(self.environment, source)
        self.info: Mapping[str, Any] = {}
        """That of the latest step."""
        self._cost_types: dict[str, str] = {}
        self._reset_cancels = self.mode != AutoresetMode.NEXT_STEP
        """Whether `reset` is known to leave no copy that will reset itself in its next step."""
        # A wrapper of the rewards also changes the 0 of a reset.
        self._resets_pay_0 = not any(
            isinstance(each, gymnasium.vector.VectorRewardWrapper)
            for each in conventions.layers(self.environment)
        )

    def _make(self) -> None:
        with globals_not_rewound(0):
            self.environment: Batched = self.maker()
        self._mask_method = None if self.spaces.continuous else mask_method(self.environment)
        self._close = weakref.finalize(self, self.environment.close if self.closes else tuple)

    def close(self) -> None:
        self._close()

    def generators(self, row: int) -> dict[str, GeneratorState]:
        return generator_states(self.environment)

    def reset_all(self, seed: int) -> None:
        # Others may have stepped an environment that is not ours to close.
        if not self._reset_cancels and (self.ended.any() or not self.closes):
            self._use_up_pending_resets(seed)
        self.current, self.current_masks = self._reset(seed=seed)
        self.fresh[:], self.ended[:] = True, False

    def _use_up_pending_resets(self, seed: int) -> None:
        """Take first steps that count for nothing, until one of them ends no episode.

        After some environments' `reset`, as with AsyncVectorEnv(shared_memory=False), a copy that
        had ended still resets itself in its next step. That would pass for a step that pays 0.
        """
        pending, random = self.ended & self.closes, np.random.default_rng(seed)
        for _ in range(TRIES_BEFORE_REMAKING if self.closes else TRIES_BEFORE_REFUSING):
            _, masks = self._reset(seed=int(random.integers(2**31)))
            rewards, terminal, truncated = self._step(random_actions(self.spaces, masks, random))[
                1:4
            ]
            over = terminal | truncated
            self._reset_cancels = bool(self._is_no_reset(rewards, over)[pending].any())
            if self._reset_cancels or not over.any():
                return
            pending = over
        if not self.closes:
            raise RlriskError(
                f"{self.source}: after reset, a copy whose episode had ended still resets itself "
                "in its next step. Let reset cancel that, as AsyncVectorEnv does with "
                "shared_memory=True, or give a function that makes a new environment."
            )
        self.close()
        self._make()

    def _is_no_reset(self, rewards: Floats, over: Bools) -> Bools:
        """The copies whose step cannot have been a reset."""
        return over | ((rewards != 0) & self._resets_pay_0)

    def reset_some(self, wanted: Bools) -> None:
        if self.mode != AutoresetMode.DISABLED:
            return
        if not (chosen := self.ended | (wanted & ~self.fresh)).any():
            return
        observations, masks = self._reset(options={"reset_mask": chosen.copy()})
        if not np.array_equal(observations[~chosen], self.current[~chosen], equal_nan=True):
            raise RlriskError(
                f"{self.source}: reset changed the observations of copies outside "
                "options['reset_mask']. With autoreset disabled, it must reset only those inside, "
                "and return the observations of all."
            )
        self.current[chosen], self.current_masks[chosen] = observations[chosen], masks[chosen]
        self.fresh |= chosen
        self.ended[:] = False

    def _reset(self, **arguments: Any) -> tuple[Floats, Bools]:
        shown = conventions.reset(self.environment, self.source, **arguments)
        return self._observations(shown[0]), self._masks(*shown)

    def _step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        with costs_as_floats(self.environment, self.costs):
            result = self.environment.step(self.spaces.action_array(actions))
        try:
            observation, reward, ended, cut, info = conventions.five_values(result)
            rewards = self._each(reward).astype(np.float64)
            terminal, truncated = (self._each(flags).astype(bool) for flags in (ended, cut))
            info = info if isinstance(info, dict) else {**(info or {})}
        except (TypeError, ValueError, RuntimeError):
            raise RlriskError(
                f"{self.source}: step must return (observations, rewards, terminated, truncated, "
                f"info), with {self.count:,} numbers in each of the middle three, and a dict of "
                "arrays as info."
            ) from None
        return observation, rewards, terminal, truncated, info

    def step_all(self, actions: Any, playing: Bools) -> Stepped:
        signals = np.empty((self.count, self.signals))
        observation, signals[:, 0], terminal, truncated, info = self._step(actions)
        self.info, over = info, terminal | truncated
        self.current, self.current_masks = (
            self._observations(observation),
            self._masks(observation, info),
        )
        self.observations[:], renewed = self.current, None
        if self.mode == AutoresetMode.SAME_STEP:
            self.fresh = over.copy()
            if (last := over & playing).any():
                self._show_last(info, renewed := last)
        else:
            if self._resets_pay_0 and self._is_no_reset(signals[:, 0], over)[self.ended].any():
                raise RlriskError(
                    f"{self.source} says that it resets a copy in the step after its end, but that "
                    f"step paid a reward or ended an episode. Let it do neither. Or: {MODE_CURE}"
                )
            self.fresh, self.ended = self.ended, over
        for column, name in enumerate(self.costs if playing.any() else (), 1):
            signals[:, column] = self._cost(info, name, playing, renewed)
        return Stepped(signals, terminal, truncated)

    def _each(self, values: Any) -> Any:
        """One number for each copy. A single one is not spread over them."""
        return np.asarray(values).reshape(self.count)

    def _cost(self, info: Any, name: str, playing: Bools, renewed: Bools | None) -> Floats:
        """For a copy that this step has `renewed`, the step's own info may be set aside."""
        if renewed is None or "final_info" not in info:
            return self._entry(info, name, playing)
        costs = self._entry(info["final_info"], name, renewed)
        if (going_on := playing & ~renewed).any():
            costs[going_on] = self._entry(info, name, going_on)[going_on]
        return costs

    def _entry(self, info: Any, name: str, wanted: Bools) -> Floats:
        try:
            values, given = self._each(info[name]), info.get(f"_{name}")
            if given is not None and not self._each(given)[wanted].all():
                raise KeyError(name)
            costs: Floats = values.astype(np.float64)
        except (LookupError, TypeError, ValueError, RuntimeError):
            keys = listing(info) if isinstance(info, Mapping) else ""
            raise RlriskError(
                f"constraints.{name}: {self.source} gave no number for each copy in "
                f"info['{name}']; its keys are [{keys}]. Give that cost at every step."
            ) from None
        kind = values.dtype.name.rstrip("0123456789")
        if given is not None and (first := self._cost_types.setdefault(name, kind)) != kind:
            raise RlriskError(
                f"constraints.{name}: {self.source} gives info['{name}'] now as {first} and now "
                f"as {kind}. Gymnasium gives all copies the first one's type, which changes "
                "their values. Make it a float always, also in reset."
            )
        return costs

    def _observations(self, observation: Any) -> Floats:
        try:
            return self.spaces.flatten_all(observation, self.count)
        except (TypeError, ValueError, LookupError) as error:
            raise self._misfit("observations", error) from None

    def _show_last(self, info: Mapping[str, Any], last: Bools) -> None:
        """Gymnasium gives an observation for each copy that ended. Others give a whole batch."""
        if (final := info.get("final_obs")) is None:
            raise RlriskError(
                f"{self.source} says that it resets a copy in the step that ends its episode, but "
                f"gave no info['final_obs']. Give the last observations there. Or: {MODE_CURE}"
            )
        try:
            if isinstance(final, list) or getattr(final, "dtype", None) == np.dtype(object):
                for row in np.flatnonzero(last).tolist():
                    self.spaces.flatten(final[row], self.observations[row])
            else:
                self.observations[last] = self.spaces.flatten_all(final, self.count)[last]
        except (TypeError, ValueError, LookupError) as error:
            raise self._misfit("info['final_obs']", error) from None

    def _masks(self, observation: Any, info: Any) -> Bools:
        spaces = self.spaces
        if spaces.continuous:
            return self.current_masks
        masks, given = np.tile(spaces.existing, (self.count, 1)), np.ones(self.count, bool)
        if key := next((key for key in MASK_KEYS if key in (info or ())), None):
            part, found, given = f"info['{key}']", info[key], info.get(f"_{key}", given)
        elif spaces.mask_key:
            part, found = f"observation['{spaces.mask_key}']", observation[spaces.mask_key]
        elif self._mask_method:
            part, found = self._mask_method[0], self._mask_method[1]()
        else:
            return masks
        try:
            spaces.read_masks(found, masks, given, by_head=part.startswith("observation"))
        except (TypeError, ValueError, LookupError) as error:
            raise self._misfit(part, error) from None
        return masks

    def _misfit(self, part: str, error: Exception) -> RlriskError:
        return RlriskError(
            f"{self.source}: its {part} should have a row for each of its {self.count:,} copies "
            f"that fits its single spaces, but {error}. Mend one of them."
        )
