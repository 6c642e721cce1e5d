"""Algorithm 1's estimator: gradients from simulations at perturbed θ, a black box otherwise."""

from typing import Any

import numpy as np
import torch

from rlrisk.config.algorithms import PerturbationSettings
from rlrisk.estimators.estimate import Estimate, Units
from rlrisk.estimators.evaluators import MonteCarloEvaluator, TemporalDifferenceEvaluator
from rlrisk.estimators.perturbations import SIDES, draw_perturbations
from rlrisk.objectives.objectives import OfFigures
from rlrisk.rollouts.sampler import Sampler
from rlrisk.rollouts.source import BATCH_BYTES, Source

TD_PERTURBATIONS = 4


class PerturbationEstimator:
    """Departures, each with a setting that restores the print: two-sided differences, many
    perturbations a batch, Monte Carlo evaluation and common random numbers.
    """

    def __init__(
        self, sampler: Source, settings: PerturbationSettings, units: Units, seed: int
    ) -> None:
        self.sampler, self.settings = sampler, settings
        self.sides, self.count = len(SIDES[settings.form]), settings.perturbations
        self.evaluate: MonteCarloEvaluator | TemporalDifferenceEvaluator
        if settings.evaluation == "td":
            assert isinstance(sampler, Sampler)
            self.count = self.count or TD_PERTURBATIONS
            simulations = self.sides * self.count
            self.evaluate = TemporalDifferenceEvaluator(sampler, settings, units, simulations)
        else:
            self.evaluate = MonteCarloEvaluator(sampler, settings, seed)
        self.iterations = self.drawn = 0
        self.baseline = [0.0, 0.0]
        # Only episodes that can end early make this less than 1.
        self.share_of_length = 1.0
        if settings.evaluation != "td" and sampler.criterion.name == "episodic":
            self.share_of_length = min(20 / self.evaluate.length, 1.0)
        self.fixed_batch = self.count is not None

    @property
    def _length(self) -> int:
        """m_n = C·n^ς (Remark 3)."""
        return round(self.evaluate.length * (self.iterations + 1) ** self.settings.length_growth)

    @property
    def smallest_batch(self) -> int:
        each = self.sides * self.evaluate.trajectories * self._length * self.share_of_length
        return max(round(each * (self.count or 1)), 1)

    def estimate(self, steps: int, seed: int, progress: float) -> Estimate:
        settings, theta = self.settings, self.sampler.policy.theta
        most = max(BATCH_BYTES // (8 * (self.sides + 3) * theta.numel()), 1)
        count = self.count or min(max(steps // self.smallest_batch, 1), most)
        random = np.random.default_rng(seed)
        drawn = draw_perturbations(
            *(
                settings.name,
                settings.form,
                settings.size * (1 + settings.widening * (1 - progress) ** 2),
                (count, theta.numel()),
                random,
            ),
            first_hadamard_row=self.drawn if settings.hadamard else None,
        )
        seeds = random.integers(2**63, size=(self.sides, count))
        if settings.common_random_numbers:
            seeds[1:] = seeds[0]
        thetas = self.sampler.policy.weights.ravel() + drawn.offsets
        found = self.evaluate(thetas, seeds, self._length, progress)

        self.share_of_length = found.steps / (
            seeds.size * self.evaluate.trajectories * self._length
        )
        baseline = self.baseline if self.iterations else found.figures
        self.baseline = found.figures
        self.iterations += 1
        self.drawn += count

        measured = found.each.copy()
        if settings.evaluation == "td" and self.sides > 1:
            # Equations 23 and 24 take ΔU − 2V·ΔV for the change in variance.
            shift = measured[0] - measured[0, 0]
            measured[1] += self.sampler.criterion.between_weight * shift**2
        elif self.sides == len(SIDES["two-sided"]):
            measured[1] = found.squares
        # The last batch's figures are the one-simulation form's constant; other forms cancel it.
        gradients = torch.from_numpy(drawn.gradient(np.moveaxis(measured, 0, -1) - baseline))

        def hessian(loss: OfFigures) -> torch.Tensor:
            means, variances, *extras = found.each
            losses = loss(means, np.maximum(variances, 0.0), *extras) - loss(*baseline)
            return torch.from_numpy(drawn.hessian(losses))

        def surrogate() -> torch.Tensor:
            return gradients @ theta.view(-1).double()

        return Estimate(found.figures, surrogate, found.steps, found.curves, hessian)

    def state_dict(self) -> dict[str, Any]:
        counters = [self.iterations, self.drawn, self.baseline, self.share_of_length]
        memory, recent = torch.from_numpy(self.evaluate.memory), self.evaluate.recent
        return {
            "counters": counters,
            "memory": memory,
            "tail": recent and torch.tensor(recent.draws),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.iterations, self.drawn, self.baseline, self.share_of_length = state["counters"]
        self.evaluate.memory[:] = state["memory"].numpy()
        if self.evaluate.recent:
            self.evaluate.recent.draws = state["tail"].numpy()
