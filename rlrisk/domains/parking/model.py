"""Parking on the way to a destination (He, Fu and Marcus, Section IV).

The driver passes spaces N down to 1, each free at random. Space s costs s; driving past the last
costs the garage's fee. The threshold policy parks in a free space s with probability
1 / (1 + e^(s−θ)).

Departure: the garage is paid on leaving space 1, not in a state of its own a step later.
"""

from dataclasses import replace

import numpy as np

from rlrisk.domains.parking.settings import ParkingSettings
from rlrisk.problems.model import TabularModel
from rlrisk.problems.simulator import FIXED

PARK, DRIVE = 0, 1


def build(settings: ParkingSettings) -> TabularModel:
    """Build the model. State 2k is the free space N − k, and 2k + 1 the same space taken."""
    free, parked = settings.free_probability, 2 * settings.spaces
    names, rows = [], []
    for state in range(parked):
        space, taken = settings.spaces - state // 2, state % 2
        names.append(f"{space} taken" if taken else str(space))
        if not taken:
            rows.append((state, PARK, parked, 1.0, float(space)))
        if space == 1:
            rows.append((state, DRIVE, parked, 1.0, settings.garage_cost))
        else:
            rows.append((state, DRIVE, state - taken + 2, free, 0.0))
            rows.append((state, DRIVE, state - taken + 3, 1 - free, 0.0))
    table = np.array(rows)
    model = TabularModel.from_rows(
        source="parking",
        states=[*names, "parked"],
        actions=("park", "drive"),
        indices=table[:, :3].astype(np.int64),
        probability=table[:, 3],
        payoff=table[:, 4],
        sign=-1,
    ).starting_from({names[0]: free, names[1]: 1 - free})
    if settings.features == "table":
        return model
    # The logit of parking is θ, and that of driving on is the space's number.
    parks, spaces = model.pair_action == PARK, settings.spaces - model.pair_state // 2
    return replace(model, pair_features=(np.where(parks, 0, FIXED), np.where(parks, 1.0, spaces)))
