"""All that shared code asks of a domain. Each kind of problem names its subclass as `domain`.

This file and a domain's own import little, since commands load them before torch.
"""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError
from rlrisk.runs.queries import holds_no_assets
from rlrisk.settings.sections import ProblemSection
from rlrisk.text import read_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rlrisk.models.networks import Maker
    from rlrisk.models.policy import LinearPolicy
    from rlrisk.models.task import Task
    from rlrisk.problems.problem import Problem
    from rlrisk.problems.spaces import Spaces
    from rlrisk.problems.vector_env import Environment
    from rlrisk.rollouts.compiled_sampler import CompiledSampler
    from rlrisk.runs.parts import Setup
    from rlrisk.runs.tables import Tables

Settings = TypeVar("Settings", bound=ProblemSection)
Result = dict[str, Any]
"""One run's entry in results.json, or its summary."""
Rows = list[list[str]]
"""A table's header, and then its rows."""
Sections = Mapping[str, "Rows | Figure"]


class Measure(NamedTuple):
    """How one of a problem's `measures` is shown."""

    title: str
    meaning: str
    style: str = "{:.3f}"


class DomainHooks(ABC, Generic[Settings]):
    """A domain's answers. Only `build` is required, and the defaults add nothing."""

    free_keys: ClassVar[tuple[str, ...]] = ()
    """The settings in which compared runs may differ, such as what a policy sees."""
    always_has_heads: ClassVar[bool] = False
    """Whether a saved policy's answers have one entry a head even where there is one head."""
    slow_step_cap: ClassVar[int] = 400_000
    """If it `is_slow`, an inconclusive evaluation may always go on to so many steps."""
    result_files: ClassVar[tuple[str, ...]] = ()
    """The names of the files that `results` writes."""
    measures: ClassVar[Mapping[str, Measure]] = {}
    """By result key. Each gets a column in the table of results, and a bar chart."""
    report_note: ClassVar[str] = ""
    """The small print under the tables of `report_sections`."""
    example_config: ClassVar[str | None] = None
    """The shipped config whose CSV file is the default `path` of its Gymnasium id."""
    example_horizon: ClassVar[int | None] = None
    """The default horizon of its Gymnasium id."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    # Building

    @abstractmethod
    def build(self, config: Config, spaces: "Spaces | None") -> "Problem | Environment":
        """Build the problem. `spaces` are those of a saved policy, and None before training."""

    def linear_sampler(
        self, config: Config, problem: "Problem", task: "Task", policy: "LinearPolicy"
    ) -> "CompiledSampler | None":
        """Make a `Problem`'s sampler for the linear policy. None leaves it to the algorithm."""
        return None

    def linear_network(self, config: Config) -> "tuple[Maker, dict[str, Any]] | None":
        """Give an `Environment`'s linear policy its module and options. None means one layer."""
        return None

    def tables(self, setup: "Setup") -> "Tables":
        """List the run's policy and solve its model, where its states can be listed."""
        from rlrisk.runs.tables import Tables

        return Tables(setup)

    # The files that a run keeps

    def kept_file(self, key: str) -> bytes:
        """Read what a run directory keeps for a setting that names a file."""
        return read_bytes(Path(getattr(self.settings, key)), "file")

    def file_contents(self) -> dict[str, bytes | dict[str, bytes]]:
        """Read what must be equal if two runs' files are to count as the same, by setting."""
        keys = self.settings.copy_names
        return {key: self.kept_file(key).replace(b"\r\n", b"\n") for key in keys}

    # Evaluation and use

    def is_slow(self, setup: "Setup") -> bool:
        """Whether steps cost so much that evaluation should take fewer than training did."""
        return False

    def amended_evidence(self, setup: "Setup", evidence: Any) -> Any:
        """Add to a `LimitEvidence` what the domain knows beyond its model or its rollouts."""
        return evidence

    def results(self, setup: "Setup", folder: Path | None) -> Result:
        """Compute extra entries for a trained policy, and write `result_files` in any `folder`."""
        return {}

    def reference_results(self, setup: "Setup", steps: int, seed: int) -> Result:
        """Measure a fixed rule once, for extra entries in every compared run's result."""
        return {}

    def weights(self, setup: "Setup", prices: Any) -> dict[str, dict[str, float]]:
        """Answer `Policy.weights`."""
        raise holds_no_assets(self.settings.name)

    # Showing results

    def reference_rows(self, result: Result) -> list[Result]:
        """Turn the `reference_results` in a result into further rows of the table of results."""
        return []

    def csv_entries(self, result: Result) -> Result:
        """Replace the nested entries that `results` added by columns for results.csv."""
        return result

    def terminal_tables(self, results: Sequence[Result]) -> dict[str, Rows]:
        """Make further tables, by title, to print after training and after evaluation."""
        return {}

    def report_sections(self, results: Sequence[Result]) -> Sections:
        """Make further sections of report.html, by title: tables and figures."""
        return {}


def hooks_of(settings: ProblemSection) -> DomainHooks[Any]:
    """Import the domain that a problem's settings name, and give it those settings."""
    return pkgutil.resolve_name(settings.domain)(settings)


def with_extras(result: Result, extras: Result) -> Result:
    """Add a domain's entries to a result. None may replace one of ours, such as the verdict."""
    if taken := sorted(extras.keys() & {*result, "name", "format_version"}):
        raise RlriskError(
            f"The problem's own results have an entry '{taken[0]}', which is one of rlrisk's. "
            "Rename it."
        )
    return result | extras
