"""Settings of the problems that users bring as code."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from rlrisk.settings.arguments import Arguments
from rlrisk.settings.fields import Count, Whole
from rlrisk.settings.references import Factory
from rlrisk.settings.sections import ProblemSection
from rlrisk.settings.traits import Defaults, ProblemTraits, Traits


class OwnProblemSettings(ProblemSection):
    """A problem that is only stepped. It has no features, so it gets a network and `ppo`."""

    default_algorithm = "ppo"
    default_policy = "mlp"
    is_environment = True

    @property
    def has_model(self) -> bool:
        return False

    @property
    def can_end(self) -> bool:
        return True

    def conflict(self, traits: Traits) -> str | None:
        if traits.offset or traits.initial:
            return f"policy.offset and policy.initial do not apply to {self.name}. Remove them."
        return None


class GymnasiumSettings(OwnProblemSettings):
    domain = "rlrisk.runs.domains:GymnasiumDomain"
    name: Literal["gymnasium"] = "gymnasium"
    kwargs: Arguments = Field(default_factory=dict)
    id: str | None = None
    factory: Factory | None = None
    vector: bool = False
    copies: Annotated[Count, Field(le=4096)] | None = None
    workers: Annotated[Whole, Field(le=256)] | None = None
    pool: bool = True

    @property
    def traits(self) -> ProblemTraits:
        return replace(super().traits, has_workers=bool(self.workers), may_list_states=True)

    def defaults(self, traits: Traits) -> Defaults:
        return python_steps(traits)

    def conflict(self, traits: Traits) -> str | None:
        if (self.id is None) == (self.factory is None):
            return "problem 'gymnasium' needs one of `id` and `factory`, such as id: CartPole-v1."
        if self.vector and self.factory:
            return (
                "problem.vector is for an `id`. A factory may simply give a VectorEnv: remove it."
            )
        return super().conflict(traits)


class CompiledSettings(OwnProblemSettings):
    domain = "rlrisk.runs.domains:CompiledDomain"
    name: Literal["compiled"] = "compiled"
    kwargs: Arguments = Field(default_factory=dict)
    factory: Factory


def python_steps(traits: Traits) -> Defaults:
    """Give fewer steps to an environment written in Python, where each is dear."""
    return {"steps": 1_000_000 if traits.is_neutral else 3_000_000}
