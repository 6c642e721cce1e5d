"""What a learner may see of a problem: four compiled functions over plain arrays.

Every function takes the problem's constants first, as `reals` and `ints`.

    reset(reals, ints, state, stream)
    step(reals, ints, state, action, stream, signals) -> whether the new state is terminal
    action_features(reals, ints, state, blocks, values)
    state_features(reals, ints, state, values) -> block

`step` changes `state` in place and writes the reward to `signals[0]`; a cost is a negative
reward here. An action has one choice for each *head* (a junction, say), out of `slots` choices.

A feature vector is zero outside one *block* of weights, so it is stored as that block's number
and the values there. A table has one block of width 1 for each entry. Choice `slot` of `head`
has its block in `blocks[head * slots + slot]`, or -1 if illegal, and its values in that row of
`values`. Legal choices come first. A choice in block FIXED has no weight: its first value is its
logit.
"""

from dataclasses import dataclass
from typing import NamedTuple

from numba import types

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import BOOL, FLOATS, FLOATS_2D, INT, INTS, STREAM, VOID, Kernel

# Beyond every real block, also after a stage's first block is added.
FIXED = 2**40

RESET = VOID(FLOATS, INTS, FLOATS, STREAM)
STEP = BOOL(FLOATS, INTS, FLOATS, INTS, STREAM, FLOATS)
ACTION_FEATURES = VOID(FLOATS, INTS, FLOATS, INTS, FLOATS_2D)
STATE_FEATURES = INT(FLOATS, INTS, FLOATS, FLOATS)

# Typed function arguments let one cached loop serve every simulator.
SIMULATOR = (
    *(types.FunctionType(each) for each in (RESET, STEP, ACTION_FEATURES, STATE_FEATURES)),
    FLOATS,
    INTS,
)


class Regime(NamedTuple):
    """The constants that hold until a step of training."""

    until: int
    reals: Floats
    ints: Ints


@dataclass(frozen=True)
class Simulator:
    reset: Kernel
    step: Kernel
    action_features: Kernel
    state_features: Kernel
    reals: Floats
    ints: Ints
    state_size: int
    heads: int
    slots: int
    policy_shape: tuple[int, int]
    critic_shape: tuple[int, int]
    signals: tuple[str, ...] = ("reward",)
    can_end: bool = False
    hidden: int = 0
    """How many of the state's first entries are shown to a network as 0."""
    state_of_parameter: Ints | None = None
    """For a table, the state in which each weight's action is chosen."""
    earlier: tuple[Regime, ...] = ()
    """For a problem that changes in training. Evaluation uses the last form, `reals` and `ints`."""
