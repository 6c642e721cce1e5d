"""What the whole config asks of a problem's and an algorithm's settings."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from rlrisk.settings.fields import Section

if TYPE_CHECKING:
    from rlrisk.config.schema import Config


class NamedSection(Section):
    """Settings of one kind, chosen by `name`. The problem is asked first, then the algorithm."""

    name: str

    def fill_defaults(self, config: "Config") -> None:
        """Set whatever depends on other sections, here or in `config`."""

    def conflict(self, config: "Config") -> str | None:
        """Why this does not go with the rest of the config, and what would."""
        return None


class ProblemSection(NamedSection):
    domain: ClassVar[str]
    """Its `Domain`, as module:Class, so that its code is imported and compiled only when used."""
    files: ClassVar[Mapping[str, str]] = {}
    """The keys that name a file, each with the name of its copy in a run directory."""
    _stored_format: int | None = None

    @property
    def stored_format(self) -> int | None:
        """The format in which a run first trained on these files, which it must still read so.

        None for a new run.
        """
        return self._stored_format

    def read_as_stored(self, stored_format: int | None) -> None:
        self._stored_format = stored_format

    def merged_file(self, key: str) -> bytes | None:
        """What a run keeps for this key, where that is not simply the file that it names."""
        return None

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
        """Whether the linear policy has one weight for each state and action."""
        return self.has_model

    @property
    def can_end(self) -> bool:
        return False


class AlgorithmSection(NamedSection):
    maker: ClassVar[str]
    """The function that makes its `Method`, as module:name, imported only when used."""

    def neutral_linear_only(self, config: "Config") -> str | None:
        """The conflict of a method that knows no risk, no constraints and no networks."""
        cure = "Use actor-critic, ppo or spsa for that."
        if config.objective.name != "mean":
            return f"algorithm '{self.name}' cannot learn '{config.objective.name}'. {cure}"
        if config.constraints:
            return f"algorithm '{self.name}' cannot hold constraints. {cure}"
        if config.policy.name != "linear":
            return f"algorithm '{self.name}' cannot train policy '{config.policy.name}'. {cure}"
        return None


def set_defaults(section: Section, **values: Any) -> None:
    """Change the defaults of the keys that the user left out."""
    for key in values.keys() - section.model_fields_set:
        setattr(section, key, values[key])
