import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize

from spatbin_jax.data import Design, prepare
from spatbin_jax.data.design.arrangement import arrange
from spatbin_jax.errors import DataWarning, InputError
from spatbin_jax.inference.structure import Smooth

ROW = np.arange(1, 61)
TABLE = pd.DataFrame({"x": ROW, "y": ROW % 7, "a": 10 * (ROW * 0.618034 % 1) ** 2, "f": np.array([*"pqr"])[ROW % 3]})
TARGET = np.sin(TABLE.a) + TABLE.a / 5 + np.cos(7 * ROW) / 2
NEW = pd.DataFrame({"x": 1, "y": 1, "a": [-2, 0.3, 1.7, 4, 8.5, 13], "f": [*"pqrpqr"]})

# From mgcv_splines.R: the term, the degrees of freedom that the penalty leaves, and the fitted curve at NEW.
MGCV = [
    ("s(a)", None, [-5.55260205, 0.44980942, 1.29805073, -0.00294616, 2.45238862, -1.24965138]),
    ("s(a, bs='cr')", 4, [-0.42526668, 0.46752617, 0.82287674, 0.56203536, 2.09660503, 2.52165253]),
    ("s(a, bs='cc', k=7)", 4, [1.91464691, 0.70616467, 0.97260890, 0.15315849, 1.65103202, 0.58362232]),
    ("s(a, bs='cc', period=12)", None, [1.23397886, 0.30283816, 1.27635263, 0.00966242, 2.50349185, 1.04093085]),
    ('s(a, bs="cc", period=c(0, 12))', 4, [1.40865704, 0.56196642, 0.87737127, 0.37080763, 2.11115623, 0.73674137]),
    ("s(a, bs='tp', k=5, by=f)", None, [-4.44991021, 0.45243267, 1.12677074, 0.45417357, 1.97660315, 6.29648876]),
]


def build(terms, table=TABLE):
    return prepare(f"~ {terms}", table, coords="x,y")


@pytest.mark.parametrize(("term", "edf", "expected"), MGCV)
def test_the_span_and_the_penalty_are_those_of_mgcv(term, edf, expected):
    design, rows = build(term)
    products, penalty = rows.X.T @ rows.X, np.diag(1.0 * (np.arange(-len(design.terms), 0) >= -rows.penalised))

    def excess(power):
        return np.trace(np.linalg.solve(products + np.exp(power) * penalty, products)) - edf

    weight = 0 if edf is None else np.exp(optimize.brentq(excess, -15, 15))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = design.rows(NEW).X @ np.linalg.solve(products + weight * penalty, rows.X.T @ TARGET)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_very_skewed_covariate_keeps_the_penalty_a_sum_of_squares():
    table = TABLE.assign(a=np.exp(ROW / 4))
    design, _ = build("s(a, k=20)", table)
    knots = np.quantile(table.a, np.linspace(0, 1, 20))
    values = design.rows(pd.DataFrame({"x": 1, "y": 1, "a": knots})).X[:, 2:]
    # The second derivative is straight between knots, so two Gauss points a gap integrate its square exactly.
    gaps = np.diff(knots)
    points = np.concatenate([knots[:-1] + gaps * (0.5 + side / 12**0.5) for side in (-1, 1)])
    bends = interpolate.CubicSpline(knots, values, bc_type="natural")(points, 2)
    penalty = bends.T * np.tile(gaps, 2) @ bends
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(18), atol=1e-5)


def test_lines_come_before_the_penalised_columns_which_are_centred_and_scaled():
    design, rows = build("s(a, k=4) + f + s(x, bs='cc', k=4, by=f)")
    curves = [f"s(x):f[{level}]" for level in "pqr"]
    assert design.terms[:6] == ("Intercept", "f[T.q]", "f[T.r]", "s(a)", "s(a).1", "s(a).2")
    assert design.structure.smooths == tuple(
        Smooth(name, start, start + 2) for name, start in zip(["s(a)", *curves], (4, 6, 8, 10), strict=True)
    )
    np.testing.assert_allclose(rows.X[:, 3], TABLE.a - TABLE.a.mean())
    np.testing.assert_allclose(rows.X[:, [0, 3]].T @ rows.X[:, 4:6], 0, atol=1e-10)
    for one, own in zip(design.structure.smooths, [ROW > 0, *(TABLE.f == level for level in "pqr")], strict=True):
        squares = np.sum(rows.X[:, one.start : one.stop] ** 2, axis=1)
        assert squares[own].mean() == pytest.approx(1) and not squares[~own].any()
    arrangement = arrange(rows, design)
    np.testing.assert_array_equal(arrangement.in_row_order(arrangement.sites.X.T).T[:, 4:], rows.X[:, 4:])
    np.testing.assert_allclose(arrangement.sites.X[:, :4].T @ arrangement.sites.X[:, :4] / 60, np.eye(4), atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "name", "line"),
    [
        ("s(a)", "s(a)", ["s(a)"]),
        ("a + s(a)", "s(a)", ["a"]),
        ("s(a) + field(a)", "s(a)", ["a"]),
        ("a + s(a, bs='cc')", "s(a)", []),
        ("f + s(a, by=f) + s(a)", "s(a):f[p]", []),
        ("f + s(a, by=f) + s(a)", "s(a):f[q]", ["s(a):f[q]"]),
    ],
)
def test_a_curve_has_its_own_columns_and_no_line_is_there_twice(terms, name, line):
    design, rows = build(terms)
    columns, (covariate, values, X) = design.smooth_columns(name), design.smooth_curve(name, 7)
    assert [design.terms[one] for one in columns] == [*line, *(f"{name}.{i}" for i in range(1, 9))]
    assert covariate == "a" and np.flatnonzero(X.any(axis=0)).tolist() == columns.tolist()
    expected = design.rows(pd.DataFrame({"x": 1, "y": 1, "a": values, "f": name[-2] if ":" in name else "p"})).X
    centres = [TABLE.a.mean() * (design.terms[one] == "a") for one in columns]
    np.testing.assert_allclose(X[:, columns], expected[:, columns] - centres, atol=1e-12)
    assert np.linalg.matrix_rank(rows.X[:, : -rows.penalised]) == len(design.terms) - rows.penalised


def test_a_saved_design_repeats_its_columns_for_any_rows():
    design, rows = build("f + s(log(a), by=f, k=5) + s(y, k=5, bs='cc', period=c(-pi, 2 * pi))")
    again = Design.from_state(json.loads(json.dumps(design.state())))
    assert again.structure == design.structure and again.variables == {"f": True, "a": True, "y": True}
    np.testing.assert_allclose(again.rows(TABLE.iloc[[7]]).X, rows.X[[7]], atol=1e-12)
    np.testing.assert_allclose(again.matrix(pd.DataFrame(rows.covariates))[0], rows.X, atol=1e-12)


def test_changes_to_what_was_asked_for_bring_warnings():
    with pytest.warns(DataWarning, match=r"too few distinct values for k=10, so s\(y\) was given k=7"):
        design, _ = build("s(y)")
    assert design.structure.penalised_columns == 5
    with pytest.warns(DataWarning, match=r"s\(y\) was fitted from 0 to 6, and is extrapolated for 6 of"):
        design.rows(NEW.assign(y=7))
    with pytest.warns(DataWarning, match="a period from 0 to 24, and 36 rows outside it"):
        _, rows = build("s(x, bs='cc', period=24)")
    np.testing.assert_allclose(rows.X[:36], rows.X[24:], atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(I(y % 3))", "only 3 distinct values.*plain term or as a factor"),
        ("s(a, by=factor(x > 2))", r"\[0\] has only 2 distinct values.*Merge"),
        ("s(f)", "'f' is a factor"),
        ("s(poly(a, 2))", "gives several"),
        ("s(a, by=y)", r"by must be a factor.*by=factor\(y\)"),
        ("s(a, k=101)", "from 3 to 100"),
        ("s(a, k=3, bs='cc')", "from 4 to 100"),
        ("s(a, k=y)", "whole number"),
        ("s(a, k=60, by=factor(x))", "3,540 columns for 60 curves"),
        ("s(a, bs='re')", r"\(1 \| g\)"),
        ("s(a, fx=TRUE)", "no option 'fx'"),
        ("s(x, y)", "one covariate"),
        ("s(a, period=12)", "Add bs='cc'"),
        ("s(a, bs='cc', period=c(12, 0))", "two ends"),
        ("s(a, bs='cc', period=y)", "two ends"),
        ("s(a) + s(a, k=5)", r"s\(a\) twice"),
        ("s(a):f", "term of its own"),
        ("a - s(a)", "term of its own"),
        ("log(s(a))", "term of its own"),
        ("s(a) +", "cannot be read"),
        ("s(log(y))", "infinite or undefined"),
    ],
)
def test_refused_smooths(terms, message):
    with pytest.raises(InputError, match=message) as caught:
        build(terms)
    assert "_column" not in str(caught.value)
