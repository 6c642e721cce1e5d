"""Settings of the algorithm `model-based`. docs/config.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from rlrisk.settings.fields import Count
from rlrisk.settings.sections import AlgorithmSection
from rlrisk.settings.traits import AlgorithmTraits


class ModelBasedSettings(AlgorithmSection):
    maker = "rlrisk.runs.model_based:model_based_method"
    name: Literal["model-based"] = "model-based"
    trials: Annotated[Count, Field(le=100)] = 4
    scouts: Annotated[Count, Field(le=100)] = 10
    check: Annotated[float, Field(ge=0, le=0.9)] = 0.6

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, takes_any_policy=True)
