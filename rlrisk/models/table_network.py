"""A table written into a built-in network whose one input is a discrete observation."""

import numpy as np
from torch import nn

from rlrisk.arrays import Floats
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.networks import Mlp

LEAST_PROB = 1e-13
# The hidden units carry the logits within this range, where tanh and relu can both be undone.
LOW, HIGH = 0.1, 0.5


def can_hold_table(policy: NetworkPolicy) -> bool:
    """Whether it sees only a listed state, and each layer has a unit for every action."""
    network, spaces = policy.network, policy.spaces
    if not (isinstance(network, Mlp) and spaces.listed) or policy.encoder.extras:
        return False
    return all(each.out_features >= spaces.slots for each in network if isinstance(each, nn.Linear))


class TableNetwork:
    """Sets a network to any table exactly, with no fitting.

    The first layer has a column for each state, which holds its logits. One unit an action
    passes them through each later layer. The other units keep their parameters, but are not heard.
    """

    def __init__(self, policy: NetworkPolicy) -> None:
        assert can_hold_table(policy)
        self.policy = policy

    @property
    def theta_array(self) -> Floats:
        return self.policy.theta_array

    def set_table(self, probs: Floats) -> None:
        """Make the network take these probabilities, which have each state's actions in turn."""
        policy, actions = self.policy, self.policy.spaces.slots
        logits = np.log(np.maximum(probs.reshape(-1, actions).T, LEAST_PROB))
        layers = [each.detach().cpu().numpy().copy() for each in policy.network.parameters()]
        for each in layers:
            each[:actions] = 0
        self._write(logits, *(weight[:actions] for weight in layers[::2]))
        policy.set_theta(np.concatenate([each.ravel() for each in layers]))

    def _write(self, logits: Floats, first: Floats, *others: Floats) -> None:
        """Fill the actions' units in each layer's weights."""
        policy, actions = self.policy, len(logits)
        if not others:
            first[:] = logits
            return
        scale = max(-logits.min(), 1.0) / (HIGH - LOW)
        tanh = any(isinstance(each, nn.Tanh) for each in policy.network.children())
        undo = np.arctanh if tanh else np.asarray
        gain, values = undo(HIGH) / HIGH, HIGH + logits / scale
        others[-1][:, :actions] = scale * np.eye(actions)
        for weight in others[:-1]:
            weight[:, :actions] = gain * np.eye(actions)
            values = undo(values) / gain
        first[:] = undo(values)
