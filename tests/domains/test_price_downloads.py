"""Invented prices in the layouts of real downloads."""

import calendar
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import rlrisk
from rlrisk import RlriskError
from rlrisk.domains.portfolio.price_file import read_history, read_prices
from rlrisk.domains.portfolio.settings import PortfolioSettings

DAYS = 80
RANDOM = np.random.default_rng(1)
DATES = np.busday_offset("2023-01-02", np.arange(DAYS)).tolist()
PRICES = ([50, 80] * np.cumprod(1 + RANDOM.normal(0, 0.012, (DAYS, 2)), 0)).round(2)
RETURNS = PRICES[1:] / PRICES[:-1] - 1
OPENS = (np.r_[PRICES[:1], PRICES[:-1]] * (1 + RANDOM.normal(0, 0.002, (DAYS, 2)))).round(2)
HIGHS = (np.maximum(OPENS, PRICES) * (1 + RANDOM.uniform(0, 0.01, (DAYS, 2)))).round(2)
LOWS = (np.minimum(OPENS, PRICES) * (1 - RANDOM.uniform(0, 0.01, (DAYS, 2)))).round(2)
VOLUMES = RANDOM.lognormal(14, 0.3, (DAYS, 2)).astype(int)
CHANGES = np.r_[[[0, 0]], 100 * RETURNS].round(2)
QUOTES = {"c": PRICES, "o": OPENS, "h": HIGHS, "l": LOWS, "v": VOLUMES, "p": CHANGES}
PERCENT = RANDOM.normal(0.8, 4, (DAYS, 2)).round(2)
MONTHS = [f"{2005 + n // 12}{1 + n % 12:02}" for n in range(DAYS)]


def download(header, row):
    """In `row`, c, o, h, l, v and p are one asset's quotes and change, and capitals another's."""
    lines = []
    for n, day in enumerate(DATES):
        cells = {key: table[n, 0] for key, table in QUOTES.items()}
        cells |= {key.upper(): table[n, 1] for key, table in QUOTES.items()}
        lines.append(row.format(d=day, n=n + 1, t=calendar.timegm(day.timetuple()), **cells))
    return [*header.splitlines(), *lines]


def french(values=PERCENT, title="  Weighted by size"):
    rows = (f"{month}, {a:7.2f}, {b:7.2f}" for month, (a, b) in zip(MONTHS, values, strict=True))
    return ["", title, ",Alpha,Beta", *rows]


def with_commas(lines):
    return [line.replace(".", ",").replace("|", ".") for line in lines]


def read_noting(path, stored_format=None, **keys):
    settings = PortfolioSettings(path=path, **keys)
    settings.read_as_stored(stored_format)
    with warnings.catch_warnings(record=True, action="always") as caught:
        return read_history(settings), "\n".join(str(each.message) for each in caught)


@pytest.fixture
def read(tmp_path):
    def read(lines, **keys):
        (tmp_path / "p.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_noting(str(tmp_path / "p.csv"), **keys)

    return read


def assert_read(history, assets):
    assert (history.assets, history.dates.tolist()) == (assets, DATES[1:])
    np.testing.assert_allclose(history.returns, RETURNS[:, : len(assets)], atol=1e-14)


OHLCV = "{d},{o},{h},{l},{c},{v}"
WIDE = download("Date,A,B", "{d},{c},{C}")
UNKNOWN = "Dyddiad,Agor,Uchel,Isel,Cau,Cyfaint"
ONE_ASSET = {
    "Last": download("Date,Open,High,Low,Last,Volume", OHLCV),
    "Zamkniecie": download("Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen", OHLCV),
    "Cau": download(UNKNOWN, OHLCV),
    "Záró": download("Nap,Záró,Nyitó,Max,Min", "{d},{c},{o},{h},{l}"),
    "Price": download("Date,Price,Change %", "{d},{c},{p}%"),
    "Kurs": download("Datum,Kurs,Veränderung", "{d},{c},{p}"),
    "Último": with_commas(
        download(
            '"Data","Último","Abertura","Máxima","Mínima","Vol|","Var%"',
            '"{d:%d|%m|%Y}","{c}","{o}","{h}","{l}","1.5M","{p}%"',
        )
    ),
    "终值": download(
        "日期,终值,开盘,高,低,交易量,涨跌幅", "{d:%Y年%m月%d日},{c},{o},{h},{l},,{p}%"
    ),
    "Close/Last": download(
        "Date,Close/Last,Volume,Open,High,Low", "{d:%m/%d/%Y},${c},{v},${o},${h},${l}"
    ),
    "4. close": download("date,1. open,2. high,3. low,4. close,5. volume", OHLCV),
    "price": download("snapped_at,price,market_cap,total_volume", "{d} 00:00:00 UTC,{c},{C},{v}"),
    "Adj Close": download("Date,Close,Adj Close", "{d},{o},{c}"),
    "AAA": download(
        "Price,Close,High,Low,Open,Volume\nTicker,AAA,AAA,AAA,AAA,AAA\nDate,,,,,",
        "{d},{c},{h},{l},{o},{v}",
    ),
    "BTC": download(
        "https://example.com\nunix,date,symbol,open,close,Volume BTC", "{t}000,{d},BTC,{o},{c},{v}"
    ),
    "close": download("", "{t}000,{o},{h},{l},{c},{v},{t}999,1,2,3,4,0"),
}
TWO_ASSETS = {
    **{
        f"Unix time {unit}": download("time,A,B", f"{{t}}{unit},{{c}},{{C}}")
        for unit in ("", ".0", "000", "000000", "000000000")
    },
    "row numbers": download("X,Date,A,B", "{n},{d},{c},{C}"),
    "row numbers, last": download("Date,A,B,Zeile", "{d},{c},{C},{n}"),
    "row numbers with gaps": download("Unnamed: 0,Date,A,B", "{n}0,{d},{c},{C}"),
    "the date again": download("Date,Year,Month,stamp,A,B", "{d},{d:%Y},{d:%m},{t},{c},{C}"),
    "each with its dates": download("Date,A,Date.1,B", "{d},{c},{d:%Y%m%d},{C}"),
    "text": download("Date,Day,A,B", "{d},{d:%A},{c},{C}"),
    "changes": download("Date,A,A %,B,B %", "{d},{c},{p},{C},{P}"),
    "a volume": download("Date,A,B,Volume", "{d},{c},{C},{v}"),
    "units": download("Date,A,B\n,USD,EUR", "{d},{c},{C}"),
    "a period above": download("From,2023-01-02\nTo,2023-04-21\nA,Date,B", "{c},{d},{C}"),
    "a footer": [*WIDE, "", "Source: nobody, 2023"],
    "two parts": [*WIDE[:40], "", WIDE[0], *WIDE[40:]],
    "yfinance": download(
        "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,", "{d},{c},{C},{o},{O}"
    ),
    "yfinance by ticker": download(
        "Ticker,A,A,B,B\nPrice,Close,Adj Close,Close,Adj Close\nDate,,,,", "{d},{o},{c},{O},{C}"
    ),
    "merged cells": download(",Open,,Close,\n,A,B,A,B", "{d},{o},{O},{c},{C}"),
    "a terminal": download(",A,B\nDates,PX_LAST,PX_LAST", "{d},{c},{C}"),
    "quantmod": download("Index,A.Open,A.Adjusted,B.Open,B.Adjusted", "{d},{o},{c},{O},{C}"),
    "flattened": download("Date,Adj Close_A,Adj Close_B,Low_A,Low_B", "{d},{c},{C},{l},{L}"),
    "long, in Polish": download("Data,Walor,Kurs", "{d},A,{c}\n{d},B,{C}"),
    "long, with an index": download(",date,ticker,close", "{n},{d},A,{c}\n{n}00,{d},B,{C}"),
}


@pytest.mark.parametrize("asset", ONE_ASSET)
def test_quotes_are_one_asset(read, asset):
    assert_read(read(ONE_ASSET[asset])[0], [asset])


@pytest.mark.parametrize("form", TWO_ASSETS)
def test_only_the_assets_are_read(read, form):
    assert_read(read(TWO_ASSETS[form])[0], ["A", "B"])


def test_what_is_inferred_or_left_out_is_noted(read):
    assert "one asset's quotes, with Cau as its price" in read(ONE_ASSET["Cau"])[1]
    assert "X (row numbers)" in read(TWO_ASSETS["row numbers"])[1]
    assert "line 83: the text from 'Source" in read(TWO_ASSETS["a footer"])[1]
    assert not read(WIDE)[1]


def test_the_description_says_what_was_read():
    period = "on 80 dates, 2023-01-02 to 2023-04-21"
    assert (
        read_prices(PortfolioSettings(path=FRAME)).description
        == f"prices of 2 assets (A, B) {period}"
    )
    renamed = read_prices(PortfolioSettings(path=FRAME, columns={"Mine": "B"}))
    assert renamed.description == f"prices of 1 asset (Mine) from column B {period}"


def test_assets_that_keep_their_order_are_not_quotes(read):
    random = np.random.default_rng(2)
    for _ in range(30):
        moves = random.normal(0, 0.01, (DAYS, 1)) + random.normal(0, 0.005, (DAYS, 12))
        prices = (100 + 3 * np.arange(12)) * np.cumprod(1 + moves, 0)
        rows = (",".join(map(str, [day, *row])) for day, row in zip(DATES, prices, strict=True))
        assert len(read(["Date," + ",".join("ABCDEFGHIJKL"), *rows])[0].assets) == 12


@pytest.mark.parametrize("names", ["7203,6758", "LOW,OPEN", "A.Close,B.Close"])
def test_unusual_names_are_still_assets(read, names):
    assert_read(
        read(download(f"Saved by,me,today\nDate,{names}", "{d},{c},{C}"))[0], names.split(",")
    )


@pytest.mark.parametrize(
    ("lines", "keys", "assets"),
    [
        (download("Date,B,C,A", "{d},{C},x,{c}"), {"columns": ["A", "B"]}, ["A", "B"]),
        (download(UNKNOWN, "{d},{c},{h},{l},{o},{v}"), {"columns": "agor"}, ["agor"]),
        (WIDE, {"columns": {"Mine": "A"}}, ["Mine"]),
        (TWO_ASSETS["yfinance"], {"columns": ["A"]}, ["A"]),
        (TWO_ASSETS["long, in Polish"], {"columns": {"Mine": "A"}}, ["Mine"]),
        (download("Filed,Day,A", "2020-01-01,{d},{c}"), {"date_column": "Day"}, ["A"]),
        (
            download("day,id,bid,ask", "{d},7,{c},{h}\n{d},8,{C},{H}"),
            {"asset_column": "id", "value_column": "bid"},
            ["7", "8"],
        ),
        (download(",Open,Close\n,A,A", "{d},{c},{o}"), {"value_column": "Open"}, ["A"]),
    ],
)
def test_keys_choose_the_columns(read, lines, keys, assets):
    assert_read(read(lines, **keys)[0], assets)


def test_declared_returns_are_read_in_place_of_their_prices(read):
    history, _ = read(ONE_ASSET["Price"], values="percent")
    np.testing.assert_allclose(history.returns, CHANGES[:, :1] / 100)


def test_each_column_of_percentages_has_its_sign_or_not(read):
    history, _ = read(download("Date,A,B", "{d},{p}%,{P}"), values="percent")
    np.testing.assert_allclose(history.returns, CHANGES / 100)


def test_another_column_shows_that_a_point_marks_thousands(read):
    levels = (20 * PRICES[:, 0]).round()
    assert levels.min() < 1000 < levels.max()
    rows = (f'{day},"{level:,.0f}","0.5%"' for day, level in zip(DATES, levels, strict=True))
    swapped = [
        row[:11] + row[11:].translate({44: 46, 46: 44}).replace('"."', '","') for row in rows
    ]
    history, _ = read(["Date,Price,Change %", *swapped])
    np.testing.assert_allclose(history.returns[:, 0], levels[1:] / levels[:-1] - 1)


@pytest.mark.parametrize("code", [-99.99, -999])
def test_codes_for_missing_values_are_no_returns(read, code):
    coded, missing = PERCENT.copy(), PERCENT / 100
    coded[:30, 1], missing[:30, 1] = code, np.nan
    history, notes = read(
        ["A gap is -99.99, or -999, and no more.", *french(coded)], values="percent"
    )
    np.testing.assert_allclose(history.returns, missing)
    assert f"line 5: Beta is {code}, which was read as a missing value (in all: 30)" in notes
    divided = pd.DataFrame(coded / 100, pd.period_range("2005-01", periods=DAYS, freq="M"))
    np.testing.assert_allclose(read_noting(divided)[0].returns, missing)


@pytest.mark.parametrize(
    "rest",
    [french(2 * PERCENT, "  Weighted alike"), ["", " Annual", ",Alpha,Beta", "  2005, 1.50, 2.50"]],
)
def test_the_first_of_several_tables_is_read(read, rest):
    history, notes = read([*french(), *rest, "", "Copyright 2015 Nobody"], values="percent")
    np.testing.assert_allclose(history.returns, PERCENT / 100)
    assert "line 85: another table begins here" in notes


@pytest.mark.parametrize(
    ("lines", "keys", "message"),
    [
        ([WIDE[0], "2023-01-32,50.1,81.2", *WIDE[1:]], {}, "line 2: '2023-01-32' is not a date"),
        ([*WIDE[:2], "2023-13-01,50.1,81.2", *WIDE[2:]], {}, "line 3: '2023-13-01' is not a"),
        ([WIDE[0], '16:00,50.1,"1,081.2"', *WIDE[1:]], {}, "line 2: '16:00' is not a date"),
        ([WIDE[0], "today,50.1,81.2", *WIDE[1:]], {}, "line 2: 'today' is not a date"),
        ([*WIDE[:40], "closed,,", *WIDE[40:]], {}, "line 41: 'closed' is not a date"),
        ([*WIDE, "Mean,50.1,81.2"], {}, "line 82: 'Mean' is not a date"),
        (download(UNKNOWN, "{d},{c},{h},{l},{c},{v}"), {}, "Which is its price.*problem.columns"),
        (download("Date,Bid,Ask", "{d},{l},{h}"), {}, "Which is its price"),
        (download("Dyddiad,Cau,Cyfaint", "{d},{c},{v}"), {}, "Cyfaint moves by .*problem.columns"),
        (download("Date,A,B", "{d},{c},{P}%"), {}, r"A moves by \d+%.*no market"),
        (WIDE, {"values": "returns"}, "no market does.*problem.values"),
        (french(np.r_[[[1, -66]] * 5, PERCENT[5:]]), {"values": "percent"}, "line 4: .* a code"),
        (download("Date,A,Date.1,B", "{d},{c},2020-01-01,{C}"), {}, "problem.date_column"),
        (WIDE, {"columns": ["A", "Z"]}, "problem.columns has 'Z', which is not among A, B"),
        (WIDE, {"date_column": "A"}, "no column 'A' with dates"),
    ],
)
def test_a_doubt_is_a_question(read, lines, keys, message):
    with pytest.raises(RlriskError, match=rf"p\.csv.*{message}"):
        read(lines, **keys)


FRAME = pd.DataFrame(PRICES, pd.DatetimeIndex(DATES), ["A", "B"])
FRAMES = {
    "dates as index": FRAME,
    "a time zone": FRAME.tz_localize("Asia/Tokyo"),
    "dates as a column": FRAME.reset_index(),
    "two levels": pd.concat({"Open": 2 + FRAME, "Close": FRAME}, axis=1),
    "two named levels": pd.concat(
        {"Close": FRAME, "Volume": 2 + FRAME}, axis=1, names=["Price", "Ticker"]
    ).rename_axis("Date"),
    "stacked": FRAME.stack().rename("close").to_frame(),
}


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize("suffix", ["", ".csv.gz", ".parquet", ".xlsx"])
def test_frames_and_their_files_are_read(tmp_path, form, suffix):
    given, path = FRAMES[form], str(tmp_path / f"p{suffix}")
    if suffix == ".xlsx":
        (given.tz_localize(None) if form == "a time zone" else given).to_excel(path)
    elif suffix == ".parquet":
        pytest.importorskip("pyarrow")
        given.to_parquet(path)
    elif suffix:
        given.to_csv(path)
    assert_read(read_noting(path if suffix else given)[0], ["A", "B"])


def test_a_series_is_one_asset():
    assert_read(read_noting(FRAME["A"])[0], ["A"])


@pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
def test_whoever_loads_a_misread_runs_policy_is_told(tmp_path):
    (path := tmp_path / "p.csv").write_text("\n".join(french(np.r_[[[1, -99.99]], PERCENT[1:]])))
    problem = {"name": "portfolio", "path": path, "values": "percent"}
    run = rlrisk.train(
        {"problem": problem, "criterion": "average", "steps": 20_000}, tmp_path / "r"
    )
    file = run.path / "checkpoint.pt"
    torch.save(torch.load(file) | {"first_format": 2}, file)
    with pytest.warns(rlrisk.RlriskWarning, match="misread this file"):
        rlrisk.load_policy(run)


def test_a_stored_run_keeps_its_misreading_and_is_told(read):
    history, notes = read(ONE_ASSET["Last"], stored_format=2)
    assert history.assets == ["Open", "High", "Low", "Last", "Volume"]
    np.testing.assert_allclose(history.returns[:, 4], VOLUMES[1:, 0] / VOLUMES[:-1, 0] - 1)
    assert "misread this file. Train anew, which reads prices of 1 asset (Last)" in notes

    history, notes = read(
        french(np.r_[[[1, -99.99]], PERCENT[1:]]), stored_format=2, values="percent"
    )
    assert history.returns[0, 1] == pytest.approx(-0.9999)
    assert "misread" in notes

    history, notes = read([WIDE[0], "2023-01-32,50.1,81.2", *WIDE[1:]], stored_format=2)
    assert_read(history, ["50.1", "81.2"])
    assert "A new run would stop" in notes
    assert not read(WIDE, stored_format=2)[1]
    assert read(ONE_ASSET["Last"], stored_format=3)[0].assets == ["Last"]
