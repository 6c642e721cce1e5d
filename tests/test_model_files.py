import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlrisk import RlriskError, RlriskWarning
from rlrisk.problems.model_file import read_model
from rlrisk.problems.structure import check_fits_criterion
from tests.helpers import HEADER, MACHINE_CSV, model_of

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
}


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
        (HEADER + "a,x,a,1,1e200\n", "line 2: reward is 1e200.*larger unit"),
        (HEADER + "a,x,a,1\n", "line 2: reward is ''"),
        (HEADER + "a,x,a,1,2,5\n", "line 2: more cells"),
        (HEADER + ",x,a,1,2\n", "line 2: state is empty"),
        (HEADER + 'a,x,a,1,"1,000"\n', "'1,000' could separate decimals or thousands"),
        (SEMICOLONS.replace(";5", ";5.000"), "'5.000' could separate"),
        (MACHINE_CSV.replace("probability", "chance"), "no column 'probability'"),
        (HEADER.replace("\n", ",cost\n") + "a,x,a,1,1,1\n", "both a 'reward' and a 'cost'"),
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


@given(edits=st.lists(st.tuples(st.integers(0, 230), st.binary(max_size=2)), max_size=4))
def test_a_mutated_file_loads_as_a_proper_model_or_is_refused(tmp_path_factory, edits):
    data = bytearray(MACHINE_CSV.encode())
    for place, replacement in edits:
        data[place : place + 1] = replacement
    path = tmp_path_factory.mktemp("mutated") / "model.csv"
    path.write_bytes(data)
    with contextlib.suppress(RlriskError), warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(read_model(path).transitions.sum(axis=1), 1)
