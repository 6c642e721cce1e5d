"""Settings of the problems that users bring as code."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, JsonValue

from rlrisk.config.fields import Count, Whole
from rlrisk.config.references import Reference
from rlrisk.config.sections import ProblemSection

if TYPE_CHECKING:
    from rlrisk.config.schema import Config


class OwnProblemSettings(ProblemSection):
    @property
    def has_model(self) -> bool:
        return False

    @property
    def can_end(self) -> bool:
        return True

    def conflict(self, config: "Config") -> str | None:
        if config.policy.offset or config.policy.initial:
            return f"policy.offset and policy.initial do not apply to {self.name}. Remove them."
        return None


class GymnasiumSettings(OwnProblemSettings):
    name: Literal["gymnasium"] = "gymnasium"
    kwargs: dict[str, JsonValue] = Field(default_factory=dict)
    id: str | None = None
    factory: Reference | None = None
    copies: Annotated[Count, Field(le=4096)] = 32
    workers: Annotated[Whole, Field(le=256)] = 0

    def fill_defaults(self, config: "Config") -> None:
        if config.steps is None:
            config.steps = 1_000_000 if config.is_neutral else 3_000_000

    def conflict(self, config: "Config") -> str | None:
        if (self.id is None) == (self.factory is None):
            return "problem 'gymnasium' needs one of `id` and `factory`, such as id: CartPole-v1."
        return super().conflict(config)


class CompiledSettings(OwnProblemSettings):
    name: Literal["compiled"] = "compiled"
    kwargs: dict[str, JsonValue] = Field(default_factory=dict)
    factory: Reference


PROBLEMS = (GymnasiumSettings, CompiledSettings)
