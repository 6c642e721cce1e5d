"""A table written into a built-in network whose one input is a discrete observation."""

import numpy as np
import torch
from torch import nn

from rlrisk.arrays import Floats
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.models.networks import Mlp

LEAST_PROB = 1e-13
# The hidden units carry the logits within this range, where tanh and relu can both be undone.
LOW, HIGH = 0.1, 0.5


def can_hold_table(policy: PackedNetworkPolicy) -> bool:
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

    def __init__(self, policy: PackedNetworkPolicy) -> None:
        assert can_hold_table(policy)
        self.policy = policy

    @property
    def theta_array(self) -> Floats:
        return self.policy.theta_array

    def set_table(self, probs: Floats) -> None:
        """Make the network take these probabilities, which have each state's actions in turn."""
        policy, actions = self.policy, self.policy.spaces.slots
        logits = np.log(np.maximum(probs.reshape(-1, actions).T, LEAST_PROB))
        first, *others = (weight[:actions] for weight in self._cleared_weights())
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

    def _cleared_weights(self) -> list[Floats]:
        """Each layer's weights as a view of θ, with nothing left in the actions' units."""
        shapes = [each.shape for each in self.policy.network.parameters()]
        parts = torch.from_numpy(self.theta_array).split([each.numel() for each in shapes])
        views = [part.view(shape).numpy() for part, shape in zip(parts, shapes, strict=True)]
        for view in views:
            view[: self.policy.spaces.slots] = 0
        return views[::2]
