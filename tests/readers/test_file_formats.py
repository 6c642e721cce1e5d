"""Tables from archives, workbooks, Parquet files and DataFrames."""

import bz2
import contextlib
import datetime
import gzip
import io
import lzma
import re
import shutil
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rlrisk
from rlrisk import RlriskError
from rlrisk.config.loading import load_config
from rlrisk.readers import tables
from rlrisk.settings.problems import TableSettings
from tests.helpers import HEADER, ROOT
from tests.mutations import EDITS, mutated
from tests.readers.building import build_problem

TEXT = HEADER + (
    "usé,x,usé,1,0.3333333333333333\nusé,x,007,1e-20,-1000000000000\n007,x,usé,1,1.125\n"
)
ROWS = [
    HEADER.strip().split(","),
    ["usé", "x", "usé", 1, 1 / 3],
    ["usé", "x", "007", 1e-20, -1e12],
    ["007", "x", "usé", 1, 1.125],
]
FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


FILES = {
    "m.csv.gz": gzip.compress(TEXT.encode(), mtime=0),
    "m.csv.bz2": bz2.compress(TEXT.encode()),
    "m.csv.xz": lzma.compress(TEXT.encode()),
    "m.zip": zipped({"in/m.csv": TEXT, "__MACOSX/in/._m.csv": "x"}),
    "m.xlsx": workbook(notes=[["About"], ["this"]], model=ROWS),
    "misnamed.csv": workbook(model=ROWS),
    "m.parquet": FRAME.to_parquet(),
    "indexed.parquet": FRAME.set_index(["state", "action"]).to_parquet(),
}


def saved(folder, data, name="m.xlsx"):
    (folder / name).write_bytes(data)
    return str(folder / name)


def config_of(path, **problem):
    problem = {"name": "tabular", "path": path} | problem
    return {"problem": problem, "criterion": "discounted", "algorithm": "exact"}


def built(path, **problem):
    return build_problem(load_config(config_of(path, **problem))).model


def text_of(path):
    return tables.read_table(TableSettings(name="any", path=path), "table").content


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_text(tmp_path, name):
    assert text_of(saved(tmp_path, FILES[name], name)) == TEXT


def test_a_dataframe_gives_that_text_whatever_its_index():
    for frame in (FRAME, FRAME.set_index("state"), FRAME.set_index("state", drop=False)):
        assert text_of(frame) == TEXT
    assert built(None, arrays=FRAME.iloc[[2, 0, 1]]).states == ("007", "usé")


def test_doubles_come_back_exactly_and_whole_ones_name_the_same_state():
    rewards = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-150, 50)
    frame = pd.DataFrame({"s": 1, "a": range(200), "to": 1.0, "p": 1, "r": rewards})
    assert (built(frame).states, built(frame).reward.tolist()) == (("1",), rewards.tolist())


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("m.xlsx", {"sheet": "Model", "encoding": "cp1251"}),
        ("m.csv.gz", {"encoding": "cp1252"}),
        ("m.parquet", {}),
        ("frame", {}),
    ],
)
def test_a_run_keeps_a_plain_copy_and_knows_its_table_again(tmp_path, name, problem):
    data = (FILES | {"m.csv.gz": gzip.compress(TEXT.encode("cp1252"))}).get(name)
    config = config_of(saved(tmp_path, data, name) if data else FRAME, **problem)
    run = rlrisk.train(config, tmp_path / "run")
    assert rlrisk.train(config, run.path, resume=True).summary == run.summary
    (tmp_path / name).unlink(missing_ok=True)
    moved = shutil.move(run.path, tmp_path / "moved")
    assert rlrisk.load_policy(moved).probabilities("usé") == {"x": 1}
    assert rlrisk.train(moved / "config.yaml", moved, resume=True).summary == run.summary
    with pytest.raises(RlriskError, match=r"problem\.path differ at line"):
        rlrisk.train(config_of(FRAME.replace(1.125, 2), **problem), moved, resume=True)


def test_several_sheets_are_a_question(tmp_path):
    path = saved(tmp_path, workbook(old=ROWS, new=[ROWS[0], ["a", "x", "a", 1, 5]]))
    with pytest.raises(RlriskError, match=r"several sheets. Set problem\.sheet to.*old, new"):
        built(path)
    with pytest.raises(RlriskError, match=r"no sheet 'newer'.*old, new"):
        built(path, sheet="newer")
    assert built(path, sheet="new").reward.tolist() == [5]


def test_errors_name_the_users_own_row(tmp_path):
    rows = [["Title\nin two lines"], [], *ROWS, [], ["a", "x", "a", 1, "much"]]
    with pytest.raises(RlriskError, match=r"m\.xlsx, sheet 'model', row 8: reward is 'much'"):
        built(saved(tmp_path, workbook(model=rows)))
    frame = FRAME.assign(reward=[1, 2, np.nan])
    with pytest.raises(RlriskError, match="the DataFrame, row 2: reward is ''"):
        built(frame)
    with pytest.raises(RlriskError, match=r"m\.parquet, rows 0, 1: the probabilities"):
        built(saved(tmp_path, FRAME.assign(probability=1).to_parquet(), "m.parquet"))


@pytest.mark.parametrize(
    ("settings", "value", "is_read"),
    [
        ('calcId="124519" fullCalcOnLoad="1"', 0, False),
        ('calcId="124519" fullCalcOnLoad="1"', 4, True),
        ('calcId="191029"', 0, True),
        ('iterateCount="100" refMode="A1" iterate="false"', 0, True),
    ],
    ids=["XlsxWriter", "XlsxWriter given the value", "Excel", "LibreOffice"],
)
def test_a_formulas_stored_zero_counts_only_if_it_was_calculated(
    tmp_path, settings, value, is_read
):
    rows = [ROWS[0], ["a", "x", "a", 1, "=2-2"], ["a", "y", "a", 1, 0]]
    with zipfile.ZipFile(io.BytesIO(workbook(m=rows))) as archive:
        files = {name: archive.read(name).decode() for name in archive.namelist()}
    for name, text in files.items():
        text = re.sub("<calcPr.*?>", f"<calcPr {settings}/>", text)
        files[name] = re.sub("</f>.*?</c>", f"</f><v>{value}</v></c>", text)
    path = saved(tmp_path, zipped(files))
    if is_read:
        assert built(path).reward.tolist() == [value, 0]
    else:
        with pytest.raises(RlriskError, match="cell E2: this formula has never been calculated"):
            built(path)


def test_a_workbooks_dates_percentages_and_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append([datetime.date(2024, 1, 2), 0.0123, "a"])
    sheet.append([datetime.datetime(2024, 1, 3, 9, 30), 5])
    sheet["B1"].number_format, sheet["B2"].number_format = "0.0%", '0"%"'
    sheet.merge_cells("C1:C2")
    book.save(path := str(tmp_path / "dated.xlsx"))
    assert text_of(path) == "2024-01-02,1.23%,a\n2024-01-03 09:30:00,5,a\n"
    FRAME.set_index(["state", "action", "next_state"]).to_excel(path)
    assert text_of(path) == TEXT


def test_dated_frames_keep_their_days_gaps_and_levels(tmp_path):
    frame = pd.DataFrame(
        np.float32([[1.1, np.nan], [2, 3]]),
        pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo"),
        pd.MultiIndex.from_product([["Close"], ["A", "B"]], names=["Price", "Ticker"]),
    )
    expected = "Price,Close,Close\nTicker,A,B\nDate,,\n2024-01-01,1.1,\n2024-01-02,2,3\n"
    assert text_of(frame) == text_of(saved(tmp_path, frame.to_parquet(), "p.parquet")) == expected
    months = pd.Series([1, None], pd.period_range("2024-01", periods=2, freq="M"), "Int64", "A")
    assert text_of(months) == "Date,A\n2024-01-31,1\n2024-02-29,\n"


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (workbook(m=[ROWS[0], ["a", "x", "a", "=1/1", 1]]), "cell D2: this formula has never"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), r"2 files \(a.csv, b.csv\). Unpack it"),
        (FILES["m.csv.gz"][:-9], "damaged"),
        (FILES["m.parquet"][:-9], "damaged or not a Parquet file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "an .xls workbook.*Save the model file as CSV, .xlsx"),
    ],
    ids=["formula", "two files", "cut gzip", "cut parquet", "xls"],
)
def test_what_cannot_be_read_is_refused_with_the_cure(tmp_path, data, expected):
    with pytest.raises(RlriskError, match=f"given.*{expected}"):
        built(saved(tmp_path, data, "given"))


@pytest.mark.parametrize("name", ["m.csv.gz", "m.csv.bz2", "m.csv.xz", "m.zip"])
def test_the_size_limit_holds_after_unpacking(tmp_path, monkeypatch, name):
    monkeypatch.setattr(tables, "MOST_DATA_BYTES", len(TEXT.encode()) - 1)
    with pytest.raises(RlriskError, match="unpacks to more than"):
        built(saved(tmp_path, FILES[name], name))


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    path = saved(tmp_path, FILES["m.parquet"], "m.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(RlriskError, match=r'needs pyarrow.*pip install.*"\.\[parquet\]"'):
        built(path)


def test_files_are_read_without_importing_pandas(tmp_path):
    dated = FRAME.set_index(pd.date_range("2024-01-01", periods=3, tz="UTC")).to_parquet()
    paths = [saved(tmp_path, dated, "m.parquet"), saved(tmp_path, FILES["m.xlsx"])]
    code = (
        "import sys; from rlrisk.problems.model_file import read_model; "
        "list(map(read_model, sys.argv[1:])); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, *paths], cwd=ROOT, check=True)


@settings(max_examples=150)
@given(name=st.sampled_from(sorted(FILES)), edits=EDITS)
def test_a_mutated_file_loads_as_a_proper_model_or_is_refused(tmp_path_factory, name, edits):
    path = saved(tmp_path_factory.getbasetemp(), mutated(FILES[name], edits), "mutated")
    with contextlib.suppress(RlriskError), warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(built(path).transitions.sum(axis=1), 1)
