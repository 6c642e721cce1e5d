"""The hooks of the general kinds of problem: tables, Gymnasium and compiled simulators."""

import hashlib
from abc import abstractmethod
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from rlrisk.compiled.threads import threads_given
from rlrisk.config.schema import Config
from rlrisk.problems import compiled, environment, model_file
from rlrisk.problems.model import TabularModel
from rlrisk.problems.problem import Problem
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.structure import check_fits_criterion, check_start
from rlrisk.problems.tabular import tabular_problem
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.hooks import DomainHooks
from rlrisk.settings.environments import CompiledSettings, GymnasiumSettings
from rlrisk.settings.problems import ListedStatesSettings, TabularSettings

if TYPE_CHECKING:
    from rlrisk.runs.parts import Setup

Listed = TypeVar("Listed", bound=ListedStatesSettings)


class ModelDomain(DomainHooks[Listed]):
    """A domain that is a table of transitions, which is checked and then simulated."""

    @abstractmethod
    def model(self) -> TabularModel:
        """Build the table, with its default start."""

    def build(self, config: Config, spaces: Spaces | None) -> Problem:
        model = self.model()
        if self.settings.start is not None:
            model = model.starting_from(self.settings.start)
        check_start(model)
        check_fits_criterion(model, config.criterion.name)
        return tabular_problem(model)


class TabularDomain(ModelDomain[TabularSettings]):
    example_config = "machine"

    def model(self) -> TabularModel:
        return model_file.build(self.settings)

    def kept_file(self, key: str) -> bytes:
        return model_file.model_bytes(self.settings)

    def file_contents(self) -> dict[str, bytes | dict[str, bytes]]:
        if not self.settings.holds_arrays:
            return super().file_contents()
        arrays = sorted(model_file.model_arrays(self.settings).items())
        return {"path": {name: _digest(array) for name, array in arrays}}


def _digest(array: np.ndarray) -> bytes:
    """Hash an array. Numbers count by their values, whatever their type."""
    values = array.astype("<f8") if array.dtype.kind in "biuf" else array
    return hashlib.sha256(str(array.shape).encode() + values.tobytes()).digest()


class GymnasiumDomain(DomainHooks[GymnasiumSettings]):
    free_keys = ("copies", "pool")

    def build(self, config: Config, spaces: Spaces | None) -> Environment:
        costs, threads = tuple(config.constraints), threads_given()
        return environment.build_environment(self.settings, config.code, spaces, costs, threads)

    def is_slow(self, setup: "Setup") -> bool:
        return True


class CompiledDomain(DomainHooks[CompiledSettings]):
    def build(self, config: Config, spaces: Spaces | None) -> Environment:
        return compiled.build_environment(self.settings, config.code)
