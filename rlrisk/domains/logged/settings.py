"""Settings of a problem that is known only from observed steps."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import field_validator

from rlrisk.settings.fields import Count, Label
from rlrisk.settings.problems import ListedStatesSettings, TableSettings, checked_columns, respelt
from rlrisk.settings.traits import Traits
from rlrisk.text import cost_name

LOG_COLUMNS = ("state", "action", "next_state", "reward", "cost", "episode")
MORE_COLUMNS = ("count", "terminated", "truncated", "time")


class LoggedSettings(TableSettings, ListedStatesSettings):
    domain = "rlrisk.domains.logged.domain:LoggedDomain"
    default_algorithm = "exact"
    files: ClassVar[Mapping[str, str]] = {"path": "log.csv"}

    name: Literal["logged"] = "logged"
    columns: dict[str, Label] | None = None
    terminal: list[Label] | None = None
    """The states in which the process ends. None leaves them to be read from the log."""
    ignore: list[Label] | None = None
    """Columns that are neither read nor tested, such as those that follow from the decision."""
    min_rows: Count = 10
    """The fewest rows of an action in a state for a policy to choose it there."""

    @field_validator("terminal", "ignore", mode="before")
    @classmethod
    def _one_name(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | int | float) else given

    @field_validator("columns")
    @classmethod
    def _known_columns(cls, given: dict[str, str] | None) -> dict[str, str] | None:
        return checked_columns(given, (*LOG_COLUMNS, *MORE_COLUMNS))

    @property
    def can_end(self) -> bool:
        return True

    def spelt_as_costs(self, constraints: dict[str, Any]) -> dict[str, Any]:
        return respelt(constraints, cost_name)

    def conflict(self, traits: Traits) -> str | None:
        if traits.limits_cost_risk:
            return (
                "a log can judge a named cost's mean, but not its CVaR or a chance. Give each of "
                "`constraints` one number, or use ppo on a simulator."
            )
        if traits.algorithm.name not in ("exact", "fixed"):
            return (
                f"algorithm '{traits.algorithm.name}' needs a simulator, and a log has none. Use "
                "exact to learn from the log, or fixed to judge a rule on it."
            )
        if traits.uses_network:
            return "a log gives a table, not a network. Use policy linear."
        if traits.accumulated:
            return "a log cannot judge a policy that sees the total. Remove policy.accumulated."
        return super().conflict(traits)
