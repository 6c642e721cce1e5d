"""Which columns of a price file hold the assets' values. In doubt, the user is asked."""

import re
from collections import Counter, defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.domains.portfolio import quotes
from rlrisk.domains.portfolio.price_sheet import PriceSheet
from rlrisk.domains.portfolio.quotes import plain, preferred
from rlrisk.domains.portfolio.settings import PortfolioSettings
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.readers.cells import decimal_mark, to_numbers
from rlrisk.readers.dates import Dates, is_date, read_dates, unix_date
from rlrisk.text import normal_name

MISSING = {"", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "#n/a", "#na", "nan", "null", "none"}
CURRENCIES = "$€£¥₹₩₽₺ \u00a0"
ASSET_COLUMNS = ("ticker", "symbol", "permno", "isin")
# These could as well head one asset's prices, so they count only above text.
VAGUE_ASSET_COLUMNS = ("asset", "tic", "security", "stock", "name")
# With more than this share of negative values, they are returns.
NEGATIVE_SHARE = 0.05
SAMPLED_ROWS = 50
_INDEX_NAME = re.compile(r"unnamed\d+|index|level0|id|row|no|nr|x")


class Layout(NamedTuple):
    labels: str | None
    """The column that names each row's asset, in a file with a row for each date and asset."""
    columns: dict[str, str]
    """Each asset's column; with `labels`, the one column of values."""
    kept: dict[str, str] | None = None
    """With `labels`, the label of each asset that the user chose."""


def is_text(cells: list[str]) -> bool:
    lettered = (
        cell.strip()[:1].isalpha() and cell.strip().lower() not in MISSING for cell in cells
    )
    return 2 * sum(lettered) > len(cells)


class Columns:
    """The columns beside the dates."""

    def __init__(self, found: PriceSheet, dates: Dates, settings: PortfolioSettings) -> None:
        self.sheet, self.dates, self.settings = found.sheet, dates, settings
        self.others = [name for n, name in enumerate(self.sheet.header) if n != found.date_place]
        self.names = [name for name in self.others if name]
        self.before_dates = self.sheet.header[: found.date_place]
        self.ticker_fields = found.ticker_fields or _split_names(self.names)

    def layout(self) -> Layout:
        chosen = self.settings.asset_columns
        if labels := self._labels():
            return self._long(labels, chosen)
        if chosen and all(self._find(name, self.names) for name in chosen.values()):
            return Layout(None, self._chosen(chosen, {name: name for name in self.names}))
        if self.ticker_fields:
            columns = self._by_ticker()
            return Layout(None, self._chosen(chosen, columns) if chosen else columns)
        if chosen:
            return Layout(None, self._chosen(chosen, {name: name for name in self.names}))
        if self.settings.value_column:
            name = self._named("value_column", self.settings.value_column, self.names)
            return Layout(None, {name: name})
        return Layout(None, {name: name for name in self._wide()})

    def _ask(self, question: str) -> RlriskError:
        return self.sheet.fault(None, question)

    def _note(self, note: str) -> None:
        warn(str(self.sheet.fault(None, note)))

    @staticmethod
    def _find(wanted: str, names: list[str]) -> str | None:
        wanted = normal_name(wanted)
        alike = (name for name in names if name.casefold() == wanted.casefold())
        return wanted if wanted in names else next(alike, None)

    def _named(self, key: str, wanted: str, names: list[str]) -> str:
        if name := self._find(wanted, names):
            return name
        raise self._ask(f"problem.{key} has '{wanted}', which is not among {listing(names)}.")

    def _chosen(self, chosen: dict[str, str], offered: dict[str, str]) -> dict[str, str]:
        names = list(offered)
        return {asset: offered[self._named("columns", n, names)] for asset, n in chosen.items()}

    def _labels(self) -> str | None:
        if self.settings.asset_column:
            return self._named("asset_column", self.settings.asset_column, self.names)
        spelled = {plain(name): name for name in self.names}
        vague = [n for n in VAGUE_ASSET_COLUMNS if n in spelled and self._is_text(spelled[n])]
        if named := preferred(self.names, (*ASSET_COLUMNS, *vague)):
            return named
        if 2 * len(np.unique(self.dates)) > 1.5 * len(self.dates):
            return None
        # In any language, the assets' names are what tells apart the rows of one date.
        for name in filter(self._is_text, self.names):
            cells = self.sheet.column(name)
            if len(set(zip(self.dates.tolist(), cells, strict=True))) > 0.99 * len(cells):
                return name
        return None

    def _is_text(self, name: str) -> bool:
        return is_text(self._sample(name))

    def _sample(self, name: str) -> list[str]:
        return self.sheet.column(name)[:: max(len(self.dates) // SAMPLED_ROWS, 1)]

    def _long(self, labels: str, chosen: dict[str, str] | None) -> Layout:
        rest = [name for name in self.names if name != labels]
        wanted = self.settings.value_column
        if (
            chosen
            and len(chosen) == 1
            and not wanted
            and self._find(next(iter(chosen.values())), rest)
        ):
            wanted, chosen = *chosen.values(), None
        if wanted:
            value = self._named("value_column", wanted, rest)
        else:
            value = self._value_among(rest if len(rest) == 1 else self._of_values(rest))
        if chosen:
            assets = dict.fromkeys(map(normal_name, set(self.sheet.column(labels))))
            chosen = self._chosen(chosen, {asset: asset for asset in sorted(assets)})
        return Layout(labels, {value: value}, chosen)

    def _value_among(self, names: list[str]) -> str:
        prices, returns = quotes.PRICES, quotes.RETURNS
        wants_returns = self.settings.values in ("returns", "percent")
        value = preferred(names, returns + prices if wants_returns else prices + returns)
        if value or len(names) == 1:
            return value or names[0]
        raise self._ask(f"which of {listing(names)} is the price? Name it in problem.value_column.")

    def _by_ticker(self) -> dict[str, str]:
        """Each ticker's column, where a column is one field of one ticker."""
        columns: dict[str, dict[str, str]] = defaultdict(dict)
        for name, (ticker, field) in self.ticker_fields.items():
            columns[field][ticker] = name
        if wanted := self.settings.value_column:
            field = self._named("value_column", wanted, list(columns))
        else:
            # yfinance adds an empty Adj Close for each ticker that it failed to fetch.
            filled = [f for f, each in columns.items() if any(map(self._has_values, each.values()))]
            field = self._value_among(filled or list(columns))
        tickers = dict.fromkeys(ticker for ticker, _ in self.ticker_fields.values())
        lacking = [ticker for ticker in tickers if ticker not in columns[field]]
        lacking += [name for name in self.names if name not in self.ticker_fields]
        if lacking and not self.settings.columns:
            self._note(f"left out, with no {field}: {listing(lacking)}. See problem.columns.")
        return columns[field]

    def _has_values(self, name: str) -> bool:
        return any(cell.strip().lower() not in MISSING for cell in self.sheet.column(name))

    def _wide(self) -> list[str]:
        if "" in self.others:
            self._note("a column with no name was left out. Name it, if an asset.")
        if len(self.names) == 1:
            return self.names
        price, known = preferred(self.names), quotes.PRICE_NAMES | quotes.QUOTE_NAMES
        spelled = [plain(name) for name in self.names]
        # LOW and OPEN are also tickers, so it takes a price's name as well.
        by_name = price and (
            2 * sum(name in known for name in spelled) > len(spelled)
            or (re.search("close|price", plain(price)) and quotes.QUOTE_NAMES & {*spelled})
        )
        if price and by_name and self.settings.values in (None, "prices"):
            return [price]
        names = self._without_changes(self._of_values(self.names))
        if len(names) > 1 and (close := self._close_among(names)):
            return [close]
        if price and by_name and len(names) > 1:
            return [self._value_among(names)]
        if {"bid", "ask"} <= {*spelled} or {"high", "low"} <= {*spelled}:
            raise self._which_price(names)
        return names

    def _which_price(self, names: list[str]) -> RlriskError:
        return self._ask(
            f"{listing(names)} look like one asset's quotes. Which is its price? Name it in "
            "problem.columns, like columns: [Close]; or list there all that are assets."
        )

    @cached_property
    def _numbers(self) -> dict[str, Floats]:
        """Each column in the order of the dates, with NaN for whatever is no number."""
        columns = [[c.strip(CURRENCIES) for c in self.sheet.column(name)] for name in self.names]
        mark = decimal_mark(columns, self.sheet.delimiter == ",")
        order = np.argsort(self.dates, kind="stable")
        found = (to_numbers(cells, mark if mark == "," else ".")[order] for cells in columns)
        cleaned = (np.where(np.isfinite(values), values, np.nan) for values in found)
        return dict(zip(self.names, cleaned, strict=True))

    def _of_values(self, names: list[str]) -> list[str]:
        """Drop the columns that can be neither prices nor returns, with a warning."""
        reasons = {name: reason for name in names if (reason := self._no_asset(name))}
        if len(reasons) == len(names):
            raise self._ask("there is no column of prices or returns. Add one for each asset.")
        if reasons:
            left = listing(f"{name} ({reason})" for name, reason in reasons.items())
            self._note(f"left out: {left}. To choose the assets, list them in problem.columns.")
        return [name for name in names if name not in reasons]

    def _no_asset(self, name: str) -> str | None:
        values, sample = self._numbers[name], self._sample(name)
        if plain(name) in quotes.VOLUMES:
            return "no price"
        if is_text(sample) and not any(re.search(r"\d", cell) for cell in sample):
            return "text"
        filled = [cell for cell in sample if cell.strip()]
        if filled and all(map(is_date, filled)):
            self._check_dates_agree(name)
            return "dates"
        if not (values == np.round(values)).all():
            return None
        if all(map(unix_date, sample)) and np.ptp(values) and (np.diff(values) >= 0).all():
            return "times"
        days = np.sort(self.dates)
        months = days.astype("datetime64[M]")
        calendar = (months.astype(int) // 12 + 1970, months.astype(int) % 12 + 1)
        if any((values == part).all() for part in (*calendar, (days - months).astype(int) + 1)):
            return "part of the date"
        indexing = _INDEX_NAME.fullmatch(plain(name)) or name in self.before_dates
        distinct = len(np.unique(values)) == len(values)
        in_order = abs(np.sign(np.diff(values)).sum()) == len(values) - 1
        dense = np.ptp(values) < 1.5 * len(values)
        if distinct and ((dense and values.min() <= 1) or (indexing and (dense or in_order))):
            return "row numbers"
        return None

    def _check_dates_agree(self, name: str) -> None:
        """Refuse a second column of dates that differs from the first.

        Terminals export each asset beside its own dates, which need not be on the same rows.
        """
        if self.settings.date_column or self.settings.value_column:
            return
        cells = self.sheet.column(name)
        if not all(map(is_date, set(cells))) or (
            (read_dates(self.sheet, cells, self.settings.date_order) != self.dates).any()
        ):
            raise self._ask(
                f"{name} is a second column of dates, with other dates. If one holds for every "
                "asset, name it in problem.date_column; if not, put each date on one row."
            )

    def _without_changes(self, names: list[str]) -> list[str]:
        """Of a price and its own change, keep the one that `values` asks for."""
        numbers = self._numbers
        signed = [name for name in names if np.mean(numbers[name] < 0) > NEGATIVE_SHARE]
        levels = [name for name in names if name not in signed]
        pairs = [
            (change, price)
            for change in signed
            for price in levels[: quotes.MOST_QUOTE_COLUMNS]
            if quotes.is_change_of(numbers[change], numbers[price])
        ]
        if not pairs:
            return names
        changes, prices = map(dict.fromkeys, zip(*pairs, strict=True))
        if self.settings.values in ("returns", "percent"):
            if len(changes) > len(prices):
                raise self._ask(f"which of {listing(changes)} are returns? Set problem.columns.")
            self._note(f"only {listing(changes)} were read, since the rest are no returns.")
            return list(changes)
        self._note(f"left out, as the change of {listing(prices)}: {listing(changes)}.")
        return [name for name in names if name not in changes]

    def _close_among(self, names: list[str]) -> str | None:
        """The price, if the columns have the shape of one asset's quotes."""
        values = np.stack([self._numbers[name] for name in names], axis=1)
        if not (bar := quotes.find_bar(values)):
            return None
        rest = np.delete(values, [bar.low, bar.high, *bar.inside], axis=1)
        close = preferred(names)
        if not close and (place := quotes.close_of(bar, values)) is not None:
            close = names[place]
        if not close or quotes.find_bar(rest):
            raise self._which_price(names)
        self._note(
            f"{listing(names)} were read as one asset's quotes, with {close} as its price. "
            "To choose otherwise, set problem.columns."
        )
        return close


def _split_names(names: list[str]) -> dict[str, tuple[str, str]]:
    """The ticker and field of names like AAPL.Close, if some ticker has several fields."""
    pairs = {name: pair for name in names if (pair := quotes.ticker_and_field(name))}
    counts = Counter(ticker for ticker, _ in pairs.values())
    priced = [ticker for ticker, field in pairs.values() if plain(field) in quotes.PRICE_NAMES]
    several = any(counts[ticker] > 1 for ticker in priced)
    return pairs if several and 2 * len(pairs) > len(names) and not preferred(names) else {}
