"""A user's own problem, named in a config as `module:Class`."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import gymnasium

from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError
from rlrisk.problems.compiled import CompiledSimulator, simulator_environment
from rlrisk.problems.conventions import Env, allow_six_values
from rlrisk.problems.environment import GymnasiumProblem
from rlrisk.problems.generators import globals_kept
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.hooks import DomainHooks, Result, Rows, Sections
from rlrisk.runs.parts import Setup
from rlrisk.runs.saved_policy import Policy
from rlrisk.settings.own import OwnProblem

COPIES = 32


class Domain(ABC):
    """A problem of your own, with its own settings, results and report sections.

    Subclass it in a module, and name it in a config: `problem: {name: "module:Class", size: 3}`.
    The constructor's parameters are the problem's settings, so it is made as `Class(size=3)`.
    They are checked when the config is loaded and are stored in the run directory. Only runs
    with the same settings can be compared. docs/toolkit.md has a whole example.
    """

    @abstractmethod
    def make(self) -> gymnasium.Env[Any, Any] | CompiledSimulator:
        """Make an `rlrisk.CompiledSimulator`, or a new Gymnasium environment at each call."""

    def results(self, policy: Policy) -> Mapping[str, Any]:
        """Compute extra entries for summary.json, results.json and results.csv.

        Args:
            policy: The trained policy, as `rlrisk.load_policy` gives it.

        Returns:
            Values that JSON can hold, under names that rlrisk's own entries do not have.
        """
        return {}

    def report(self, results: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
        """Make extra sections for the report.html that `rlrisk.evaluate` writes.

        Args:
            results: The entry of each compared run in results.json, with those of `results`.

        Returns:
            By title, a `matplotlib.figure.Figure`, or a table as rows of cells with the header
            first. Titles and cells are shown as text, and never as HTML.
        """
        return {}


class _PlainEnvironment(Domain):
    """An environment's class, standing as a domain with nothing extra."""

    def __init__(self, make_env: Callable[[], Env]) -> None:
        self.make_env = make_env

    def make(self) -> Env:
        return self.make_env()


class OwnDomain(DomainHooks[OwnProblem]):
    """Answers the hooks from a user's `Domain`, and checks what it gives."""

    @cached_property
    def domain(self) -> Domain:
        kind, arguments = self.settings.load(), self.settings.arguments
        parents = getattr(kind, "__mro__", ())
        if gymnasium.Env in parents:
            return _PlainEnvironment(partial(kind, **arguments))
        if Domain not in parents or kind.make is Domain.make:
            raise RlriskError(
                f"problem '{self.settings.name}' must be a gymnasium.Env, or an "
                "rlrisk.toolkit.Domain with a method `make`. Subclass one of them."
            )
        made: Domain = kind(**arguments)
        return made

    def build(self, config: Config, spaces: Spaces | None) -> Environment:
        name = self.settings.name
        with globals_kept():
            first = self.domain.make()
        if isinstance(first, CompiledSimulator):
            return simulator_environment(first, name)
        unused = [self._checked(first)]

        def make() -> Env:
            return unused.pop() if unused else self._checked(self.domain.make())

        costs = tuple(config.constraints)
        return GymnasiumProblem(name, lambda: make, costs, COPIES).environment(spaces)

    def _checked(self, made: object) -> Env:
        if not isinstance(made, gymnasium.Env):
            raise RlriskError(
                f"{self.settings.name}.make gave a {type(made).__name__}. "
                "Return a gymnasium.Env or an rlrisk.CompiledSimulator."
            )
        allow_six_values(made)
        return made

    def is_slow(self, setup: Setup) -> bool:
        # A compiled simulator's state can be saved, and an environment's cannot.
        return not setup.task.environment.state_size

    def results(self, setup: Setup, folder: Path | None) -> Result:
        entries = self.domain.results(Policy(setup, setup.config.seed))
        try:
            return json.loads(json.dumps({**entries}, allow_nan=False, default=_plain))
        except (TypeError, ValueError) as error:
            raise RlriskError(
                f"{self.settings.name}.results gave what JSON cannot hold: {error}. "
                "Return a dict of finite numbers, text, None, lists and dicts."
            ) from None

    def report_sections(self, results: Sequence[Result]) -> Sections:
        # Matplotlib is slow to import, and training never needs it.
        from matplotlib.figure import Figure

        sections = self.domain.report(results)
        if not isinstance(sections, Mapping):
            raise RlriskError(f"{self.settings.name}.report must return a dict, by title.")
        return {
            str(title): each if isinstance(each, Figure) else self._rows(title, each)
            for title, each in sections.items()
        }

    def _rows(self, title: str, table: Any) -> Rows:
        rows = table if isinstance(table, list | tuple) else None
        if not rows or not all(isinstance(row, list | tuple) for row in rows):
            raise RlriskError(
                f"{self.settings.name}.report: section '{title}' is neither a matplotlib Figure "
                "nor a table. Give a list of rows, each a list of cells, with the header first."
            )
        return [[str(cell) for cell in row] for row in rows]


def _plain(value: Any) -> Any:
    """Turn NumPy's and torch's numbers and arrays into Python's."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"a {type(value).__name__}")
    return value.tolist()
