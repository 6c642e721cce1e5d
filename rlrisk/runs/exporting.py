"""A trained policy as a torch.export program or in ONNX. docs/python.md gives its form."""

import importlib.util
import io
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.errors import RlriskError, suggestion
from rlrisk.models.distributions import ILLEGAL
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.problems.model import TabularModel
from rlrisk.problems.problem import Problem
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.files import replacing
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.runs.setup import Setup, open_run
from rlrisk.runs.tables import linear_log_probs

# A batch of 0 or 1 would be taken for a fixed size.
EXAMPLES = 2
# Torch 2.6 cannot export a slice along a dimension that has no bound.
MOST_ROWS = 2**40
PROBE = 1e-3
FORMATS = ("pt2", "onnx")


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

    def __init__(self, probs: Tensor, first_state: int = 0) -> None:
        super().__init__()
        self.first_state = first_state
        self.register_buffer("probs", probs.float())

    def forward(self, observation: Tensor) -> Tensor:
        numbers = observation.long()
        stage = numbers[:, 1] if len(self.probs) > 1 else 0
        return self.probs[stage, numbers[:, 0] - self.first_state]


class _WithTotal(nn.Module):
    """`TotalTable.row` by bisection, since ONNX has no sorted search."""

    spans: Tensor
    upper_ends: Tensor
    probs: Tensor

    def __init__(self, policy: TotalPolicy, model: TabularModel) -> None:
        super().__init__()
        table = policy.table.thinned()
        self.states, self.layers, self.sign = table.states, table.layers, model.sign
        self.halvings = int(np.diff(table.first_row).max() - 1).bit_length()
        upper_ends = np.r_[(table.totals[1:] + table.totals[:-1]) / 2, np.inf]
        upper_ends[table.first_row[1:] - 1] = np.inf
        # A last row of zeros serves the terminal states.
        probs = np.zeros((len(table.probs) + 1, len(model.actions)), np.float32)
        row, choice = table.probs.nonzero()
        pairs = model.first_pair[table.places()[1][row]] + choice
        probs[row, model.pair_action[pairs]] = table.probs[row, choice]
        spans = np.c_[table.first_row[:-1], table.first_row[1:] - 1]
        spans[np.diff(table.first_row) == 0] = len(table.probs)
        arrays = {"spans": spans, "upper_ends": np.r_[upper_ends, np.inf], "probs": probs}
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array))

    def forward(self, observation: Tensor) -> Tensor:
        state, stage = observation[:, 0].long(), observation[:, 1].long()
        spans = self.spans[stage.clamp(max=self.layers - 1) * self.states + state]
        low, high, total = spans[:, 0], spans[:, 1], self.sign * observation[:, 2].double()
        for _ in range(self.halvings):
            middle = (low + high) // 2
            above = self.upper_ends[middle] < total
            low, high = (middle + 1).where(above, low), high.where(above, middle)
        return self.probs[low]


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
    if isinstance(policy, TotalPolicy):
        assert problem.model
        return _WithTotal(policy, problem.model), [torch.zeros(EXAMPLES, 3)]
    if isinstance(policy, RulePolicy):
        if not policy.is_tabulated:
            raise RlriskError(
                "This rule is a Python function, which cannot be exported. Call it, or train a "
                "network that starts from it (start_from) and export that."
            )
        table = _Table(policy.table, first_state=policy.spaces.starts[0])
        return table, [torch.zeros(EXAMPLES, 1 + (stages > 1))]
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


def _onnx(program: torch.export.ExportedProgram, inputs: int) -> bytes:
    names = ["mean", "std"] if len(program.graph_signature.user_outputs) > 1 else ["output"]
    # The converter reports its own progress and deprecations, which no user can act on.
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            converted = torch.onnx.export(
                program,
                input_names=["observation", "mask"][:inputs],
                output_names=names,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        reason = str(error.__cause__ or error).strip().partition("\n")[0][:200]
        raise RlriskError(
            f"Torch cannot write this policy as ONNX: {reason}. Use format pt2."
        ) from None
    finally:
        logger.setLevel(level)
    assert converted
    return converted.model_proto.SerializeToString()


def export(
    run: str | os.PathLike[str], out: str | os.PathLike[str] | None = None, *, format: str = "pt2"
) -> Path:
    """Write a policy that runs without rlrisk, by default as policy.pt2 or policy.onnx in the run.

    `format` is "pt2" for `torch.export.load`, or "onnx" for onnxruntime and the like.
    """
    if format not in FORMATS:
        raise RlriskError(f"There is no format '{format}'. {suggestion(str(format), FORMATS)}")
    if format == "onnx" and not all(map(importlib.util.find_spec, ("onnx", "onnxscript"))):
        raise RlriskError(
            "Format onnx needs the packages onnx and onnxscript. In a clone, run: "
            'pip install -c constraints.txt ".[onnx]"'
        )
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
    path, buffer = Path(out or Path(run, f"policy.{format}")), io.BytesIO()
    if format == "onnx":
        buffer.write(_onnx(program, len(examples)))
    else:
        torch.export.save(program, buffer)
    with replacing(path, binary=True) as file:
        file.write(buffer.getbuffer())
    return path
