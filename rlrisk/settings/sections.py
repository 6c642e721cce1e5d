"""What the whole config asks of a problem's and an algorithm's settings."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from rlrisk.settings.fields import Section
from rlrisk.settings.traits import AlgorithmTraits, Defaults, ProblemTraits, Traits


class NamedSection(Section):
    """Settings of one kind, chosen by `name`. rlrisk/config/defaults.py merges their defaults."""

    name: str

    def defaults(self, traits: Traits) -> Defaults:
        """The values that suit this run, for keys of any section. It changes nothing."""
        return {}

    def conflict(self, traits: Traits) -> str | None:
        """Why this does not go with the rest of the config, and what would."""
        return None


class ProblemSection(NamedSection):
    domain: ClassVar[str]
    """Its `DomainHooks`, as module:Class, so that they are imported only when used."""
    files: ClassVar[Mapping[str, str]] = {}
    """The keys that name a file, each with the name of its copy in a run directory."""
    default_algorithm: ClassVar[str] = "actor-critic"
    default_policy: ClassVar[str] = "linear"
    is_environment: ClassVar[bool] = False
    _stored_format: int | None = None

    @property
    def traits(self) -> ProblemTraits:
        return ProblemTraits(
            name=self.name,
            has_model=self.has_model,
            lists_states=self.tabular_policy,
            can_end=self.can_end,
            is_environment=self.is_environment,
            starts_anywhere=self.has_model,
        )

    def bind(self, traits: Traits) -> None:
        """Remember what the problem's own code needs to know of the run, such as the horizon."""

    def spelt_as_costs(self, constraints: dict[str, Any]) -> dict[str, Any]:
        """The constraints, with their names spelt as the problem spells its costs."""
        return constraints

    @property
    def stored_format(self) -> int | None:
        """The format in which a run first trained on these files, which it must still read so.

        None for a new run.
        """
        return self._stored_format

    def read_as_stored(self, stored_format: int | None) -> None:
        self._stored_format = stored_format

    @property
    def copy_names(self) -> dict[str, str]:
        """Those of `files` that are in use."""
        return {key: name for key, name in self.files.items() if getattr(self, key)}

    @property
    def has_model(self) -> bool:
        """Whether there is a table of transitions, for `exact` and for exact evaluation."""
        return True

    @property
    def tabular_policy(self) -> bool:
        """Whether the linear policy has one parameter for each state and action."""
        return self.has_model

    @property
    def can_end(self) -> bool:
        return False


class AlgorithmSection(NamedSection):
    maker: ClassVar[str]
    """The function that makes its `Method`, as module:name, imported only when used."""
    prefers_network: ClassVar[bool] = False
    """Whether it takes the problem's `default_policy`. Otherwise its default is linear."""
    needs_network: ClassVar[bool] = False
    """Whether its default policy is mlp on every problem."""
    most_default_steps: ClassVar[float] = math.inf
    """A method that learns from each step many times needs fewer than a problem would give it."""

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name)

    def preset(self) -> Defaults:
        """What a key that the user chose implies for others. It outranks the problem's defaults."""
        return {}

    def holds_cost_risk(self, traits: Traits) -> bool:
        """Whether it honours limits on a named cost's CVaR or chance. If not, they are refused."""
        return False

    def neutral_linear_only(self, traits: Traits) -> str | None:
        """The conflict of a method that knows no risk, no constraints and no networks."""
        cure = "Use actor-critic, ppo or spsa for that."
        if traits.objective != "mean":
            return f"algorithm '{self.name}' cannot learn '{traits.objective}'. {cure}"
        if traits.has_constraints:
            return f"algorithm '{self.name}' cannot hold constraints. {cure}"
        if traits.policy != "linear":
            return f"algorithm '{self.name}' cannot train policy '{traits.policy}'. {cure}"
        return None


def chosen(section: Section, key: str, default: Any) -> Any:
    """The value that a key will have if it is given this default."""
    return getattr(section, key) if key in section.model_fields_set else default


def under(prefix: str, **values: Any) -> Defaults:
    """Put the keys under a dotted prefix."""
    return {f"{prefix}.{key}": value for key, value in values.items()}
