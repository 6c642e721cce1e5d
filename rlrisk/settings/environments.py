"""Settings of the problems that users bring as code."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from rlrisk.settings.arguments import Arguments, same_argument
from rlrisk.settings.fields import Count, Whole
from rlrisk.settings.references import Factory, same_object
from rlrisk.settings.sections import ProblemSection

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
    domain = "rlrisk.runs.domains:GymnasiumDomain"
    name: Literal["gymnasium"] = "gymnasium"
    kwargs: Arguments = Field(default_factory=dict)
    id: str | None = None
    factory: Factory | None = None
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
    domain = "rlrisk.runs.domains:CompiledDomain"
    name: Literal["compiled"] = "compiled"
    kwargs: Arguments = Field(default_factory=dict)
    factory: Factory


def renew_references(stored: "Config", given: "Config") -> None:
    """Where a stored run has the given functions and kwargs in an older form, update `stored`."""
    for section, key in (("problem", "factory"), ("policy", "module"), ("policy", "critic_module")):
        old, new = (getattr(getattr(each, section), key, None) for each in (stored, given))
        if old and new and same_object(old, new):
            setattr(getattr(stored, section), key, new)
    old, new = (getattr(each.problem, "kwargs", {}) for each in (stored, given))
    old.update({key: new[key] for key in old if key in new and same_argument(old[key], new[key])})


PROBLEMS = (GymnasiumSettings, CompiledSettings)
