"""Settings of the policies, and of a network's critic."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from rlrisk.settings.fields import Count, NonNegative, Section
from rlrisk.settings.references import Reference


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
