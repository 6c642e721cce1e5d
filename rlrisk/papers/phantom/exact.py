"""The handlers on exact gradients (Sections 2 and 3). An iteration counts as one batch of steps."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rlrisk.papers.phantom.coordinates import project
from rlrisk.papers.phantom.handlers import handle
from rlrisk.papers.phantom.method import Phantom
from rlrisk.papers.phantom.settings import PhantomSettings
from rlrisk.problems.model import TabularModel
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.tabular.exact.moments import long_run_states

# What stands for a standard error in `margin`, as a share of a cost's standard deviation.
CONVERGED = 1e-4


class ExactPhantom(Phantom):
    def __init__(
        self,
        settings: PhantomSettings,
        sampler: CompiledSampler,
        steps: int,
        limits: Mapping[str, float],
        model: TabularModel,
    ) -> None:
        super().__init__(settings, sampler, steps, limits)
        phases = (*(earlier for _, earlier in model.earlier), model)
        self.models = [replace(each, start=model.start) for each in phases]
        uniform = torch.from_numpy(model.normalised(np.ones(model.pairs)))
        means, variances = self.moments(uniform)
        self.stds = np.maximum(variances.numpy() ** 0.5, 1e-9 * means.abs().numpy())
        self.scales = np.ones(len(means))
        if self.settings.normalise:
            np.divide(1.0, self.stds, out=self.scales, where=self.stds > 0)

    def moments(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the variances of the reward and of each limited cost."""
        model = self.models[self.phase]
        amounts = torch.from_numpy(
            np.stack([model.reward, *map(model.costs.__getitem__, self.limits)])
        )
        probs = table[model.outcome_pair] * torch.from_numpy(model.probability)
        frequencies = long_run_states(model, probs)[model.outcome_state] * probs
        means = amounts @ frequencies
        return means, (amounts - means[:, None]) ** 2 @ frequencies

    def advance(self, steps: int) -> list[float]:
        batch, rules, end = self.length, self.rules(1.0), self.taken + steps
        aims = self.levels - self.settings.margin * CONVERGED * self.stds[1:]
        while self.taken < end:
            means, variances = self.moments(self.coordinates())
            directions = torch.stack([self.coordinates.direction(mean) for mean in means], 1)
            violations = (means[1:].detach().numpy() - aims) * self.scales[1:]
            gradients = directions.numpy() * self.scales
            handle(
                rules, self.duals, self.taken // batch, violations, violations, gradients, self.psi
            )
            project(self.spherical, self.first_pair, self.psi, self.exploration)
            self.taken += batch
        return [means[0].item(), variances[0].item(), *means[1:].tolist()]
