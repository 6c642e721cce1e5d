import contextlib
import unicodedata
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rlrisk import RlriskError, RlriskWarning
from rlrisk.config.loading import load_config
from rlrisk.errors import kept_doubts
from rlrisk.problems.model_file import read_model
from rlrisk.problems.structure import check_fits_criterion
from rlrisk.readers.sheet import read_sheet
from tests.helpers import HEADER, MACHINE_CSV, model_of, tabular
from tests.mutations import EDITS, mutated
from tests.readers.building import build_problem

SEMICOLONS = MACHINE_CSV.replace(",", ";").replace(".", ",")
SAVED_FORMS = {
    "byte-order mark": MACHINE_CSV.encode("utf-8-sig"),
    "utf-16": MACHINE_CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": MACHINE_CSV.encode("utf-16-le"),
    "decimal commas": SEMICOLONS.encode(),
    "separator line": f"sep=;\n{SEMICOLONS}".encode(),
    "old line ends": MACHINE_CSV.replace("\n", "\r").encode(),
    "title and gaps": ("My state model\n\n" + MACHINE_CSV.replace("\n", ",\r\n,,,,\r\n")).encode(),
    "spaced": MACHINE_CSV.replace("next_state", "Next State").replace(",", " , ").encode(),
    "fractions": MACHINE_CSV.replace("0.5", "1/2").replace("0.4", "40%").encode(),
    "two files joined": MACHINE_CSV.replace("\nworn", f"\n\ufeff{HEADER}worn", 1).encode(),
    "unseen characters": MACHINE_CSV.replace(",worn", ",\u00a0worn\u200b").encode(),
    "notes": MACHINE_CSV.replace("reward", "reward,notes").replace(",5", ',5,"a,\nb"', 1).encode(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_clean_model(tmp_path, form):
    clean = model_of(MACHINE_CSV, tmp_path)
    (tmp_path / "saved.csv").write_bytes(SAVED_FORMS[form])
    saved = read_model(tmp_path / "saved.csv")
    assert (saved.states, saved.actions) == (("good", "worn"), ("gentle", "hard"))
    for name in ("probability", "reward", "next_state", "first_outcome"):
        np.testing.assert_array_equal(getattr(saved, name), getattr(clean, name))


def test_a_legacy_code_page_is_read_with_a_note(tmp_path):
    (tmp_path / "old.csv").write_bytes(MACHINE_CSV.replace("worn", "usé").encode("cp1252"))
    with pytest.warns(RlriskWarning, match="Windows-1252"):
        assert read_model(tmp_path / "old.csv").states == ("good", "usé")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("износ", "cp1251"),
        ("旧", "gbk"),
        ("摩耗ポ", "cp932"),
        ("마모", "cp949"),
        ("φθορά", "cp1253"),
    ],
)
def test_another_code_page_is_refused_until_it_is_named(tmp_path, name, encoding):
    config = tabular("", tmp_path)
    (tmp_path / "given.csv").write_bytes(MACHINE_CSV.replace("worn", name).encode(encoding))
    with pytest.raises(
        RlriskError, match=r"the encoding is not UTF-8 \(see line 3.*problem\.encoding"
    ):
        build_problem(load_config(config))
    named = load_config(config, {"problem.encoding": encoding})
    assert build_problem(named).model.states == ("good", name)


def test_a_foreign_title_does_no_harm_but_one_stray_byte_must_not_split_a_state(tmp_path):
    path = tmp_path / "old.csv"
    path.write_bytes(f"Модель станка\n{MACHINE_CSV}".encode("cp1251"))
    with pytest.warns(RlriskWarning, match=r"line 1.*problem\.encoding"):
        assert read_model(path).states == ("good", "worn")
    path.write_bytes(MACHINE_CSV.replace("worn", "usé").encode().replace(b"\xc3\xa9", b"\xe9", 1))
    with pytest.raises(RlriskError, match=r"not UTF-8 \(see line 3\)"):
        read_model(path)
    with pytest.raises(RlriskError, match="line 3: this is not utf-8"):
        read_model(path, "utf-8")


def test_an_accent_is_one_letter_however_it_was_typed(tmp_path):
    apart = unicodedata.normalize("NFD", "usé")
    config = tabular(MACHINE_CSV.replace(",worn", f",{apart}").replace("worn", "usé"), tmp_path)
    model = build_problem(load_config(config, {"problem.start": apart})).model
    assert (model.states, model.start.tolist()) == (("good", "usé"), [0, 1])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "-2,000", "0.125"], [1234.5, -2000, 0.125]),
        (["1.234,5", "−2.000", "1,125"], [1234.5, -2000, 1.125]),
        (["1\u00a0234,5", "2 000", "12,5 %"], [1234.5, 2000, 0.125]),
        (["1'234.5", "1.125", "1/8"], [1234.5, 1.125, 0.125]),
        (["1.000.000", "2.500"], [1e6, 2500]),
        (["1,125", "0,5"], [1.125, 0.5]),
    ],
)
def test_any_sheet_reads_numbers_whose_marks_are_beyond_doubt(tmp_path, cells, expected):
    rows = "".join(f"{day};{cell}\n" for day, cell in enumerate(cells))
    (tmp_path / "prices.csv").write_text(f"DATE;Acme\n{rows}", encoding="utf-8")
    sheet = read_sheet(tmp_path / "prices.csv", "price file", ["date"])
    assert (sheet.header, sheet.numbers("Acme")[0].tolist()) == (["date", "Acme"], expected)


def test_a_point_that_could_mark_thousands_between_tabs_gets_a_note(tmp_path):
    with pytest.warns(RlriskWarning, match="'1.500' could separate.*read as a decimal point"):
        model = model_of(f"{HEADER}a,x,a,1,1.500\n".replace(",", "\t"), tmp_path)
    assert model.reward.tolist() == [1.5]


@pytest.mark.parametrize(
    "header",
    [
        "constraint_peak_load",
        " CONSTRAINT_PEAK_LOAD",
        "Constraint Peak Load",
        "constraint - peak-load",
    ],
)
def test_a_named_cost_is_found_in_any_case_and_spacing(tmp_path, header):
    text = HEADER.replace("\n", f",{header},constraints\n") + "a,x,a,1,1,7,none\n"
    config = load_config(tabular(text, tmp_path, constraints={"Peak load": 3}))
    costs = build_problem(config).model.costs
    assert {name: cost.tolist() for name, cost in costs.items()} == {"peak_load": [7]}
    assert config.constraints == {"peak_load": 3}


def with_columns(*names):
    return ",".join([HEADER.strip(), *names]) + "\na,x,a,1,1" + ",1" * len(names)


def test_rounded_probabilities_are_renormalised_with_a_note(tmp_path):
    with pytest.warns(RlriskWarning, match="lines 2, 3, 4.*0.999.*renormalised"):
        model = model_of(HEADER + "a,x,a,0.333,1\na,x,a,0.333,2\na,x,a,0.333,3\n", tmp_path)
    np.testing.assert_allclose(model.probability, 1 / 3)


def test_costs_are_negative_rewards_and_missing_pairs_are_illegal(tmp_path):
    text = HEADER.replace("reward", "cost") + "a,x,b,1,2\na,y,end,1,3\nb,y,a,1,5\n"
    model = model_of(text, tmp_path)
    assert (model.sign, model.reward.tolist()) == (-1, [-2, -3, -5])
    assert model.action_counts.tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MACHINE_CSV.replace("0.6", "0.5"), "lines 4, 5.*state 'good', action 'hard' sum to 0.9"),
        (HEADER + "a,x,a,0.5,1\na,x,a,0.49,1\n", "sum to 0.99"),
        (HEADER + "a,x,a,0,1\n", "sum to 0"),
        (HEADER + "a,x,a,1.5,1\na,x,a,-0.5,1\n", "line 2: probability is 1.5"),
        (HEADER + "a,x,a,1,much\n", "line 2: reward is 'much'"),
        (HEADER + "a,x,a,1,nan\n", "finite"),
        (HEADER + "a,x,a,1,1e200\n", "line 2: reward is 1e.200.*larger unit"),
        (HEADER + "a,x,a,1\n", "line 2: reward is ''"),
        (HEADER + "a,x,a,1,2,5\n", "line 2: more cells"),
        (HEADER + ",x,a,1,2\n", "line 2: state is empty"),
        (HEADER + 'a,x,a,1,"1,000"\n', "'1,000' could separate decimals or thousands"),
        (SEMICOLONS.replace(";5", ";5.000"), "'5.000' could separate"),
        (MACHINE_CSV.replace("probability", "chance"), "no column 'probability'"),
        (HEADER.replace("\n", ",cost\n") + "a,x,a,1,1,1\n", "both a 'reward' and a 'cost'"),
        (f"{HEADER}a,x,a,1,1.500\n".replace(",", ";"), "line 2.*'1.500' could separate"),
        (HEADER + 'a,x,a,1,"1,2,3"\n', "line 2"),
        (with_columns("notes") + '\nb,x,a,1,1,"odd\nc,x,a,1,1,\n', "line 3: a quote opens"),
        (MACHINE_CSV + "Source: the plant\n", "line 10: 'Source: the plant' is one cell"),
        (with_columns("Reward"), "line 1: two columns are 'reward'"),
        (with_columns("constraint_a", "constraint_a"), "line 1.*both name the cost 'a'"),
        (with_columns("constraint_a", "ConstraintA"), "line 1.*both name the cost 'a'"),
        (with_columns("constraint_ "), "line 1: 'constraint_' needs a name"),
        (with_columns("Constraint_Reward"), "line 1.*reserved"),
        (with_columns("constraint_steps"), "line 1.*reserved"),
        (with_columns("constraint ended"), "line 1.*reserved"),
        (with_columns("constraint_a") + "\nb,x,a,1,1,", "line 3: constraint_a is ''"),
        (with_columns("constraint_a") + "e99", "line 2: constraint_a is 1e.99"),
        ("PK\x03\x04", "is a workbook"),
        (HEADER, "no rows"),
        ("", "no header"),
    ],
)
def test_a_bad_model_is_refused_with_file_place_and_cause(tmp_path, text, expected):
    with pytest.raises(RlriskError, match=f"model.csv.*{expected}"):
        model_of(text, tmp_path)


def test_a_misspelt_next_state_is_pointed_out(tmp_path):
    with pytest.warns(RlriskWarning, match="line 3: next state 'wrn'.*Did you mean 'worn'"):
        model_of(MACHINE_CSV.replace("gentle,worn,0.1", "gentle,wrn,0.1"), tmp_path)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("Good,x,God,1,1\n", "line 2: next state 'God'.*mean 'Good'"),
        ("1,x,02,1,1\n2,x,1,1,1\n", "line 2: next state '02'.*mean '2'"),
        ("age 1,x,age 2,1,1\nage 2,x,aeg 1,1,1\n", "line 3: next state 'aeg 1'.*mean 'age 1'"),
        ("good,x,good,1,1\nGood,y,good,1,2\n", "line 3: no row leads to state 'Good'.*mean 'good'"),
    ],
)
def test_other_slips_in_a_name_are_pointed_out(tmp_path, rows, expected):
    with pytest.warns(RlriskWarning, match=expected):
        model_of(HEADER + rows, tmp_path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("end", "is_doubt"), [("Hold", True), ("hodl", True), ("sold", False)])
def test_only_a_sure_slip_that_ends_the_process_is_a_doubt(tmp_path, end, is_doubt):
    with kept_doubts() as doubts:
        model_of(f"{HEADER}hold,x,{end},1,1\n", tmp_path)
    assert bool(doubts) == is_doubt


@pytest.mark.filterwarnings("error")
def test_a_float_names_the_same_state_or_action_as_its_integer(tmp_path):
    model = model_of(f"{HEADER}1,0,2.0,0.5,1\n1,0.0,1.00,0.5,1\n2,0,1.0e+00,1,1\n", tmp_path)
    assert (model.states, model.actions) == (("1", "2"), ("0",))
    assert model.acting_state("2.0") == 1


def test_numbers_in_one_spelling_keep_it(tmp_path):
    model = model_of(f"{HEADER}1.0,0.5,1.10,1,1\n1.10,1.0,1.1,1,1\n1.1,1.0,1.0,1,1\n", tmp_path)
    assert (set(model.states), model.actions) == ({"1.0", "1.10", "1.1"}, ("0.5", "1.0"))
    assert model.acting_state("1") == 0


@pytest.mark.filterwarnings("error")
def test_numbered_terminal_states_are_no_typos(tmp_path):
    rows = "stage 10,x,stage 11,1,1\nstage 11,x,stage 12,.5,1\nstage 11,x,-11,.5,1\n"
    assert model_of(HEADER + rows, tmp_path).terminal.sum() == 2


@pytest.mark.parametrize(
    ("rows", "criterion", "expected"),
    [
        ("a,x,end,1,1\n", "average", "state 'end' has no rows"),
        (
            "a,x,b,.5,0\na,x,c,.5,0\nb,x,b,1,1\nc,x,c,1,2\n",
            "average",
            "'b' and 'c' lie in separate",
        ),
        ("a,x,end,1,0\na,y,b,1,0\nb,x,b,1,1\n", "episodic", "no episode can end once in state 'b'"),
    ],
)
def test_a_model_that_does_not_fit_its_criterion_is_refused(tmp_path, rows, criterion, expected):
    with pytest.raises(RlriskError, match=expected):
        check_fits_criterion(model_of(HEADER + rows, tmp_path), criterion)


@settings(max_examples=300)
@given(form=st.sampled_from(sorted(SAVED_FORMS)), edits=EDITS)
def test_a_mutated_file_loads_as_a_proper_model_or_is_refused(tmp_path_factory, form, edits):
    path = tmp_path_factory.getbasetemp() / "mutated.csv"
    path.write_bytes(mutated(SAVED_FORMS[form], edits))
    with contextlib.suppress(RlriskError), warnings.catch_warnings(action="ignore"):
        model = read_model(path)
        np.testing.assert_allclose(model.transitions.sum(axis=1), 1)
        assert np.isfinite(model.reward).all()
