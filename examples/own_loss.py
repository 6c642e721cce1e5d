"""PPO with a loss of your own, and rlrisk's final check and verdict round it."""

from pathlib import Path

from torch import Tensor

import rlrisk
from rlrisk import toolkit

CONFIG = {
    "problem": {"name": "tabular", "path": Path(__file__).parents[1] / "configs" / "machine.csv"},
    "criterion": "average",
    "objective": {"name": "variance-constrained", "bound": 4},
    "policy": "mlp",
    "steps": 200_000,
}


class PenalisedPPO(toolkit.PPO):
    """Pay for moving away from the policy that acted, in place of clipping the ratio."""

    penalty = 1.0

    def surrogate(self, ratio: Tensor, advantage: Tensor) -> Tensor:
        # Over the steps of the policy that acted, this averages to the KL divergence from it.
        divergence = ratio - 1 - ratio.log()
        return (ratio * advantage - self.penalty * divergence).mean()


def train(out: str | Path | None = None) -> rlrisk.Run:
    return rlrisk.train(CONFIG | {"algorithm": {"name": "ppo", "learner": PenalisedPPO}}, out)


if __name__ == "__main__":
    summary = train().summary
    print(f"mean {summary['mean']:.3f}, variance {summary['variance']:.3f}: {summary['verdict']}")
