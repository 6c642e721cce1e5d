"""A policy that is a torch network."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.random import Stream
from rlrisk.models.distributions import (
    Categorical,
    Distribution,
    Gaussian,
    draw_choices,
    draw_reals,
)
from rlrisk.models.encoder import Encoder
from rlrisk.models.networks import Maker, Mlp, checked_network, mlp
from rlrisk.models.policy import NEVER
from rlrisk.models.seen import FIRST_COST, Observation, Seen, map_arrays
from rlrisk.models.task import Task
from rlrisk.models.trainable import NO_BOUNDS, TrainablePolicy
from rlrisk.problems.spaces import LARGEST, Spaces

FIRST_LOG_STD = -0.5
# A policy without noise has this log-deviation, or its logits multiplied by this.
LEAST_LOG_STD, SHARPENING = -20.0, 1000.0
# Training leaves a last layer far below this size. Noise that is given back has this log-deviation.
SHARPENED, RESTORED_LOG_STD = 25.0, -1.5

Acting = Callable[[Seen, Ints], tuple[Floats, Floats | None]]
"""From what some copies see, and the row of θ that each obeys, to what `NetworkPolicy.draw` takes
and the copies' next memory."""


class NetworkPolicy(TrainablePolicy):
    """A policy that is any torch network: a masked softmax over choices, or a diagonal Gaussian.

    The network's inputs are the observation's real parts, then the time and the reward so far if
    it sees them, then each discrete part as one-hot. Its outputs are logits, or the means of real
    actions with their bounds at ±1. It is kept as `network`, and its own parameters are trained.

    A subclass with modules of its own replaces `forward`, and sets `memory_size` if it remembers.

    Args:
        task: From `make_task`.
        network: A class or function that takes the numbers of inputs and outputs, and gives a
            module from [rows, inputs] to [rows, outputs]. By default two tanh layers of 64.
        normalise: Whether to standardise real inputs by their running moments.
        accumulated: Whether it sees the reward so far.
        clock: Whether it sees the time. By default it does where the best policy may need that.
        device: Where the network runs.
    """

    memory_size = 0
    """The columns of the memory that `forward` takes and gives. It is 0 at an episode's start."""
    legal: Tensor
    """Where states are listed, the mask last seen in each."""
    masked: Tensor
    """Whether any choice has been masked."""
    bounded: Tensor

    def __init__(
        self,
        task: Task,
        network: Maker = mlp,
        *,
        normalise: bool = True,
        accumulated: bool = False,
        clock: bool | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__()
        spaces = task.environment.spaces
        if clock is None:
            clock = task.criterion.policy_needs_clock(accumulated)
        self.spaces, self.device = spaces, torch.device(device)
        self.encoder = Encoder(spaces, normalise, clock, accumulated)
        outputs = spaces.heads * max(spaces.slots, 1)
        self.network = checked_network(network, self.encoder.width, outputs).to(device)
        if spaces.continuous:
            like: dict[str, Any] = {"dtype": torch.float32, "device": device}
            self.log_stds = nn.Parameter(torch.full((outputs,), FIRST_LOG_STD, **like))
            bounded = np.abs(spaces.action_scaling[2:]).max(0) < LARGEST
            self.register_buffer("bounded", torch.tensor(bounded, **like), persistent=False)
        states = spaces.levels[0] * spaces.listed
        self.register_buffer("legal", torch.ones(states, spaces.slots, dtype=torch.bool))
        self.register_buffer("masked", torch.tensor(False))

    def forward(
        self, observation: Observation, context: Tensor, memory: Tensor | None = None
    ) -> tuple[Distribution, Tensor | None]:
        """Give the distribution over actions in each row, and the memory for the next step.

        `observation` has its space's shape and dtype, and `context` starts with the clock and the
        reward so far. All are on the CPU. This policy has no memory of its own.
        """
        outputs = self.network(self.encoder(observation, context).to(self.device))
        return self.distribution_of(outputs), memory

    def distribution_of(self, outputs: Tensor) -> Distribution:
        """From a row a step of logits, or of the means of real actions."""
        spaces = self.spaces
        if spaces.continuous:
            return Gaussian(outputs, self.log_stds, self.bounded)
        return Categorical(outputs.reshape(-1, spaces.heads, spaces.slots))

    def distribution(self, choices: Seen) -> Distribution:
        distribution, _ = self(*choices.inputs())
        return distribution.masked(torch.from_numpy(choices.masks))

    def seen(self, rows: Floats, masks: Bools) -> Seen:
        """Undo `Seen.raw_rows`, for steps at which the policy remembers nothing."""
        size = self.memory_size
        return Seen(
            observation=self.spaces.unflatten(rows[:, :-FIRST_COST]),
            context=rows[:, -FIRST_COST:],
            memory=np.zeros((len(rows), size), np.float32) if size else None,
            masks=masks,
        )

    def probs(self, observations: Any, time: int = 0, accumulated: float = 0.0) -> Floats:
        """`behaviour` in some observations, each flattened to a row of plain numbers.

        For listed states the masks are those last seen, and elsewhere nothing is masked.
        """
        rows = np.reshape(observations, (-1, len(self.spaces.levels))).astype(np.float64)
        masks = np.tile(self.spaces.existing, (len(rows), 1))
        if self.spaces.listed:
            masks = self.legal.numpy()[rows[:, 0].astype(np.int64) - self.spaces.starts[0]]
        return self.behaviour(np.c_[rows, np.tile([time, accumulated], (len(rows), 1))], masks)

    @torch.no_grad()
    def behaviour(self, rows: Floats, masks: Bools) -> Floats:
        """Probabilities as [row, head, choice], or real actions' means and log-deviations.

        `rows` are as `Seen.raw_rows` gives them.
        """
        distribution = self.distribution(self.seen(rows, masks))
        if isinstance(distribution, Gaussian):
            return distribution.outputs.cpu().double().numpy()
        precise = Categorical(distribution.logits.cpu().double()).masked(torch.from_numpy(masks))
        return precise.log_probs.exp().permute(1, 2, 0).numpy()

    def acting(self, thetas: Floats) -> Acting:
        """Give the function that acts with these values of θ, one a row."""
        is_own = len(thetas) == 1 and np.array_equal(np.ravel(thetas), self.theta_array)
        table = self._by_name(torch.tensor(thetas, dtype=torch.float32).flatten(1))

        def of_one_copy(theta: dict[str, Tensor], *inputs: Any) -> tuple[Tensor, ...]:
            as_batch = tuple(map_arrays(lambda part: part[None], each) for each in inputs)
            distribution, memory = functional_call(self, theta, as_batch)
            return (distribution.outputs[0], *([] if memory is None else [memory[0]]))

        def act(seen: Seen, owners: Ints) -> tuple[Floats, Floats | None]:
            with torch.no_grad():
                if is_own:
                    distribution, memory = self(*seen.inputs())
                    outputs = distribution.outputs
                else:
                    theirs = {name: each[owners] for name, each in table.items()}
                    # vmap gives only tensors, so a memory of None is left out.
                    in_dims = (0, 0, 0, None if seen.memory is None else 0)
                    outputs, *others = vmap(of_one_copy, in_dims)(theirs, *seen.inputs())
                    memory = others[0] if others else None
            doubles = outputs.numpy(force=True).astype(np.float64, order="C")
            return doubles, None if memory is None else memory.numpy(force=True)

        return act

    def _by_name(self, thetas: Tensor) -> dict[str, Tensor]:
        """Cut rows of θ into the parameters' shapes."""
        named = {name: each for name, each in self.named_parameters() if each.requires_grad}
        parts = thetas.to(self.device).split([each.numel() for each in named.values()], 1)
        return {
            name: part.view(len(thetas), *parameter.shape)
            for (name, parameter), part in zip(named.items(), parts, strict=True)
        }

    def draw(self, outputs: Floats, masks: Bools, streams: Stream, copies: Ints) -> Any:
        """Draw each copy's action from its own random stream."""
        if self.spaces.continuous:
            return draw_reals(outputs, streams, copies)
        return draw_choices(outputs, masks, self.spaces.slots, streams, copies)

    @torch.no_grad()
    def remove_noise(self, bounds: tuple[float, float] = NO_BOUNDS) -> bool:
        """A user's module that makes choices keeps its noise, since its last layer is unknown."""
        if self.spaces.continuous:
            self.log_stds.fill_(max(LEAST_LOG_STD, bounds[0]))
        elif isinstance(self.network, Mlp):
            room = min(-bounds[0], bounds[1]) / (self.network.largest_last_weight() or 1.0)
            self.network.scale_outputs(min(max(room, 1.0), SHARPENING))
        return self.spaces.continuous or isinstance(self.network, Mlp)

    @torch.no_grad()
    def restore_noise(self) -> None:
        if self.spaces.continuous:
            self.log_stds[self.log_stds <= LEAST_LOG_STD] = RESTORED_LOG_STD
        elif isinstance(self.network, Mlp) and self.network.largest_last_weight() > SHARPENED:
            self.network.scale_outputs(1 / self.network.largest_last_weight())

    def set_table(self, probs: Floats) -> None:
        """Make a linear policy on listed states take these probabilities, [state, action]."""
        probs = probs.reshape(self.legal.shape).T
        logits = np.log(probs, out=np.full(probs.shape, NEVER), where=probs > 0)
        self.set_theta(np.r_[logits.ravel(), np.zeros(len(probs))])

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.spaces)

    def set_extra_state(self, state: Any) -> None:
        if Spaces(**state) != self.spaces:
            raise RuntimeError("the spaces differ from those that the policy was trained on")
