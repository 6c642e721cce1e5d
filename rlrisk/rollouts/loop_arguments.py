"""What every compiled loop over a simulator takes, and the arrays that it works in."""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.bundles import Matrix, RandomStream, bundle_type
from rlrisk.compiled.kernel import kernel
from rlrisk.problems.simulator import SIMULATOR


class Constants(NamedTuple):
    """The numbers of a simulator and its linear policy that no step changes."""

    reals: Floats
    ints: Ints
    offset: float
    stage_blocks: int
    """The blocks of θ for each stage, or 0 if all stages share them."""
    heads: int
    slots: int
    state_size: int
    signals: int


class Scratch(NamedTuple):
    """The simulator's and the policy's random streams, and what one step writes."""

    world: RandomStream
    chooser: RandomStream
    state: Floats
    action: Ints
    signal: Floats
    blocks: Ints
    values: Matrix
    odds: Floats


CONSTANTS, SCRATCH = bundle_type(Constants), bundle_type(Scratch)
LOOP = (*SIMULATOR[:4], CONSTANTS)
"""The types of `CompiledSampler.arguments`: the simulator's four kernels, then the constants."""


@kernel(allocates=True)
def new_scratch(
    constants: Constants, width: int, heads: int = 0, slots: int = 0, state_size: int = 0
) -> Scratch:
    """Allocate for features of this `width`. Give other sizes where the compiler knows them."""
    heads, slots = heads or constants.heads, slots or constants.slots
    return Scratch(
        np.zeros(1, np.uint64),
        np.zeros(1, np.uint64),
        np.zeros(state_size or constants.state_size),
        np.zeros(heads, np.int64),
        np.zeros(constants.signals),
        np.zeros(heads * slots, np.int64),
        np.zeros((heads * slots, width)),
        np.zeros(heads * slots),
    )
