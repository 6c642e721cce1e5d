"""A table's policy in a file of its own, which opens without torch, Numba or the model.

The file repeats what the checkpoint says. It holds digests of the files that it was made from,
and is ignored once any of them differs.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.models.total_table import TotalTable
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.state_names import StateNames
from rlrisk.runs.files import replacing
from rlrisk.runs.queries import Behaviour, holds_no_assets

LOOKUP, VERSION = ".lookup.npz", 1


def _digests(folder: Path, names: Iterable[str]) -> dict[str, str]:
    digests = {}
    for name in names:
        with (folder / name).open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def write_lookup(
    folder: Path, made_from: Iterable[str], facts: Mapping[str, Any], **arrays: Any
) -> None:
    """Write what `Lookup` takes, sealed with the files that it was `made_from`."""
    with replacing(folder / LOOKUP, binary=True) as file:
        header = {"version": VERSION, "files": _digests(folder, made_from), **facts}
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


class Lookup:
    """The `Answers` of a table. `probs` is by stage and pair, or else part of a `TotalTable`."""

    spaces: Spaces | None = None
    has_heads = False

    def __init__(self, folder: Path, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        self.criterion, self.sign = Criterion(**facts["criterion"]), facts["sign"]
        self._problem, self._actions = facts["problem"], facts["actions"]
        self._first_pair, self._pair_action = arrays["first_pair"], arrays["pair_action"]
        self._probs, states, counts = arrays["probs"], facts["states"], np.diff(self._first_pair)
        self._slots, self._with_total = np.arange(counts.max()), None
        source = str(folder.resolve() / facts["copy"]) if facts["copy"] else facts["source"]
        self._states = StateNames(source, states, counts == 0, set(facts["dead_ends"]))
        self.sees_accumulated = self.sees_stage = "totals" in arrays
        if self.sees_accumulated:
            rows = arrays["first_row"], arrays["totals"]
            self._with_total = TotalTable(*rows, self._probs, len(states))

    @classmethod
    def of_run(cls, folder: Path) -> Self | None:
        """Open the run's lookup, unless it has none that is whole and up to date."""
        try:
            if not (folder / LOOKUP).is_file():
                return None
            with (folder / LOOKUP).open("rb") as file, np.load(file) as arrays:
                facts = json.loads(arrays["header"].tobytes())
                sealed = facts["files"]
                if facts["version"] != VERSION or not all((folder / n).is_file() for n in sealed):
                    return None
                return cls(folder, facts, arrays) if _digests(folder, sealed) == sealed else None
        except Exception:  # A damaged archive raises many kinds. The checkpoint still has it all.
            return None

    def behaviour(self, states: Any, stages: Ints, totals: Floats, mask: Any) -> Behaviour:
        numbers = np.array([self._states.acting(str(state)) for state in states])
        firsts, ends = self._first_pair[numbers], self._first_pair[numbers + 1]
        names = [
            [self._actions[action] for action in self._pair_action[first:end].tolist()]
            for first, end in zip(firsts.tolist(), ends.tolist(), strict=True)
        ]
        if self._with_total:
            probs = self._probs[self._with_total.rows(stages, numbers, totals)]
        else:
            # The slots past a state's last action are never read.
            pairs = np.minimum(firsts[:, None] + self._slots, ends[:, None] - 1)
            probs = self._probs[stages[:, None], pairs]
        return Behaviour.of_named(probs[:, None], names)

    def weights(self, prices: Any) -> dict[str, dict[str, float]]:
        raise holds_no_assets(self._problem)
