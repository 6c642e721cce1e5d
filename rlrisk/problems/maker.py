"""From a config's `id` or `factory` to an environment, in this process or in a worker."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import gymnasium

from rlrisk.compiled.processes import allowed_children
from rlrisk.errors import RlriskError
from rlrisk.problems import carried, conventions
from rlrisk.problems.conventions import Batched, Env
from rlrisk.settings.arguments import decoded, held_references
from rlrisk.settings.environments import GymnasiumSettings
from rlrisk.settings.modules import enter, imported
from rlrisk.settings.references import lend, resolve
from rlrisk.settings.sources import MAIN, sources_of

# The usual number of copies in a `VectorEnv`.
BATCHED_COPIES = 256


class Maker:
    """Makes one environment or one `VectorEnv` when called. It can be sent to another process."""

    def __init__(self, settings: GymnasiumSettings, folder: str | None) -> None:
        self.id, self.kwargs, self.folder = settings.id or "", settings.kwargs, folder
        self.source = source_of(settings)
        self.factory = settings.factory and resolve(settings.factory, "problem.factory", folder)
        lend([settings.factory or "", *held_references(self.kwargs)], self)
        encloses = "#" in (settings.factory or "") and getattr(self.factory, "__closure__", True)
        self.holds_objects = bool(encloses or list(held_references(self.kwargs)))
        self.arguments = decoded(self.kwargs, folder)
        module, _, name = self.id.rpartition(":")
        if module:
            imported(module, "problem.id", folder)
        named = [each for each in (self.id, settings.factory or "") if ":" in each]
        self.modules = sorted(
            {each.partition(":")[0] for each in named if "#" not in each} - {*MAIN}
        )
        self.digests = {name: each.digest for name, each in sources_of(self.modules).items()}
        specs = [
            spec
            for key, spec in gymnasium.registry.items()
            if name in (key, key.rpartition("-v")[0])
        ]
        self.lanes = {"num_envs": settings.copies or BATCHED_COPIES}
        self.is_batched = settings.vector or (
            _takes_count(self.factory)
            if self.factory
            else any(spec.entry_point is None for spec in specs)
        )

    def __getstate__(self) -> dict[str, Any]:
        """A worker imports what it can by name, and is sent a copy of the rest."""
        return {
            "folder": self.folder,
            "modules": self.modules,
            "attributes": carried.pickled(vars(self)),
            "ids": carried.registered_ids(),
            "values": carried.module_values(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        enter(state["folder"])
        for module in state["modules"]:
            imported(module, "problem", state["folder"])
        vars(self).update(cloudpickle.loads(state["attributes"]))
        for name, source in sources_of(self.modules).items():
            if self.digests.get(name, source.digest) != source.digest:
                raise RlriskError(
                    f"{source.path} was edited while the run went on, so a worker would step "
                    "another environment. Start the run again."
                )
        carried.register(state["ids"])
        carried.set_module_values(state["values"])

    def __call__(self) -> Env | Batched:
        try:
            with allowed_children():
                made = self._make()
        except (gymnasium.error.Error, ImportError, TypeError, ValueError, KeyError) as error:
            raise RlriskError(
                f"Cannot make the environment {self.source}: {error}. "
                "Check the problem's id and kwargs."
            ) from None
        if isinstance(made, gymnasium.vector.VectorEnv):
            return made
        if not isinstance(made, gymnasium.Env):
            raise RlriskError(
                f"{self.source} gave a {type(made).__name__}. It should give one gymnasium.Env, "
                "or a gymnasium.vector.VectorEnv."
            )
        conventions.allow_six_values(made)
        return made

    def _make(self) -> Any:
        if self.factory and self.is_batched:
            made = self.factory(**self.lanes | self.arguments)
            if not isinstance(made, gymnasium.Env):
                return made
            # Its `num_envs` means something else.
            made.close()
            self.is_batched = False
        if self.factory:
            return self.factory(**self.arguments)
        if self.is_batched:
            defaults: dict[str, Any] = {"vectorization_mode": "vector_entry_point", **self.lanes}
            return gymnasium.make_vec(self.id, **defaults | self.arguments)
        # The checker only warns, where the checks below stop the run and name the cause.
        options: dict[str, Any] = {"disable_env_checker": True} | self.arguments
        return gymnasium.make(self.id, **options)


def _takes_count(factory: Callable[..., Any]) -> bool:
    """Whether it has an argument `num_envs` that no `partial` has set."""
    with suppress(TypeError, ValueError):
        is_set = "num_envs" in getattr(factory, "keywords", ())
        return "num_envs" in inspect.signature(factory).parameters and not is_set
    return False


def source_of(settings: GymnasiumSettings) -> str:
    return str(settings.id or settings.factory).partition("#")[0]
