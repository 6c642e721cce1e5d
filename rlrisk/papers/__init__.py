"""The methods of the other papers, each with its own settings."""

from rlrisk.settings.registry import KINDS

KINDS["algorithm"].register(
    {
        "phantom": "rlrisk.papers.phantom.settings:PhantomSettings",
        "regenerative": "rlrisk.papers.weighted_cost.settings:WeightedCostSettings",
        "every-update": "rlrisk.papers.weighted_cost.settings:WeightedCostSettings",
        "two-timescale": "rlrisk.papers.weighted_cost.settings:TwoTimescaleSettings",
        "aca": "rlrisk.papers.finite_horizon.settings:DeterministicSettings",
        "dpafa": "rlrisk.papers.finite_horizon.settings:DeterministicSettings",
        "p-aca": "rlrisk.papers.finite_horizon.settings:PolynomialSettings",
        "rpafa": "rlrisk.papers.finite_horizon.settings:RandomisedSettings",
        "samw": "rlrisk.papers.finite_horizon.settings:WeightsSettings",
        "q-learning": "rlrisk.papers.baselines.settings:QLearningSettings",
        "sarsa": "rlrisk.papers.baselines.settings:SarsaSettings",
        "q-p-learning": "rlrisk.papers.baselines.settings:QPLearningSettings",
        "tabular-actor-critic": "rlrisk.papers.baselines.settings:TabularActorCriticSettings",
        "evolutionary-pi": "rlrisk.papers.baselines.settings:EvolutionSettings",
        "relative-q": "rlrisk.papers.baselines.settings:RelativeQSettings",
        "r-smart": "rlrisk.papers.baselines.settings:RSmartSettings",
        "pla": "rlrisk.papers.baselines.settings:PursuitSettings",
    }
)
