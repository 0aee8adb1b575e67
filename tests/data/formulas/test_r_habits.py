"""Formulas as R users type them, and columns whose cells a formula names."""

import json

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax.data import Design, prepare
from spatbin_jax.errors import DataWarning, InputError
from tests.support import field


def build(formula, table, **options):
    return prepare(formula, table, coords="x,y", check=False, **options)


def reloaded(design):
    return Design.from_state(json.loads(json.dumps(design.state(), allow_nan=False)))


@pytest.mark.parametrize("left", ["cbind(yes, no)", "cbind(yes, tested - yes)"])
def test_cbind_gives_successes_and_trials(sites, left):
    table = sites.assign(yes=2 * sites.pos, no=sites.tested - 2 * sites.pos)
    design, rows = build(f"{left} ~ age", table)
    for found in (rows, reloaded(design).rows(table, response=True)):
        np.testing.assert_array_equal([found.y, found.trials], [table.yes, table.tested])
    assert reloaded(design).has_trials
    np.testing.assert_array_equal(reloaded(design).rows(table[["x", "y", "age"]]).X, rows.X)
    with pytest.raises(InputError, match="Leave out `trials`"):
        build(f"{left} ~ age", table, trials="tested")


def test_cbind_is_not_lost_where_trials_are_not_read():
    table = field().assign(no=3)
    with pytest.raises(InputError, match="one yes or no a cell"):
        sb.spatial_odds_ratio("cbind(z, no)", table, coords="x,y")
    with pytest.warns(DataWarning, match="each row has one trial"):
        sb.simulate("cbind(z, no) ~ 1", table, coords="x,y", params=[0], spatial={"range": 1, "nugget": 0.5})


@pytest.mark.parametrize(
    ("typed", "same"),
    [
        ("as.factor(tested)", "C(tested)"),
        ("relevel(soil, ref = 'sand')", "C(soil, Treatment('sand'))"),
        ('relevel(as.factor(soil), "loam"):age', "C(soil, levels=['loam', 'clay', 'sand']):age"),
        ("relevel(factor(tested), ref = 3)", "C(tested, Treatment('4'))"),
        ("relevel(factor(year), ref = 2005)", "C(year, Treatment(2005))"),
        ("factor(soil, levels = c('sand', 'loam', 'clay'))", "C(soil, levels=['sand', 'loam', 'clay'])"),
        ("factor(tested, c(5, 4, 3, 2))", "C(tested, levels=[5, 4, 3, 2])"),
        ("I(soil %in% c('clay', 'loam'))", "I(soil != 'sand')"),
        ("I(!tested %in% c(2, 3))", "I(tested > 3)"),
        ("bs(age, knots = c(3, 5), Boundary.knots = c(0, 9))", "bs(age, knots=[3, 5], lower_bound=0, upper_bound=9)"),
        ("splines::ns(tested, knots = c(3.5))", "ns(tested, knots=3.5)"),
    ],
)
def test_r_spellings_mean_the_same_and_survive_saving(sites, typed, same):
    design, rows = build(f"as.factor(pos) ~ {typed}", sites)
    np.testing.assert_allclose(rows.X, build(f"pos ~ {same}", sites)[1].X, atol=1e-12)
    np.testing.assert_array_equal(rows.y, sites.pos)
    np.testing.assert_allclose(reloaded(design).rows(sites[7:8]).X, rows.X[7:8], atol=1e-12)


def test_labels_are_as_typed(sites):
    assert build("pos ~ as.factor(tested)", sites)[0].terms[1] == "as.factor(tested)[T.3]"


def test_natural_splines_give_the_coefficients_of_r():
    """R's example for ns(): lm(weight ~ ns(height, df = 5), data = women)."""
    weight = [115, 117, 120, 123, 126, 129, 132, 135, 139, 142, 146, 150, 154, 159, 164]
    design, rows = build("~ ns(x, df = 5)", {"x": np.arange(58, 73), "y": 0})
    expected = [114.74466, 15.94736, 25.16949, 33.25822, 50.78938, 45.03633]
    np.testing.assert_allclose(np.linalg.lstsq(rows.X, weight)[0], expected, atol=1e-5)
    with pytest.warns(DataWarning, match=r"ns\(\) was fitted from 58 to 72, and is extrapolated for 2 "):
        X = reloaded(design).rows({"x": [71.999, 72, 73, 80], "y": 0}).X
    slopes = np.diff(X, axis=0) / np.array([[0.001], [1], [7]])
    np.testing.assert_allclose(slopes, slopes[[0, 0, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("cbind(pos, pos - 1) ~ age", r"failures in cbind\(\), 'pos - 1', must be whole.*-1 in data rows"),
        ("cbind(age, pos) ~ 1", r"successes in cbind\(\), 'age', must be whole"),
        ("cbind(pos, pos) ~ age", r"Both counts in cbind\(\) are 0 in data rows"),
        ("pos ~ cbind(age, rain)", "whole left side"),
        ("pos ~ relevel(soil, ref='peat')", "no level 'peat'. Use one of 'clay'"),
        ("pos ~ relevel(soil)", "needs one reference level"),
        ("pos ~ factor(soil, labels=c('a', 'b', 'd'))", "no option 'labels'"),
        ("pos ~ c(soil)", "capital C"),
        ("pos ~ ns(tested, df=9)", "lower `df`"),
        ("pos ~ ns(age, knots=c(3, 50))", "inside the column's range"),
        ("pos ~ sqr(age)", r"^sqr\(\) is not allowed in a formula. Did you mean sqrt\(\)\? If not, compute it as a"),
        ("pos ~ as.Factor(year)", r"Did you mean as.factor\(\)"),
        ("pos ~ wiggle(age)", r"formula. Compute it as a column.$"),
    ],
)
def test_refusals_name_the_remedy(sites, formula, message):
    with pytest.raises(InputError, match=message):
        build(formula, sites)


@pytest.mark.parametrize("form", ["pos ~ {} +", "pos + {}", "pos ~ I({} + age[0])", "pos ~ log(-({}))"])
def test_a_long_formula_is_not_quoted_whole(sites, form):
    with pytest.raises(InputError, match=r"age \+ age.* \.\.\. ") as caught:
        build(form.format(" + ".join(["age"] * 100)), sites)
    assert len(str(caught.value)) < 350


@pytest.mark.parametrize(
    ("term", "dtype"),
    [
        ("region", "category"),
        ("I(region != 'EU')", "category"),
        ("C(region, levels=['EU', 'NA'])", object),
        ("factor(region, levels=c('EU', 'NA'))", "string"),
        ("I(region == 'NA')", object),
    ],
)
def test_na_as_a_level(sites, term, dtype):
    table = sites.assign(region=pd.Series(["EU", "NA"] * 60, dtype=dtype))
    design, rows = build(f"pos ~ {term}", table)
    assert rows.X[:, 1].tolist() == [0, 1] * 60
    with pytest.warns(DataWarning, match="Dropped 1 of 3"):
        new = reloaded(design).rows({"x": 1, "y": 1, "region": ["NA", None, "EU"]})
    assert new.X[:, 1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("term", "levels"),
    [("kind", ["no", "yes"]), ("I(kind != '0')", ["0", "X"]), ("C(kind, levels=['EU', 'AS'])", ["EU", "AS"])],
)
def test_na_is_still_a_gap_beside_numbers_or_outside_the_listed_levels(sites, term, levels):
    with pytest.warns(DataWarning, match="Dropped 40 of 120"):
        assert len(build(f"pos ~ {term}", sites.assign(kind=pd.Categorical([*levels, "NA"] * 40)))[0].terms) == 2


def test_a_list_of_what_is_missing_makes_every_other_word_a_level(sites, tmp_path):
    sites.assign(place=["Loei", "NA", "Nan", "null"] * 30).to_csv(path := tmp_path / "sites.csv", index=False)
    design, rows = build("pos ~ place", sb.read_table(path, missing=[])[4:])
    assert design.terms[1:] == ("place[T.NA]", "place[T.Nan]", "place[T.null]") and rows.kept.all()


def test_a_level_that_was_read_as_missing_is_reported(sites):
    with pytest.warns(DataWarning) as caught:
        build("pos ~ C(region, levels=['EU', 'NA'])", sites.assign(region=["EU", None] * 60))
    assert "names the level 'NA'" in str(caught[0].message)


def test_counts_with_a_mark_for_present(sites):
    table = sites.assign(count=["0", "3", "X", "0.0", "12", 0] * 20)
    design, rows = build("I(count != '0') ~ age", table)
    assert rows.y.tolist() == [0, 1, 1, 0, 1, 0] * 20
    assert reloaded(design).rows(sites[:2].assign(count=[0, 4]), response=True).y.tolist() == [0, 1]
    for formula in ("count ~ age", "I(count > 0) ~ age"):
        with pytest.raises(InputError, match=r"means present, keep it, and write I\(count != '0'\)"):
            build(formula, table)


def test_such_counts_may_lack_the_mark_or_have_gaps(sites):
    design, rows = build("pos ~ I(count != '0')", sites.assign(count=[0, 3] * 60))
    assert rows.X[:, 1].tolist() == [0, 1] * 60
    with pytest.warns(DataWarning, match="Dropped 1 of 4"):
        assert design.rows(sites[:4].assign(count=["X", "0", "-", "2"])).X[:, 1].tolist() == [1, 0, 1]
