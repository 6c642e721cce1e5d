"""Settings of the algorithm that reads the model."""

from typing import TYPE_CHECKING, Literal

from rlrisk.settings.fields import Count
from rlrisk.settings.sections import AlgorithmSection

if TYPE_CHECKING:
    from rlrisk.config.schema import Config


class ExactSettings(AlgorithmSection):
    maker = "rlrisk.runs.solving:Exact"
    name: Literal["exact"] = "exact"
    method: Literal[
        "auto", "policy-iteration", "value-iteration", "linear-program", "backward-induction"
    ] = "auto"
    starts: Count = 32
    max_iterations: Count = 100_000

    def conflict(self, config: "Config") -> str | None:
        objective, criterion = config.objective.name, config.criterion.name
        if not config.problem.has_model:
            return (
                f"algorithm 'exact' needs a table of transitions, and {config.problem.name} has "
                "none. Use actor-critic, spsa, sf, spsa-newton or sf-newton."
            )
        if objective == "cvar-constrained":
            return "algorithm 'exact' cannot limit a CVaR. Use actor-critic, ppo, spsa or sf."
        if config.uses_network:
            return "algorithm 'exact' gives a table, not a network. Use policy linear."
        if config.policy.offset:
            return "algorithm 'exact' searches all policies. Remove policy.offset."
        if objective != "mean":
            methods = ["auto", "linear-program"] if criterion == "average" else ["auto"]
        elif config.constraints:
            methods = ["auto", "linear-program"]
        elif criterion == "finite-horizon":
            methods = ["auto", "backward-induction"]
        else:
            methods = ["auto", "policy-iteration", "value-iteration", "linear-program"]
        if self.method not in methods:
            limited = " with constraints" * bool(config.constraints)
            return (
                f"algorithm.method '{self.method}' cannot solve '{objective}'{limited} under "
                f"'{criterion}'. Use {' or '.join(methods)}."
            )
        return None
