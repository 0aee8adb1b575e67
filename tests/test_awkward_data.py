"""Data that have broken other packages. Each model gives the right answer, or an error that names the cause."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from tests.support import ANYWHERE, QUICK, XY, assert_same_fit, field, quick_fit

TABLE = field()
LATTICES = [name for name in QUICK if name not in ANYWHERE]


@functools.cache
def clean(name):
    return quick_fit(name, TABLE)


def changed(column, rows, values):
    table = TABLE.astype({column: object if isinstance(values, str) else float})
    table.loc[rows, column] = values
    return table


def crowded():
    """Two sites at one point with opposite responses, and ten within 1e-8."""
    table = TABLE.copy()
    table.loc[[0, 1], ["x", "y", "z"]] = [[1.0, 1.0, 0], [1.0, 1.0, 1]]
    table.loc[100:109, ["x", "y"]] = 8 + np.random.default_rng(0).uniform(0, 1e-8, (10, 2))
    return table


def assert_sound(fit, table):
    assert fit.converged and np.all(np.isfinite(fit.bse)) and np.all(np.isfinite(fit.spatial))
    assert fit.predict(table).eval("0 <= lower <= probability <= upper <= 1").all()


@pytest.mark.parametrize("name", QUICK)
class TestEachModel:
    def test_sites_that_coincide_or_nearly(self, name):
        if name in LATTICES:
            with pytest.raises(sb.InputError, match=r"one row a cell, but \(1, 1\) has several"):
                quick_fit(name, crowded())
            return
        assert_sound(fit := quick_fit(name, crowded()), crowded())
        assert abs(fit.params.a - clean(name).params.a) < clean(name).bse.a
        assert "nan" not in str(fit.summary())

    def test_sites_on_a_line(self, name):
        table = TABLE.assign(x=np.arange(196.0), y=2.0)
        if name == "two-scale":
            with pytest.raises(sb.InputError, match="Grid"):
                quick_fit(name, table)
            return
        options = {"model": sb.MaxStable(neighbors=4)} if name == "max-stable" else {}
        assert_sound(fit := quick_fit(name, table, **options), table)
        assert fit.conf_int().lower.a > 0 and set(fit.grid().y) == {2.0}

    def test_gaps_drop_their_rows_and_no_others(self, name):
        extra = TABLE[:4].assign(x=[np.nan, 15, 16, 17], z=[1, np.nan, 0, 1], a=[0, 0, np.nan, 0], o=[0, 0, 0, np.nan])
        table = pd.concat([extra, TABLE.assign(o=0.0)], ignore_index=True).assign(unused=np.nan)
        with pytest.warns(sb.DataWarning, match="Dropped 4 of 200 rows"):
            fit = quick_fit(name, table, offset="o")
        assert_same_fit(clean(name), fit)

    def test_metres_for_kilometres(self, name):
        with pytest.warns(sb.DataWarning, match="2 of 2 new sites lie far outside the data.*units"):
            clean(name).predict(TABLE[:2].assign(x=1000 * TABLE.x, y=1000 * TABLE.y))

    def test_a_single_row(self, name):
        np.testing.assert_allclose(clean(name).predict(TABLE[50:51]), clean(name).predict(TABLE)[50:51], atol=1e-9)

    @pytest.mark.parametrize("shift, scale", [(3e6, 1e6), (2009.5, 3.0)])
    def test_a_covariate_in_millions_or_years(self, name, shift, scale):
        table = TABLE.assign(a=shift + scale * TABLE.a)
        fit = quick_fit(name, table)
        np.testing.assert_allclose(fit.predict(table), clean(name).predict(TABLE), atol=1e-4)
        assert fit.bse.a * scale == pytest.approx(clean(name).bse.a, rel=1e-3)

    def test_an_offset_is_carried_through(self, name):
        # An offset that a term can absorb changes that coefficient and nothing else.
        table = TABLE.assign(o=0.3 * TABLE.a)
        fit, plain = quick_fit(name, table, offset="o"), clean(name)
        assert fit.params.a == pytest.approx(plain.params.a - 0.3, abs=1e-3)
        np.testing.assert_allclose(fit.predict(table), plain.predict(TABLE), atol=5e-3)
        assert np.mean(fit.simulate(5) != plain.simulate(5)) < 0.01
        found, wanted = (sb.cross_validate(one, folds=2, blocks=16).predictions for one in (fit, plain))
        np.testing.assert_allclose(found, wanted, atol=0.02)

    def test_longitudes_across_the_date_line(self, name):
        degrees = TABLE.assign(x=(TABLE.x / 100 + 359.925) % 360 - 180, y=TABLE.y / 100)
        assert degrees.x.min() < 0 < degrees.x.max()
        fit, elsewhere = (quick_fit(name, degrees.assign(x=x), lonlat=True) for x in (degrees.x, TABLE.x / 100))
        np.testing.assert_allclose(fit.params, elsewhere.params, atol=0.02)
        assert (grid := fit.grid()).x.abs().between(179.9, 180).all() and grid.x.min() < 0 < grid.x.max()

    @pytest.mark.parametrize(
        "table, formula, options, message",
        [
            (changed("a", 3, np.inf), "z ~ a", {}, r"'a' is infinite in data row 4 .*Correct"),
            (changed("x", 3, -np.inf), "z ~ a", {}, r"'x' is infinite in data row 4 "),
            (TABLE.assign(z=0), "z ~ a", {}, "'z' is no in every row"),
            (
                TABLE.assign(z=TABLE.z * (TABLE.soil != "clay")),
                "z ~ soil",
                {},
                "only zeros where 'soil' is 'clay'.*Merge",
            ),
            (TABLE.assign(z=TABLE.a > 0), "z ~ a", {}, "separated by 'a'.*Remove"),
            (TABLE.assign(b=2 * TABLE.a), "z ~ a + b", {}, "'a', 'b' are collinear.*Remove"),
            (TABLE[10:16], "z ~ a * x * y", {}, "8 terms but .* 6 usable rows"),
            (changed("z", 3, 5).assign(n=2), "z ~ a", {"trials": "n"}, "'z' is 5 in data row 4 .*more than the trials"),
            (TABLE.assign(z=TABLE.z + 1), "z ~ a", {}, r"coded 1/2: write I\(z == 2\)"),
            (TABLE.assign(z=TABLE.z / 2), "z ~ a", {}, "proportion: give the count"),
            (changed("y", 3, 95), "z ~ a", {"lonlat": True}, "latitude, column 'y', is beyond ±90 in data row 4"),
            (TABLE, "z ~ siol", {}, "Did you mean 'soil'"),
            (changed("a", 3, "<0.5"), "z ~ a", {}, "'a' has text .*'<0.5', in data row 4 .*Correct"),
        ],
        ids=lambda value: value if isinstance(value, str) and "~" not in value else "",
    )
    def test_refusals(self, name, table, formula, options, message):
        with pytest.raises(sb.InputError, match=message):
            quick_fit(name, table, formula, **options)


@pytest.mark.parametrize("name", QUICK)
def test_trials_are_their_rows_of_zeros_and_ones(name):
    rng, table = np.random.default_rng(1), TABLE[::4].assign(n=4)
    table["z"] = rng.binomial(4, 0.2 + 0.5 * table.z)
    if name in LATTICES:
        with pytest.raises(sb.InputError, match="For trials, use"):
            quick_fit(name, table, trials="n")
        return
    rows = table.loc[table.index.repeat(4)].assign(z=(np.arange(4) < table.z.to_numpy()[:, None]).ravel())
    options = {"model": sb.MaxStable(nearest=9)} if name == "max-stable" else {}
    counted, expanded = quick_fit(name, table, trials="n", **options), quick_fit(name, rows, **options)
    np.testing.assert_allclose(counted.params, expanded.params, atol=1e-4)
    np.testing.assert_allclose(counted.predict(table).probability, expanded.predict(table).probability, atol=0.02)
    draws = counted.simulate(200)
    assert draws.max() == 4 and draws.mean() == pytest.approx(table.z.mean(), rel=0.15)
    # So few sites can leave a fold's dependence without an estimate, in both forms alike.
    with warnings.catch_warnings(action="ignore", category=sb.ConvergenceWarning):
        found, wanted = (sb.cross_validate(one, folds=2, split="random").scores for one in (counted, expanded))
    np.testing.assert_allclose(found[["log_loss", "brier"]], wanted[["log_loss", "brier"]], atol=0.01)


def test_levels_that_the_fit_did_not_see():
    table = TABLE.assign(soil=TABLE.soil.mask((TABLE.x <= 2) & (TABLE.y <= 2), "peat"))
    table.loc[[0, 1], "z"] = 0, 1
    fit = quick_fit("cross-ratio", table, "z ~ soil")
    pd.testing.assert_frame_equal(fit.predict(table[table.soil == "sand"]), fit.predict(table)[table.soil == "sand"])
    with pytest.raises(sb.InputError, match=r"'soil' is 'silt' in data row 1 .*knows only"):
        fit.predict({"x": 1, "y": 1, "soil": "silt"})
    with pytest.raises(sb.InputError, match=r"'soil' is 'peat' only in fold \d, in data rows 1, 2, 15, 16 .*Merge"):
        sb.cross_validate(fit, blocks=9, folds=3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"model": sb.CrossRatio(max_distance=10)}, "pairs, and the limit is 100,000,000"),
        ({"model": sb.SpatialProbit(), "method": "genz"}, "needs about .* GB"),
        ({"model": sb.SpatialLogit(), "method": "laplace"}, "Use method='blocks'"),
        ({"model": sb.SpatialLogit(knots=60), "method": "mcmc"}, "2,500 knots at most"),
        ({"model": sb.SpatialLogit(block_size=50_000)}, "at most 5,000 locations"),
    ],
)
def test_limits_refuse_before_allocating(options, message):
    rng, n = np.random.default_rng(0), 200_000
    with pytest.raises(sb.InputError, match=message):
        sb.fit("z ~ 1", {"x": rng.random(n), "y": rng.random(n), "z": rng.random(n) < 0.5}, coords=XY, **options)
