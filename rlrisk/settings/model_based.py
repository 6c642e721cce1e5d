"""Settings of the algorithm `model-based`. docs/config.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError

from rlrisk.settings.fields import Count, Whole
from rlrisk.settings.sections import AlgorithmSection
from rlrisk.settings.traits import DEFAULT_BOX, AlgorithmTraits, Traits


class ModelBasedSettings(AlgorithmSection):
    maker = "rlrisk.runs.model_based:model_based_method"
    prefers_network = True
    name: Literal["model-based"] = "model-based"
    trials: Annotated[Count, Field(le=100)] = 4
    scouts: Annotated[Whole, Field(le=100)] = 10
    check: Annotated[float, Field(ge=0, le=0.9)] = 0.6

    @classmethod
    def with_keys(cls, keys: dict[str, Any]) -> Self | None:
        """The settings for a section without a name, or None if its keys ask for a learner."""
        given = {key: value for key, value in keys.items() if key != "name" and value is not None}
        try:
            return cls.model_validate(given)
        except ValidationError:
            return None

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, estimator="model", takes_any_policy=True)

    def conflict(self, traits: Traits) -> str | None:
        problem, (low, high) = traits.problem, traits.box or DEFAULT_BOX
        if problem.changes:
            return refusal("needs a model that does not change", "Use actor-critic")
        if not (problem.may_list_states or (problem.has_model and problem.lists_states)):
            return refusal(f"needs a table, and {problem.name} is none", "Use ppo or actor-critic")
        if problem.is_environment and (traits.horizon or traits.accumulated):
            reason = "sees only the observation of an environment, not the stage or the total"
            return refusal(reason, "Use ppo")
        if problem.ordered_actions:
            return refusal("does not search a range of actions", "Use actor-critic or exact")
        if not (problem.is_environment or traits.uses_table):
            return refusal("makes a table here", "Remove `policy`, or use ppo")
        if traits.offset or low > DEFAULT_BOX[0] or high < DEFAULT_BOX[1]:
            cure = "Remove policy.offset and policy.box, or use actor-critic"
            return refusal("must be free to choose any probabilities", cure)
        return None


def refusal(reason: str, cure: str) -> str:
    return f"algorithm 'model-based' {reason}. {cure}."
