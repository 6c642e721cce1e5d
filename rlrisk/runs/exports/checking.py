"""Whether an export answers as `load_policy` does."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.runs.exports.examples import Examples
from rlrisk.runs.saved_policy import Policy

# The most by which a probability may differ, or a real action as a share of its spread.
TOLERANCE = 0.01
# No normal draw lies this many deviations from its mean.
FARTHEST_DRAW = 8


def saved_answers(policy: Policy, examples: Examples, takes_masks: bool) -> dict[str, Floats]:
    """Ask the saved policy. Its answers are by the names of an export's outputs, a row a state."""
    actions, count = examples.layout.actions, len(examples.rows)
    answers = policy.probabilities_batch(
        examples.states,
        examples.stages,
        accumulated=examples.totals,
        mask=packed_masks(examples) if takes_masks and actions.kind == "choice" else None,
    )
    if actions.kind == "certain":
        return {"action": np.reshape([[*each] for each in answers], (count, -1))}
    if actions.kind == "real":
        return {n: np.reshape([each[n] for each in answers], (count, -1)) for n in ("mean", "std")}
    heads = [head for each in answers for head in (each if isinstance(each, list) else [each])]
    probs = np.zeros(examples.legal.shape)
    probs[examples.legal] = [prob for head in heads for prob in head.values()]
    return {"probabilities": probs}


def packed_masks(examples: Examples) -> Any:
    """The legal choices as an export takes them, with no column that only pads a head."""
    sizes = examples.layout.actions.high - examples.layout.actions.low + 1
    return examples.legal[:, (np.arange(sizes.max()) < sizes[:, None]).ravel()]


def differing(found: Mapping[str, Any], saved: Mapping[str, Floats], examples: Examples) -> int:
    """Count the states in which an export's outputs are not the saved policy's."""
    actions, count = examples.layout.actions, len(examples.rows)
    found = {name: np.reshape(np.asarray(each), (count, -1)) for name, each in found.items()}
    if "output" in found:
        found = {next(iter(saved)): found["output"]}
    if actions.kind == "choice":
        agree = [abs(found["probabilities"] - saved["probabilities"]) <= TOLERANCE]
        if "action" in found:
            by_head = saved["probabilities"].reshape(count, len(actions.low), -1)
            taken = (found["action"] - actions.low)[..., None] == np.arange(by_head.shape[-1])
            agree.append((taken & (by_head > 0)).any(-1))
    elif actions.kind == "certain":
        agree = [np.isclose(found["action"], saved["action"])]
    else:
        means, stds = saved["mean"], saved["std"]
        # A policy with no noise may still differ by a network's rounding.
        widths = actions.high - actions.low
        size = np.where(np.isfinite(widths), widths, abs(means) + 1)
        slack = TOLERANCE * (stds + TOLERANCE * size)
        agree = [abs(found[name] - saved[name]) <= slack for name in saved]
        if "action" in found:
            reach = FARTHEST_DRAW * stds + slack + (actions.dtype == "int64")
            low, high = (
                np.clip(each, actions.low, actions.high).astype(found["action"].dtype)
                for each in (means - reach, means + reach)
            )
            agree.append((low <= found["action"]) & (found["action"] <= high))
    return int((~np.hstack(agree).all(1)).sum())
