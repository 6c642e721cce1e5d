import datetime
import warnings

import numpy as np
import pytest

from rlrisk import RlriskError, RlriskWarning
from rlrisk.domains.portfolio.price_file import read_history
from rlrisk.domains.portfolio.settings import PortfolioSettings

DATES = np.busday_offset("2019-12-02", np.arange(70)).tolist()
PRICES = (1200 * np.cumprod(1 + np.random.default_rng(0).normal(0, 0.01, (70, 2)), 0)).round(2)
RETURNS = PRICES[1:] / PRICES[:-1] - 1
ROWS = [(day, *row) for day, row in zip(DATES, PRICES.tolist(), strict=True)]


def lines(header="Date,A,B", row="{0},{1},{2}", rows=ROWS):
    return [header, *(row.format(*each) for each in rows)]


def returns_as(row, scale=1):
    rows = [(day, *each) for day, each in zip(DATES[1:], scale * RETURNS, strict=True)]
    return lines(row=row, rows=rows)


def edited(line, text):
    """Lines count from 1, as in the messages."""
    return [*lines()[: line - 1], text.format(*ROWS[line - 2]), *lines()[line:]]


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        (tmp_path / "p.csv").write_text("\n".join(content), encoding="utf-8")
        with warnings.catch_warnings(action=settings.pop("action", "error")):
            return read_history(PortfolioSettings(path=str(tmp_path / "p.csv"), **settings))

    return read


SPELLINGS = [
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y%m%d", "%Y/%m/%d", "%d-%b-%y", "%d%b%Y"),
    *('"%b %d, %Y"', "%a %d %B %Y", "%Y-%m-%d 00:00:00-05:00", "%Y-%m-%dT16:00:00Z"),
]
SAME = {
    **{each: lines(row=f"{{0:{each}}},{{1}},{{2}}") for each in SPELLINGS},
    "newest first": lines(rows=ROWS[::-1]),
    "shuffled and repeated": lines(rows=ROWS[1::2] + ROWS[::2] + ROWS[5:8]),
    "a holiday": [*lines(), "2019-12-07,#N/A,"],
    "titles": ["Prices as of,2020-03-06", "", *lines()],
    "unnamed dates": lines(",A,B"),
    "dates last": lines("A,B,Datum", "{1},{2},{0}"),
    "dollars": lines(row='{0},"${1:,.2f}","${2:,.2f}"'),
    "decimal commas": [line.replace(",", ";").replace(".", ",") for line in lines()],
    "long": lines("Symbol,date,Open,Adj Close", "A,{0},1,{1}\nB,{0},1,{2}"),
    "long, by asset": lines("date,asset,level", "{0},A,{1}\n{0},B,{2}"),
    "returns": returns_as("{0},{1},{2}"),
    "signed percentages": returns_as("{0},{1}%,{2}%", 100),
}


@pytest.mark.parametrize("form", SAME)
def test_other_forms_give_the_same_returns(read, form):
    dates, assets, returns = read(SAME[form])
    assert (dates.tolist(), assets) == (DATES[1:], ["A", "B"])
    np.testing.assert_allclose(returns, RETURNS, atol=1e-14)


def test_one_assets_quotes_are_not_taken_for_several_assets(read):
    history = read(lines("Date,Open,Close,Adj Close,Volume", "{0},{2},{2},{1},0"))
    np.testing.assert_allclose(history.returns, RETURNS[:, :1])


@pytest.mark.parametrize("names", ["stock,bond", "LOW,OPEN", "growth,value"])
def test_assets_may_have_the_names_of_other_layouts_columns(read, names):
    assert read(lines(f"Date,{names}")).assets == names.split(",")


def test_percentages_without_their_sign_must_be_declared(read):
    with pytest.raises(RlriskError, match=r"set problem\.values to percent"):
        read(returns_as("{0},{1},{2}", 100))
    for row in ("{0},{1},{2}", "{0},{1}%,{2}%"):
        np.testing.assert_allclose(read(returns_as(row, 100), values="percent").returns, RETURNS)


def test_a_day_that_could_be_a_month_must_be_declared(read):
    firsts = [datetime.date(2010 + n // 12, 1 + n % 12, 1) for n in range(70)]
    rows = [(day, *row[1:]) for day, row in zip(firsts, ROWS, strict=True)]
    content = lines(row="{0:%d/%m/%Y},{1},{2}", rows=rows)
    with pytest.raises(RlriskError, match=r"line 3: '01/02/2010' could be .*date_order to dmy or"):
        read(content)
    assert read(content, date_order="dmy").dates.tolist() == firsts[1:]
    for month in ("%Y-%m", "%Y%m", "%b %Y"):
        assert read(lines(row=f"{{0:{month}}},{{1}},{{2}}", rows=rows)).dates.tolist() == firsts[1:]


def test_a_missing_price_is_named_and_its_move_is_not_lost(read):
    with pytest.warns(RlriskWarning, match="line 10: B has no value on 2019-12-12"):
        returns = read(edited(10, "{0},{1},null"), action="always").returns
    assert np.isnan(returns[7, 1])
    assert returns[8, 1] == pytest.approx(PRICES[9, 1] / PRICES[7, 1] - 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited(2, "{0},{1},"), r"begin late.*B \(2019-12-03\)"),
        (edited(71, "{0},{1},300"), r"line 71: B on 2020-03-06 is 0\.2\d* times its last price"),
        (lines("Date,A,B,C"), "no values for C"),
        (lines(",Date,A,B", "7,{0},{1},{2}"), "a column with no name was left out"),
    ],
)
def test_doubtful_files_are_named(read, content, message):
    with pytest.raises(RlriskWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ([*lines(), "2019-12-03,1,2"], "line 72: A on 2019-12-03 has another value on line 3"),
        (edited(9, "2019-02-30,1,2"), "line 9: '2019-02-30' is not a date"),
        ([*lines(row="{0:%d/%m/%Y},{1},{2}"), "03/25/2020,1,2"], "line 72: .* in the order dmy"),
        (edited(9, "{0},0,{2}"), "line 9: A on 2019-12-11 is 0, and a price must be above 0"),
        (edited(9, "{0},{1},halted"), "line 9: B is 'halted'"),
        ([*returns_as("{0},{1},{2}"), "2021-01-04,0,-1.5"], "line 71: B .* a return of"),
        (lines(rows=[(d, *(1 + r)) for d, r in zip(DATES, RETURNS, strict=False)]), "not 1.01"),
        (lines()[1:], "no header row"),
        (lines()[:30], "29 dates, and at least 60"),
        (lines(row="43831,{1},{2}"), "no column of dates"),
        (lines("Date,A,A"), "two columns are 'A'"),
        (lines("Date,ticker,bid,ask", "{0},A,{1},{2}"), "which of bid, ask is the price"),
        (lines(row="{0},,"), "every value is missing"),
    ],
)
def test_bad_files_are_refused_with_the_place(read, content, message):
    with pytest.raises(RlriskError, match=rf"p\.csv.*{message}"):
        read(content)
