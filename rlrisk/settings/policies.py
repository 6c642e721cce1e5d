"""Settings of the policies, and of a network's critic."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from rlrisk.settings.fields import Count, NonNegative, Section
from rlrisk.settings.references import Reference
from rlrisk.settings.traits import Traits


class NetworkSettings(Section):
    name: Literal["mlp"] = "mlp"
    hidden: list[Annotated[Count, Field(le=4096)]] = Field([64, 64], max_length=16)
    activation: Literal["tanh", "relu"] = "tanh"
    module: Reference | None = None
    critic_module: Reference | None = None
    normalise: bool = True
    accumulated: bool = False

    # A network has none of the linear policy's settings.
    initial: ClassVar[float] = 0.0
    offset: ClassVar[float] = 0.0
    box: ClassVar[tuple[float, float]] = (-1e6, 1e6)

    def conflict(self, traits: Traits) -> str | None:
        return None


class LinearSettings(Section):
    """`initial` and `box` default to what suits the problem."""

    name: Literal["linear"] = "linear"
    initial: float | None = None
    box: tuple[float, float] | None = None
    offset: NonNegative = 0.0
    accumulated: bool = False

    @field_validator("box")
    @classmethod
    def _ordered(cls, box: tuple[float, float] | None) -> tuple[float, float] | None:
        if box is not None and box[0] > box[1]:
            raise ValueError("write it as [lowest, highest]")
        return box

    def conflict(self, traits: Traits) -> str | None:
        """Why the table cannot see the total so far. On an environment it is a network, and can."""
        if not self.accumulated or traits.problem.is_environment:
            return None
        if not traits.problem.has_model:
            return no_table_for_total(traits.problem.name)
        if traits.criterion == "average":
            return (
                "under criterion 'average' risk is that of single rewards, so the total so far "
                "is of no use. Remove policy.accumulated, or use another criterion."
            )
        if traits.algorithm.estimator not in ("exact", "model", "score"):
            return (
                f"algorithm '{traits.algorithm.name}' cannot make a table that sees the total so "
                "far. Use exact or model-based, or remove policy.accumulated."
            )
        if self.offset:
            return "a table that sees the total so far has no offset. Remove policy.offset."
        return None


def no_table_for_total(problem: str) -> str:
    return (
        "a linear policy sees the total so far only on a plain table of transitions, and "
        f"{problem} is none. Use policy mlp with accumulated, or remove policy.accumulated."
    )
