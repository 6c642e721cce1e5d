"""Settings of the portfolio problem. docs/portfolio.md explains each key."""

import contextlib
import datetime
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_validator

from rlrisk.settings.fields import Label
from rlrisk.settings.problems import GIVEN_FRAME, TableSettings
from rlrisk.settings.sections import under
from rlrisk.settings.traits import Defaults, Traits


class PortfolioSettings(TableSettings):
    domain = "rlrisk.domains.portfolio.domain:PortfolioDomain"
    # Paired runs through the same dates cancel the market's noise, which drowns a score function.
    default_algorithm = "spsa"
    name: Literal["portfolio"] = "portfolio"
    values: Literal["prices", "returns", "percent"] | None = None
    columns: list[Label] | dict[Label, Label] | None = None
    date_column: Label | None = None
    asset_column: Label | None = None
    value_column: Label | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    split: float | datetime.date = 0.7
    cost: Annotated[float, Field(ge=0, le=0.1)] = 0.001
    cash_rate: Annotated[float, Field(ge=-0.5, lt=1)] = 0.0
    pace: Annotated[float, Field(gt=0, le=1)] = 0.05

    files: ClassVar[Mapping[str, str]] = {"path": "prices.csv"}

    @field_validator("split", mode="before")
    @classmethod
    def _share_or_date(cls, split: Any) -> float | datetime.date:
        with contextlib.suppress(TypeError, ValueError):
            if 0 < float(split) <= 1:
                return float(split)
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(str(split)).date()
        raise ValueError(
            "give the share of the dates to train on, like 0.7, or the later period's first "
            "date, like 2015-01-31"
        )

    @field_validator("columns", mode="before")
    @classmethod
    def _one_or_more(cls, columns: Any) -> Any:
        return [columns] if isinstance(columns, str | int) else columns

    @field_validator("columns")
    @classmethod
    def _each_once(cls, columns: list[str] | dict[str, str] | None) -> Any:
        names = columns.values() if isinstance(columns, dict) else columns
        if names is not None and not 0 < len({name.strip() for name in names}) == len(names):
            raise ValueError("name each asset's column once, like [AAPL, MSFT] or {Apple: Close}")
        return columns

    @property
    def asset_columns(self) -> dict[str, str] | None:
        """Each chosen asset's name, with the column or ticker that it has in the file."""
        columns = self.columns
        return {name: name for name in columns} if isinstance(columns, list) else columns

    @property
    def source(self) -> str:
        """The prices' name in messages."""
        return self.path or GIVEN_FRAME

    @property
    def has_model(self) -> bool:
        return False

    def defaults(self, traits: Traits) -> Defaults:
        algorithm, network = traits.algorithm, traits.uses_network
        # A narrow box keeps a policy from learning the training period's accidents.
        values = traits.linear_policy(box=(-8.0, 8.0), initial=0.0)
        if network:
            values |= under("policy", hidden=[16])
        if not (algorithm.has_timescales and algorithm.normalises):
            return values
        values["steps"] = 5_000_000 if network else 8_000_000
        # Risk is convex in the holdings, so there is one feasible region and no need to search.
        values |= under("algorithm", trials=0)
        if network:
            # Its first multiplier is far above the price of risk, and has few updates to fall.
            values |= under("algorithm.multiplier", rate=0.4)
        else:
            # Risk differs much between batches, and a stiff penalty would answer only the worst.
            values |= under("algorithm.multiplier", penalty=2.0)
        if algorithm.estimator == "score":
            # A trade pays off over many rows.
            values |= under("algorithm", trace=0.97)
        if not network:
            # A mean return is tiny beside its noise, so long steps would only wander.
            values |= under("algorithm.actor", rate=0.25)
        elif algorithm.estimator == "perturbation":
            values |= under("algorithm", size=0.1) | under("algorithm.actor", rate=0.08)
            if traits.criterion == "average":
                # Many short runs at once, since each call of a network has a fixed cost.
                values |= under("algorithm", perturbations=64, length=100)
        return values
