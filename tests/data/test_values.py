import numpy as np
import pandas as pd
import pytest

from spatbin_jax.data import prepare
from spatbin_jax.errors import DataWarning, InputError


def with_cell(table, column, value):
    cells = table[column].tolist()
    cells[4] = value
    return table.assign(**{column: cells})


@pytest.mark.parametrize(
    "words",
    [(False, True), ("no", "Yes"), ("N", " y"), ("ABSENT", "present"), ("FALSE", "true"), ("0", "yes")],
)
@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_spellings_of_the_response(sites, words, dtype):
    table = sites.assign(pos=pd.Series([words[i] for i in sites.pos], dtype=dtype))
    np.testing.assert_array_equal(prepare("pos ~ age", table, coords="x,y")[1].y, sites.pos)


def test_response_expressions_and_counts(sites):
    design, rows = prepare("I(soil == 'clay') ~ age", sites, coords=("x", "y"))
    assert design.response == "I(soil == 'clay')" and rows.y.sum() == 40
    _, rows = prepare("pos ~ age", sites.assign(pos=2 * sites.pos), coords="x,y", trials="tested")
    np.testing.assert_array_equal([rows.y, rows.trials], [2 * sites.pos, sites.tested])


@pytest.mark.parametrize("column", ["x", "pos", "age", "soil", "rain", "tested"])
@pytest.mark.parametrize("gap", [None, "NA"])
def test_a_gap_drops_its_row(sites, column, gap):
    table = with_cell(sites, column, gap).assign(year=np.nan)
    with pytest.warns(DataWarning, match=rf"Dropped 1 of 120 rows .*1 in '{column}'.*data row 5 "):
        _, rows = prepare("pos ~ scale(age) + soil", table, coords="x,y", offset="rain", trials="tested")
    assert np.flatnonzero(~rows.kept).tolist() == [4] and len(rows.index) == 120
    assert {len(values) for values in (rows.y, rows.X, rows.coords, rows.offset, rows.trials)} == {119}
    assert abs(rows.X[:, 1].mean()) < 1e-12


def test_nullable_and_arrow_columns(sites):
    expected = prepare("pos ~ age + soil + year", sites, coords="x,y")[1]
    for backend in ("numpy_nullable", "pyarrow"):
        _, rows = prepare("pos ~ age + soil + year", sites.convert_dtypes(dtype_backend=backend), coords="x,y")
        np.testing.assert_array_equal(rows.X, expected.X)


def test_the_table_is_neither_changed_nor_shared(sites):
    table = sites.astype({"pos": float, "tested": float})
    before = table.copy()
    _, rows = prepare("pos ~ 0 + age", table, coords="x,y", offset="rain", trials="tested")
    for values in (rows.y, rows.X, rows.coords, rows.offset, rows.trials):
        values[...] = -1
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d.assign(age=np.nan), {}, "Every row has a missing value.*120 in 'age'"),
        (lambda d: d.rename(columns={"rain": "age"}), {}, "2 columns called 'age'"),
        (lambda d: with_cell(d, "age", np.inf), {}, "'age' is infinite in data row 5"),
        (lambda d: with_cell(d, "x", np.inf)[2:], {}, "the row labelled 4"),
        (lambda d: with_cell(d, "age", "<0.5"), {}, r"'age' has text.*'<0.5', in data row 5 .*C\(age\)"),
        (lambda d: with_cell(d.assign(age=d.pos), "age", "lost"), {}, "'lost'"),
        (lambda d: d.assign(age=d.age.where(d.age > 7, "low")), {}, "'low'"),
        (lambda d: d.assign(age="1,5"), {}, "`decimal`"),
        (lambda d: d.assign(age=pd.Timestamp("2020-01-01")), {}, "dates or times"),
        (lambda d: d.assign(age=[[1]] * 120), {}, "holds lists"),
        (lambda d: with_cell(d, "pos", "maybe"), {}, "'maybe'.*yes/no"),
        (lambda d: d.assign(pos=d.pos + 1), {}, r"coded 1/2: write I\(pos == 2\)"),
        (lambda d: d.assign(pos=2 * d.pos - 1), {}, "coded -1/1"),
        (lambda d: d.assign(pos=d.pos / d.tested), {"trials": "tested"}, "proportion"),
        (lambda d: d.assign(pos=d.age), {}, "cut it at a value"),
        (lambda d: with_cell(d, "pos", 7), {}, "give `trials`"),
        (lambda d: with_cell(d, "pos", 7), {"trials": "tested"}, "7 in data row 5 .*more than the trials"),
        (lambda d: with_cell(d, "tested", 2.5), {"trials": "tested"}, "whole numbers"),
        (
            lambda d: with_cell(with_cell(d, "pos", 0), "tested", 0),
            {"trials": "tested"},
            "are 0 in data row 5",
        ),
        (lambda d: d, {"trials": "tests"}, "`trials` names. Did you mean 'tested'"),
        (lambda d: d, {"offset": np.zeros(120)}, "must be the name of a column"),
        (lambda d: d, {"coords": None}, "Name the two columns"),
        (lambda d: d, {"coords": "x"}, "two different columns"),
        (lambda d: d, {"coords": np.zeros((2, 120))}, "two different columns"),
        (
            lambda d: with_cell(d, "y", 91),
            {"lonlat": True},
            "latitude, column 'y', is beyond ±90 in data row 5",
        ),
        (lambda d: with_cell(d, "x", 400), {"lonlat": True}, "longitude, column 'x'"),
    ],
)
def test_refused_values(sites, change, options, message):
    with pytest.raises(InputError, match=message):
        prepare("pos ~ age", change(sites), **{"coords": "x,y", **options})


def test_a_mixed_column_may_be_declared_a_factor(sites):
    design, _ = prepare("pos ~ C(size)", sites.assign(size=["1", "2", "3+"] * 40), coords="x,y")
    assert design.terms == ("Intercept", "C(size)[T.2]", "C(size)[T.3+]")


def test_numbers_held_as_text(sites):
    with pytest.warns(DataWarning, match="numbers as text"):
        design, _ = prepare("pos ~ year", sites.astype({"year": str}), coords="x,y")
    assert design.terms == ("Intercept", "year")


def test_a_code_for_no_data(sites):
    with pytest.warns(DataWarning, match="-9999 in data row 5"):
        prepare("pos ~ age", with_cell(sites, "age", -9999), coords="x,y")


def test_names_in_another_case_are_taken_with_a_warning(sites):
    with pytest.warns(DataWarning, match="no column '(pos|age)', so '(POS|Age)' was used"):
        design, rows = prepare("pos ~ log(age)", sites.rename(columns={"pos": "POS", "age": "Age"}), coords="x,y")
    np.testing.assert_array_equal(rows.X[:, 1], np.log(sites.age))
    np.testing.assert_array_equal(design.rows(sites).X, rows.X)


def test_levels_that_differ_only_in_case_are_reported(sites):
    with pytest.warns(DataWarning, match="differ only in case, 'Loam', 'loam'"):
        prepare("pos ~ soil", sites.assign(soil=["Loam", "loam", "sand"] * 40), coords="x,y")


@pytest.mark.parametrize("written", ["{}-", "{} cm"])
def test_decorated_measurements_are_never_a_factor(sites, written):
    depth = [written.format(row % 60 + 0.5) for row in range(120)]
    with pytest.raises(InputError, match="'depth' has text where numbers are needed"):
        prepare("pos ~ depth", sites.assign(depth=depth), coords="x,y", check=False)


def test_many_codes_that_start_with_a_digit_are_still_a_factor(sites):
    plots = [f"{row % 20}{'ABC'[row % 3]}" for row in range(120)]
    assert len(prepare("pos ~ plot", sites.assign(plot=plots), coords="x,y", check=False)[0].terms) == 60
