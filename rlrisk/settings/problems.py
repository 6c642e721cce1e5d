"""Settings of the problems that list their states or are read from a table."""

import codecs
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self, TypeVar

from pydantic import Field, field_validator, model_validator
from pydantic.functional_validators import ModelWrapValidatorHandler

from rlrisk.errors import listing
from rlrisk.settings.fields import Label, NonNegative
from rlrisk.settings.frames import Frame, is_pandas, pandas_frame
from rlrisk.settings.sections import ProblemSection
from rlrisk.settings.traits import Traits
from rlrisk.text import cost_name, normal_name

Value = TypeVar("Value")
MODEL_COLUMNS = ("state", "action", "next_state", "probability", "reward", "cost")
GIVEN_FRAME = "the DataFrame"


def respelt(values: dict[str, Value], spelling: Callable[[str], str]) -> dict[str, Value]:
    renamed: dict[str, Value] = {}
    for name, value in values.items():
        if spelling(name) in renamed:
            raise ValueError(f"'{spelling(name)}' is given twice, in two spellings; keep one")
        renamed[spelling(name)] = value
    return renamed


def checked_columns(given: dict[str, str] | None, roles: Sequence[str]) -> dict[str, str] | None:
    """A table's headers by role, where a role is one of `roles` or names a cost to limit."""
    columns = respelt(given or {}, cost_name)
    for role in columns:
        if role not in roles and not role.startswith("constraint_"):
            known = f"{listing(roles)} or constraint_<name>"
            raise ValueError(f"'{role}' is not one of {known}; write it like {{state: from}}")
    if {"reward", "cost"} <= columns.keys():
        raise ValueError("give a reward or a cost; name a cost to limit constraint_<name>")
    # A cost may be limited as well as minimised.
    headers = [header for role, header in columns.items() if role in roles]
    if len(set(headers)) < len(headers):
        raise ValueError("one column is given twice; give each its own")
    return columns or None


class ListedStatesSettings(ProblemSection):
    """A problem whose states have names. `start` is one name, or names with probabilities."""

    start: dict[Label, NonNegative] | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _one_state(cls, start: Any) -> Any:
        return {start: 1.0} if isinstance(start, str | int | float) else start

    @field_validator("start")
    @classmethod
    def _sums_to_one(cls, start: dict[str, float] | None) -> dict[str, float] | None:
        if start is not None and abs(sum(start.values()) - 1) > 0.011:
            raise ValueError(f"the probabilities sum to {sum(start.values()):g}; make it 1")
        return start and respelt(start, normal_name)


class TableSettings(ProblemSection):
    """A problem read from a table by `read_table`. `path` may be given as a DataFrame or Series.

    `sheet` bears only on workbooks and `encoding` only on text, so both suit a run's CSV copy.
    """

    path: Label | None = None
    encoding: str | None = None
    sheet: Label | None = None
    _frame: Frame | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _take_frame(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        for key in ("path", "arrays") if isinstance(given, dict) else ():
            if key in cls.model_fields and is_pandas(given.get(key)):
                settings = validate(given | {key: None})
                settings._frame = pandas_frame(given[key], GIVEN_FRAME)
                if settings.path:
                    raise ValueError("give a path or a DataFrame, not both")
                return settings
        return validate(given)

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str | None) -> str | None:
        if encoding is None:
            return None
        try:
            # Python also has codecs that are not for text.
            b"\xff".decode(encoding, "replace")
        except (LookupError, ValueError):
            raise ValueError("name a code page, such as cp1250, cp1251, cp932 or gbk") from None
        return codecs.lookup(encoding).name

    @property
    def frame(self) -> Frame | None:
        """The DataFrame as it was when given, unless `path` has since been set to a file."""
        return None if self.path else self._frame

    @property
    def copy_names(self) -> dict[str, str]:
        return super().copy_names | ({"path": self.files["path"]} if self.frame else {})

    def conflict(self, traits: Traits) -> str | None:
        return None if self.path or self.frame else "'problem.path' is missing. Add it."


class TabularSettings(TableSettings, ListedStatesSettings):
    domain = "rlrisk.runs.domains:TabularDomain"
    name: Literal["tabular"] = "tabular"
    arrays: dict[str, Any] | None = Field(default=None, repr=False)
    columns: dict[str, Label] | None = None
    _episodic: bool = False

    files: ClassVar[Mapping[str, str]] = {"path": "model.csv"}

    @field_validator("columns")
    @classmethod
    def _known_columns(cls, given: dict[str, str] | None) -> dict[str, str] | None:
        return checked_columns(given, MODEL_COLUMNS)

    @property
    def can_end(self) -> bool:
        return True

    @property
    def holds_arrays(self) -> bool:
        return self.path.lower().endswith(".npz") if self.path else not self.frame

    @property
    def copy_names(self) -> dict[str, str]:
        return {"path": "model.npz"} if self.holds_arrays else super().copy_names

    @property
    def episodic(self) -> bool:
        return self._episodic

    def bind(self, traits: Traits) -> None:
        self._episodic = traits.criterion == "episodic"

    def spelt_as_costs(self, constraints: dict[str, Any]) -> dict[str, Any]:
        return respelt(constraints, cost_name)

    def conflict(self, traits: Traits) -> str | None:
        if self.arrays is None and (missing := super().conflict(traits)):
            return missing
        if self.arrays is not None and (self.path is not None or self.frame):
            return "there is both a problem.path and problem.arrays. Keep one."
        for key in ("encoding", "sheet", "columns") if self.holds_arrays else ():
            if getattr(self, key):
                return f"arrays have no {key}. Remove problem.{key}."
        return None
