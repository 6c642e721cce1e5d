"""Settings of the algorithm that reads the model."""

from typing import Literal

from rlrisk.settings.fields import Count
from rlrisk.settings.sections import AlgorithmSection
from rlrisk.settings.traits import AlgorithmTraits, Traits


class ExactSettings(AlgorithmSection):
    maker = "rlrisk.runs.solving:Exact"
    name: Literal["exact"] = "exact"
    method: Literal[
        "auto", "policy-iteration", "value-iteration", "linear-program", "backward-induction"
    ] = "auto"
    starts: Count = 32
    max_iterations: Count = 100_000

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(
            name=self.name, estimator="exact", follows_changes=True, real_actions="allowed"
        )

    def conflict(self, traits: Traits) -> str | None:
        objective, criterion = traits.objective, traits.criterion
        if not traits.problem.has_model:
            return (
                f"algorithm 'exact' needs a table of transitions, and {traits.problem.name} has "
                "none. Use actor-critic, spsa, sf, spsa-newton or sf-newton."
            )
        if traits.own_objective:
            return "algorithm 'exact' takes no objective of your own. Use actor-critic or spsa."
        if traits.uses_network:
            return "algorithm 'exact' gives a table, not a network. Use policy linear."
        if traits.offset:
            return "algorithm 'exact' searches all policies. Remove policy.offset."
        if traits.accumulated and self.method != "auto":
            return "policy.accumulated has a method of its own. Remove algorithm.method."
        if objective != "mean":
            methods = ["auto", "linear-program"] if criterion == "average" else ["auto"]
        elif traits.has_constraints:
            methods = ["auto", "linear-program"]
        elif criterion == "finite-horizon":
            methods = ["auto", "backward-induction"]
        else:
            methods = ["auto", "policy-iteration", "value-iteration", "linear-program"]
        if self.method not in methods:
            limited = " with constraints" * traits.has_constraints
            return (
                f"algorithm.method '{self.method}' cannot solve '{objective}'{limited} under "
                f"'{criterion}'. Use {' or '.join(methods)}."
            )
        return None
