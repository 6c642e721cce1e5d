"""Each kind of policy as a torch module that needs nothing of rlrisk once it is traced."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.errors import RlriskError
from rlrisk.models.distributions import ILLEGAL
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.problems.model import TabularModel
from rlrisk.problems.problem import Problem
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.runs.exports.layout import Actions
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.runs.setup import Setup
from rlrisk.runs.tables import linear_log_probs

PROBE = 1e-3


class Network(nn.Module):
    """A network with its normaliser. Real actions' means and deviations come as doubles."""

    existing: Tensor
    packed: Tensor
    scaling: Tensor

    def __init__(self, policy: NetworkPolicy, setup: Setup) -> None:
        super().__init__()
        self.policy, self.encoder, self.spaces = policy, policy.encoder, policy.spaces
        self.clock, self.sign = setup.criterion.clock, setup.problem.sign
        self.register_buffer("existing", torch.from_numpy(self.spaces.existing))
        self.register_buffer("packed", self.existing.cumsum(0) - 1)
        self.choices = int(self.spaces.existing.sum())
        if self.spaces.continuous:
            self.register_buffer("scaling", torch.tensor(np.stack(self.spaces.action_scaling[:2])))

    def forward(self, observation: Tensor, mask: Tensor | None = None) -> Any:
        rows, width, spaces = observation.double(), len(self.spaces.levels), self.spaces
        context = rows[:, width:]
        if self.encoder.extras:
            context = torch.cat([self.clock(context[:, :1]), self.sign * context[:, 1:]], 1)
        outputs = self.policy(spaces.unflatten(rows[:, :width], cast=False), context)[0].outputs
        if spaces.continuous:
            (means, log_stds), (shift, scale) = outputs.double().chunk(2, 1), self.scaling
            return shift + scale * means, scale * log_stds.exp()
        legal = self.existing if mask is None else self.existing & self._padded(mask)
        logits = outputs.where(legal, ILLEGAL).unflatten(1, (-1, spaces.slots))
        # A mask that allows nothing leaves zeros, as a terminal state does.
        probs = logits.softmax(-1).flatten(1).where(legal, 0.0)
        return probs.unflatten(1, (-1, spaces.slots)) if spaces.action["shape"] else probs

    def _padded(self, mask: Tensor) -> Tensor:
        """Spread a column a choice over the heads' slots. A mask that is already so stays."""
        slots = len(self.spaces.existing)
        if slots == self.choices:
            return mask
        # A program cannot branch on a width. Any third width gets an index out of range.
        width = torch.ones_like(mask[0], dtype=torch.int64).sum()
        columns = torch.arange(slots).where(width == slots, width)
        return mask.index_select(1, self.packed.where(width == self.choices, columns))


class Table(nn.Module):
    """Answers by stage and state."""

    probs: Tensor

    def __init__(self, probs: Tensor, first_state: int = 0) -> None:
        super().__init__()
        self.first_state = first_state
        self.register_buffer("probs", probs.float())

    def forward(self, observation: Tensor) -> Tensor:
        numbers = observation.long()
        stage = numbers[:, 1] if len(self.probs) > 1 else 0
        return self.probs[stage, numbers[:, 0] - self.first_state]


class WithTotal(nn.Module):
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


class Affine(nn.Module):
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


class Distribution(nn.Module):
    """What `Policy.probabilities` gives. Real actions' figures take the input's precision."""

    def __init__(self, policy: nn.Module) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, observation: Tensor, mask: Tensor | None = None) -> Any:
        outputs = self.policy(observation) if mask is None else self.policy(observation, mask)
        if isinstance(outputs, tuple):
            return tuple(each.to(observation.dtype) for each in outputs)
        return outputs


class Acting(nn.Module):
    """What `Policy.act` gives, and the distribution that it was drawn from, by name."""

    low: Tensor
    high: Tensor

    def __init__(self, policy: nn.Module, actions: Actions) -> None:
        super().__init__()
        self.policy, self.actions = policy, actions
        self.register_buffer("low", torch.from_numpy(actions.low))
        self.register_buffer("high", torch.from_numpy(actions.high))

    def forward(self, observation: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        outputs = self.policy(observation) if mask is None else self.policy(observation, mask)
        if self.actions.kind == "certain":
            action, others = outputs, {}
        elif self.actions.kind == "real":
            means, stds = outputs
            action = (means + stds * torch.randn_like(means)).maximum(self.low).minimum(self.high)
            action = action.round() if self.actions.dtype == "int64" else action
            others = {"mean": means.to(observation.dtype), "std": stds.to(observation.dtype)}
        else:
            action, others = self.low + _drawn(outputs), {"probabilities": outputs}
        action = action.to(getattr(torch, self.actions.dtype)).reshape(-1, *self.actions.shape)
        return {"action": action, **others}


def _drawn(probs: Tensor) -> Tensor:
    """A place along the last axis, or −1 where no action has a probability."""
    running = probs.double().cumsum(-1)
    total = running[..., -1:]
    passed = (running / total <= torch.rand_like(total)).long().sum(-1)
    return passed.where(total[..., 0] > 0, -1)


def standalone(setup: Setup) -> Network | Table | WithTotal | Affine:
    """The module for a run's policy."""
    problem, policy = setup.problem, setup.policy
    if isinstance(policy, TotalPolicy):
        assert problem.model
        return WithTotal(policy, problem.model)
    if isinstance(policy, RulePolicy):
        if not policy.is_tabulated:
            raise RlriskError(
                "This rule is a Python function, which cannot be exported. Call it, or train a "
                "network that starts from it (start_from) and export that."
            )
        return Table(policy.table, first_state=policy.spaces.starts[0])
    if (entries := tables_of(setup).lookup()) is not None:
        return Table(torch.from_numpy(entries))
    if isinstance(policy, NetworkPolicy):
        return Network(policy, setup)

    assert isinstance(problem, Problem) and isinstance(setup.sampler, CompiledSampler)
    module, states = Affine(problem, policy), setup.sampler.start_states(64, seed=0)
    states += np.random.default_rng(0).integers(20, size=states.shape)
    last = setup.criterion.stages - 1
    true = [np.exp(linear_log_probs(problem, policy, state, last)) for state in states]
    if not np.allclose(module(torch.from_numpy(states)), true, rtol=0, atol=1e-5):
        raise RlriskError(
            "This linear policy cannot be exported, since its features, offset or stages exist "
            "only in compiled code. Train with policy mlp, or use rlrisk.load_policy."
        )
    return module
