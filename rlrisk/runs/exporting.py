"""A trained policy as a torch.export program. docs/python.md gives its inputs and outputs."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.errors import RlriskError
from rlrisk.models.distributions import ILLEGAL
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.problems.problem import Problem
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.files import replacing
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import Setup, open_run
from rlrisk.runs.tables import linear_log_probs

# A batch of 0 or 1 would be taken for a fixed size.
EXAMPLES = 2
# Torch 2.6 cannot export a slice along a dimension that has no bound.
MOST_ROWS = 2**40
PROBE = 1e-3


class _Network(nn.Module):
    existing: Tensor
    packed: Tensor
    scaling: Tensor

    def __init__(self, policy: NetworkPolicy, setup: Setup) -> None:
        super().__init__()
        policy.acting(policy.theta_array[None])
        self.encoder, self.network, self.spaces = policy.encoder, policy.network, policy.spaces
        self.clock, self.sign = setup.criterion.clock, setup.problem.sign
        self.register_buffer("existing", torch.from_numpy(self.spaces.existing))
        self.register_buffer("packed", self.existing.cumsum(0) - 1)
        self.choices = int(self.spaces.existing.sum())
        if self.spaces.continuous:
            self.register_buffer("scaling", torch.tensor(np.stack(self.spaces.action_scaling[:2])))

    def forward(self, observation: Tensor, mask: Tensor | None = None) -> Any:
        rows, width, spaces = observation.double(), len(self.spaces.levels), self.spaces
        if self.encoder.extras:
            past = rows[:, width:]
            rows = torch.cat([rows[:, :width], self.clock(past[:, :1]), self.sign * past[:, 1:]], 1)
        outputs = self.network(self.encoder(rows))
        if spaces.continuous:
            (means, log_stds), (shift, scale) = outputs.chunk(2, 1), self.scaling.float()
            return shift + scale * means, scale * log_stds.exp()
        legal = self.existing if mask is None else self.existing & self._padded(mask)
        logits = outputs.where(legal, ILLEGAL)
        return (
            logits.unflatten(1, (-1, spaces.slots)) if spaces.action["shape"] else logits
        ).softmax(-1)

    def _padded(self, mask: Tensor) -> Tensor:
        """Spread a column a choice over the heads' slots. A mask that is already so stays."""
        slots = len(self.spaces.existing)
        if slots == self.choices:
            return mask
        # A program cannot branch on a width. Any third width gets an index out of range.
        width = torch.ones_like(mask[0], dtype=torch.int64).sum()
        columns = torch.arange(slots).where(width == slots, width)
        return mask.index_select(1, self.packed.where(width == self.choices, columns))


class _Table(nn.Module):
    probs: Tensor

    def __init__(self, probs: Tensor) -> None:
        super().__init__()
        self.register_buffer("probs", probs.float())

    def forward(self, observation: Tensor) -> Tensor:
        numbers = observation.long()
        return self.probs[numbers[:, 1] if len(self.probs) > 1 else 0, numbers[:, 0]]


class _Affine(nn.Module):
    """A linear policy whose logits are affine in the state."""

    weights: Tensor

    def __init__(self, problem: Problem, policy: LinearPolicy) -> None:
        super().__init__()
        size = problem.simulator.state_size
        probes = np.r_[np.zeros((1, size)), PROBE * np.eye(size)]
        logits = np.stack([linear_log_probs(problem, policy, state, 0) for state in probes])
        gradients = (logits[1:] - logits[0]) / PROBE
        self.register_buffer("weights", torch.from_numpy(np.r_[logits[:1], gradients]).contiguous())

    def forward(self, observation: Tensor) -> Tensor:
        logits = self.weights[0] + torch.tensordot(observation.double(), self.weights[1:], 1)
        return logits.softmax(-1).float()


def _standalone(setup: Setup) -> tuple[nn.Module, list[Tensor]]:
    """The module, and example inputs."""
    problem, policy, stages = setup.problem, setup.policy, setup.criterion.stages
    if (entries := tables_of(setup).lookup()) is not None:
        return _Table(torch.from_numpy(entries)), [torch.zeros(EXAMPLES, 1 + (stages > 1))]
    if isinstance(policy, NetworkPolicy):
        width = max(policy.encoder.extras, default=len(policy.spaces.levels) - 1) + 1
        masks = [torch.ones(EXAMPLES, int(policy.spaces.existing.sum()), dtype=torch.bool)]
        return _Network(policy, setup), [torch.zeros(EXAMPLES, width), *masks[: int(policy.masked)]]

    assert isinstance(problem, Problem) and isinstance(setup.sampler, CompiledSampler)
    module, states = _Affine(problem, policy), setup.sampler.start_states(64, seed=0)
    states += np.random.default_rng(0).integers(20, size=states.shape)
    true = [np.exp(linear_log_probs(problem, policy, state, stages - 1)) for state in states]
    if not np.allclose(module(torch.from_numpy(states)), true, rtol=0, atol=1e-5):
        raise RlriskError(
            "This linear policy cannot be exported, since its features, offset or stages exist "
            "only in compiled code. Train with policy mlp, or use rlrisk.load_policy."
        )
    return module, [torch.zeros(EXAMPLES, states.shape[1])]


def export(run: str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> Path:
    """Write a program that `torch.export.load` runs without rlrisk, by default as policy.pt2."""
    module, examples = _standalone(open_run(RunDirectory(Path(run)))[0])
    # Torch cannot save empty tensors.
    for part in module.modules():
        for name in [name for name, each in part.named_buffers(recurse=False) if not each.numel()]:
            delattr(part, name)
    batch = {0: torch.export.Dim("batch", max=MOST_ROWS)}
    shapes = [batch] * len(examples)
    if len(examples) > 1 and isinstance(module, _Network) and not module.existing.all():
        shapes[1] = batch | {1: torch.export.Dim("choices", max=MOST_ROWS)}
    program = torch.export.export(module, tuple(examples), dynamic_shapes=shapes)
    path, buffer = Path(out or Path(run, "policy.pt2")), io.BytesIO()
    torch.export.save(program, buffer)
    with replacing(path, binary=True) as file:
        file.write(buffer.getbuffer())
    return path
