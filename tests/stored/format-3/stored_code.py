"""The code that some stored runs name."""

from torch import nn


def down(observation):
    return 1


def push(observation):
    return [-0.2 * float(observation[2])]


def frozen(inputs, outputs):
    module = nn.Sequential(nn.Linear(inputs, 4), nn.Tanh(), nn.Linear(4, outputs))
    module[0].requires_grad_(False)
    return module
