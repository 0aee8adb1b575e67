import formulaic
import numpy as np
import pandas as pd
import pytest

from spatbin_jax.data import prepare
from spatbin_jax.errors import InputError


def build(formula, data):
    return prepare(formula, data, coords="x,y", check=False)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "age + soil * rain",
        "0 + soil + soil:age",
        "(age + rain + soil)**2 - age:rain",
        "soil / age",
        "I(age / 365) + log(age) + np.sqrt(age) + {rain**2}",
        "scale(age) + center(rain) + standardize(year)",
        "bs(age, df=5) + poly(year, 3):soil",
        "bs(age, knots=[3, 5], degree=2) + poly(rain, 2, raw=False)",
        "C(tested) + C(soil, Treatment('sand'))",
        "C(soil, contr.sum) + C(tested, Helmert)",
        "C(soil, levels=['sand', 'loam', 'clay'])",
    ],
)
def test_agrees_with_formulaic(sites, terms):
    design, rows = build(f"pos ~ {terms}", sites)
    expected = formulaic.model_matrix(terms, sites)
    assert design.terms == tuple(expected.columns)
    np.testing.assert_allclose(rows.X, expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age + rain^2)", lambda d: d.age + d.rain**2),
        ("I(age > 3 & rain < 0 | !(year != 2004))", lambda d: (d.age > 3) & (d.rain < 0) | (d.year == 2004)),
        ("I(2 < age <= 5)", lambda d: d.age.between(2, 5)),
        ("I(soil == 'clay')", lambda d: d.soil == "clay"),
        ("I(soil not in ['clay', 'loam'])", lambda d: d.soil == "sand"),
        ("ifelse(rain > 0, log(rain), -1)", lambda d: np.log(d.rain.abs()).where(d.rain > 0, -1)),
        ("I((age - mean(age)) / sd(age))", lambda d: (d.age - d.age.mean()) / d.age.std()),
        ("I(year^7 / 1e21)", lambda d: (d.year / 1000) ** 7),
        ("sin(2 * pi * age)", lambda d: np.sin(2 * np.pi * d.age)),
    ],
)
def test_expressions(sites, term, expected):
    np.testing.assert_allclose(build(f"pos ~ 0 + {term}", sites)[1].X[:, 0], expected(sites), atol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["y.p.1", "leaf area", "rain (mm)", "tree-cover", "% cover", "2nd", "class", "höhe", "log", "df", "C"],
)
def test_awkward_names_need_no_quotes(sites, name):
    table = sites.rename(columns={"age": name, "pos": "pres.abs"})
    design, rows = build(f"pres.abs ~ {name} + log({name}) + rain:`{name}`", table)
    assert (design.response, design.terms) == (
        "pres.abs",
        ("Intercept", name, f"log({name})", f"rain:{name}"),
    )
    np.testing.assert_allclose(rows.X[:, 2], np.log(sites.age))
    np.testing.assert_array_equal(design.rows(table).X, rows.X)


def test_a_name_that_reads_as_a_formula_needs_quotes(sites):
    table = sites.assign(**{"age-rain": sites.year, "1": sites.year})
    _, rows = build("pos ~ 1 + I(age-rain) + Q('age-rain')", table)
    np.testing.assert_allclose(rows.X[:, 1:].T, [sites.age - sites.rain, sites.year])


def test_offsets_add_up(sites):
    design, rows = prepare("pos ~ offset(log(age)) + offset(x / 50)", sites, coords="x,y", offset="rain")
    assert design.terms == ("Intercept",)
    np.testing.assert_allclose(rows.offset, np.log(sites.age) + sites.x / 50 + sites.rain)


def test_no_terms_and_no_response(sites):
    assert prepare("pos ~ 0", sites, coords="x,y")[1].X.shape == (120, 0)
    design, rows = prepare("~ age + soil", sites, coords="x,y")
    assert design.response is None and rows.y is None


def test_levels_keep_a_categorical_order_and_lose_unused_ones(sites):
    table = sites.assign(soil=pd.Categorical(sites.soil, ["sand", "peat", "loam", "clay"]))
    assert build("pos ~ soil", table)[0].terms == ("Intercept", "soil[T.loam]", "soil[T.clay]")


def test_spellings_of_yes_and_no_are_two_levels(sites):
    table = sites.assign(net=np.tile(["yes", "no", "yes", "no", "YES ", "N"], 20), gene=["Aa", "aa", "AA"] * 40)
    design, rows = build("pos ~ net + gene", table)
    assert design.terms == ("Intercept", "net[T.yes]", "gene[T.Aa]", "gene[T.aa]")
    assert rows.X[:, 1].tolist() == [1, 0] * 60


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "Give the formula first"),
        ("pos", "needs one ~"),
        ("pos ~", "needs one ~"),
        ("pos ~ age ~ rain", "needs one ~"),
        ("pos ~ age +", "cannot be read"),
        ("pos ~ log(age", "cannot be read"),
        ("pos ~ age rain", "cannot be read"),
        ("pos ~ .", "Name the terms"),
        ("pos ~ " + "age + " * 4000, "longer than"),
        ("pos ~ (age + rain)^99", "up to order 4"),
        ("pos ~ rian", "no column 'rian'.*Did you mean 'rain'"),
        ("pos ~ X", "Did you mean 'x'"),
        ("pos ~ log(humidity)", "The columns are 'x', 'y'"),
        ("pos + tested ~ age", "one response"),
        ("pos ~ pos + age", "is also a term"),
        ("cbind(pos) ~ age", "the successes and the failures"),
        ("pos ~ rain:offset(age)", "term of its own"),
        ("pos ~ offset(soil)", "one number for each row"),
        ("pos ~ I(2)", "must depend on a column"),
        ("pos ~ log(soil)", "soil is not a column of numbers"),
        ("pos ~ log(age, rain)", "takes 1 unnamed argument"),
        ("pos ~ log()", "needs a column"),
        ("pos ~ I(age in rain)", "needs a list"),
        ("pos ~ poly(age, rain)", "plain number"),
        ("pos ~ poly(age, 99)", "from 1 to 20"),
        ("pos ~ poly(tested, 5)", "distinct values"),
        ("pos ~ bs(age, knot=3)", "no option 'knot'"),
        ("pos ~ scale(age * 0)", "is constant"),
        ("pos ~ Treatment(age)", "belongs inside C"),
        ("pos ~ C(soil, age)", "contrasts must be"),
        ("pos ~ C(poly(age, 2))", "single column"),
        ("pos ~ C(soil, Treatment('peat'))", "no level 'peat'"),
        ("pos ~ C(age):C(rain)", "14,400 levels"),
        ("pos ~ log(rain)", r"'log\(rain\)' is infinite or undefined in data rows"),
        ("pos ~ scale(log(year - 2000))", "infinite or undefined"),
        ("pos ~ I(log(rain) > 0)", "infinite or undefined"),
        ("pos ~ I(age * 1e200):I(rain * 1e200)", "infinite or undefined"),
        ("pos ~ I(age * 9**9**9)", "infinite or undefined"),
        ("pos ~ print(age)", r"print\(\) is not allowed"),
        ("pos ~ np.load('file')", "is not allowed"),
        ("pos ~ age.sum()", "is not allowed"),
        ("pos ~ I(age[0])", "is not allowed"),
        ("pos ~ I(log(age)(age))", "is not allowed"),
        ("pos ~ I(log(age).real)", "no column"),
        ("pos ~ I(lambda: age)", "no column"),
        ("pos ~ scale(age, state=1)", "is not allowed"),
        ("pos ~ formula", "no column 'formula'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refused_formulas(sites, formula, message):
    with pytest.raises(InputError, match=message) as caught:
        build(formula, sites)
    assert "_column" not in str(caught.value)


def test_labels_must_differ(sites):
    with pytest.raises(InputError, match="both be called 'Intercept'"):
        build("pos ~ Intercept", sites.assign(Intercept=sites.age))
