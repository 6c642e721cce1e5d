"""Revenue management: in each period a request for one of four fares may come."""

import numpy as np

from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel

FARES = ((20, 0.10), (15, 0.12), (12, 0.14), (8, 0.16))


def seats(count=10, periods=30):
    """The action opens the dearest one to four fares."""
    rows = []
    for left in range(count, 0, -1):
        for action in range(len(FARES)):
            opened = FARES[: action + 1]
            rows += [(left, action, left - 1, prob, fare) for fare, prob in opened]
            rows.append((left, action, left, 1 - sum(prob for _, prob in opened), 0))
    table, names = np.array(rows), [str(left) for left in range(count + 1)]
    model = TabularModel.from_rows("seats", names, "1234", table[:, :3].astype(int), *table.T[3:])
    return model, Criterion("finite-horizon", horizon=periods)
