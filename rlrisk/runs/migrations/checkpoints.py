"""Checkpoints of formats 1 to 3, in today's form."""

from typing import Any

from torch import nn

from rlrisk.algorithms.method import Method
from rlrisk.errors import warn
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.runs.migrations.settings import LEARNERS, Past
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.training.trainer import Trainer

LAST_EARLIER_FORMAT = 3


def upgraded(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Note the run's past, and drop a state of training that today's learners cannot use.

    The policy is left to `load_policy_state`, which needs the module.
    """
    version = checkpoint["format_version"]
    if version > LAST_EARLIER_FORMAT:
        return checkpoint
    content = {"first_format": version} | checkpoint
    # Format 1 kept no settings, and only its learners had a state of training.
    name = content.get("settings", {}).get("algorithm", {}).get("name", LEARNERS[0])
    pooled = name in LEARNERS and bool({"pool", "table"} & content.get("training", {}).keys())
    if name in LEARNERS and not pooled:
        content.pop("training", None)
    return content | {"past": Past(name if pooled else None)._asdict()}


def go_on(method: Method, checkpoint: dict[str, Any]) -> None:
    """Load the state of training, or go on from the policy alone where `upgraded` dropped that."""
    if "training" in checkpoint:
        method.load_state_dict(checkpoint["training"])
        return
    assert isinstance(method, Trainer)
    method.continue_at(checkpoint["steps"])
    warn(
        "this run began under an earlier plan of training. It goes on from its saved policy, "
        f"at step {checkpoint['steps']:,}, under the present plan."
    )


def steps_trained_for(checkpoint: dict[str, Any], configured: int | None) -> int | None:
    """Format 1 did not say, but a finished run has used most of its steps."""
    is_raised = checkpoint.get("finished") and 0 < 1.5 * checkpoint["steps"] < (configured or 0)
    return checkpoint["steps"] if is_raised else configured


def load_policy_state(policy: nn.Module, state: dict[str, Any]) -> None:
    """Load a saved policy of any format."""
    if isinstance(policy, RulePolicy):
        # A rule never used the parameters that it was stored with.
        own = policy.state_dict()
        policy.load_state_dict(own | {key: state[key] for key in own.keys() & state.keys()})
    elif isinstance(policy, NetworkPolicy) and "theta" in state:
        # The network's own entries are right only for its buffers and its frozen parameters.
        plain = {key: value for key, value in state.items() if key != "theta"}
        if policy.spaces.continuous:
            plain = {_without_means(key): value for key, value in plain.items()}
        policy.load_state_dict(plain)
        policy.set_theta(state["theta"].numpy())
    else:
        policy.load_state_dict(state)


def _without_means(key: str) -> str:
    if key == "network.log_spreads":
        return "log_stds"
    return key.replace("network.means.", "network.", 1)
