"""The kinds of each section by name. A kind's settings are imported when they are first used."""

import importlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

# `import rlrisk` loads this file, and need not wait for pydantic.
if TYPE_CHECKING:
    from rlrisk.settings.fields import Section


def _imported(reference: str) -> "type[Section]":
    module, _, name = reference.partition(":")
    return getattr(importlib.import_module(module), name)


class Kinds(Mapping[str, "type[Section]"]):
    """One section's settings classes. `own` is that of any name like module:Class."""

    def __init__(self, module: str, classes: Mapping[str, str], own: str | None = None) -> None:
        self._references = {name: f"{module}.{place}" for name, place in classes.items()}
        self._own = own and f"{module}.{own}"

    def register(self, references: Mapping[str, str]) -> None:
        """Add names, each with its settings class as module:Class."""
        if taken := [n for n, new in references.items() if self._references.get(n, new) != new]:
            raise ValueError(f"the name '{taken[0]}' is already registered. Choose another.")
        self._references |= references

    def is_own(self, name: Any) -> bool:
        """Whether the name stands for a user's class: module:Class, or the class itself."""
        return bool(self._own) and (":" in name if isinstance(name, str) else callable(name))

    def find(self, name: Any) -> Any:
        """The settings class for whatever a config gives as the name, or None."""
        return _imported(self._own) if self._own and self.is_own(name) else self.get(str(name))

    def __getitem__(self, name: str) -> "type[Section]":
        return _imported(self._references[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._references)

    def __len__(self) -> int:
        return len(self._references)


# The packages of domains and papers add their own.
KINDS = {
    "problem": Kinds(
        "rlrisk.settings",
        {
            "tabular": "problems:TabularSettings",
            "gymnasium": "environments:GymnasiumSettings",
            "compiled": "environments:CompiledSettings",
        },
        own="own:OwnProblem",
    ),
    "criterion": Kinds(
        "rlrisk.settings",
        {
            "average": "goals:AverageSettings",
            "discounted": "goals:DiscountedSettings",
            "episodic": "goals:EpisodicSettings",
            "finite-horizon": "goals:FiniteHorizonSettings",
        },
    ),
    "objective": Kinds(
        "rlrisk.settings",
        {
            "mean": "goals:MeanSettings",
            "variance-constrained": "goals:VarianceConstrainedSettings",
            "min-variance": "goals:MinVarianceSettings",
            "mean-std": "goals:MeanStdSettings",
            "sharpe": "goals:SharpeSettings",
            "cvar-constrained": "goals:CvarConstrainedSettings",
            "cvar": "goals:CvarSettings",
            "chance-constrained": "goals:ChanceConstrainedSettings",
            "entropic": "goals:EntropicSettings",
            "utility": "goals:UtilitySettings",
        },
        own="own:OwnObjective",
    ),
    "algorithm": Kinds(
        "rlrisk.settings",
        {
            "model-based": "model_based:ModelBasedSettings",
            "actor-critic": "algorithms:ActorCriticSettings",
            "ppo": "algorithms:PpoSettings",
            "sac": "algorithms:SacSettings",
            "spsa": "algorithms:PerturbationSettings",
            "sf": "algorithms:PerturbationSettings",
            "spsa-newton": "algorithms:NewtonSettings",
            "sf-newton": "algorithms:NewtonSettings",
            "exact": "exact:ExactSettings",
            "fixed": "fixed:FixedSettings",
        },
        own="own:OwnMethod",
    ),
    "policy": Kinds(
        "rlrisk.settings", {"linear": "policies:LinearSettings", "mlp": "policies:NetworkSettings"}
    ),
}


def file_keys(problem: Any) -> list[str]:
    """The keys that name a file, for the problem of this name."""
    return list(getattr(KINDS["problem"].find(problem), "files", ()))
