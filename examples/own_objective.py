"""An objective of your own, which own_objective.yaml names."""

from rlrisk import toolkit


class MeanVariance(toolkit.Objective):
    """Markowitz's trade-off: the mean less `aversion` times the variance."""

    def __init__(self, aversion: float = 0.1) -> None:
        super().__init__(lambda mean, variance: mean - aversion * variance)
