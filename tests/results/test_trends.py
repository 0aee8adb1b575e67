"""Trends, intercepts over time, and the check and the folds that go with them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio import Affine
from scipy import optimize, special, stats

import spatbin_jax as sb
from spatbin_jax.results.checks.whole_times import whole_times
from spatbin_jax.results.maps.mapping import MapRequest, mapped
from spatbin_jax.runtime import memory
from spatbin_jax.runtime.devices import computing
from tests.support import XY

YEARS = [2010, 2011, 2012, 2015, 2016, 2018]
SITES = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (30, 2)), columns=XY)
SITES = SITES.assign(zone=np.where(SITES.x < 50, "west", "east"), hectares=np.arange(1.0, 31))
NO_FIELD = {"trials": "n", "model": sb.SpatialLogit(field=False)}
HELD = {"variance": 0.5, "range": 20.0, "variance[year]": 0.3, "rho[year]": 0.6}


def survey(seed=0, by_year=0.5, field=1.0):
    rng = np.random.default_rng(seed)
    table = pd.concat([SITES.assign(year=year, good=by_year * rng.normal()) for year in YEARS], ignore_index=True)
    log_odds = field * np.sin(table.x / 15) - 0.1 * (table.year - 2014) + table.good
    return table.assign(n=10, k=rng.binomial(10, special.expit(log_odds)))


TABLE = survey()


def spatial_fit(table=TABLE, formula="k ~ year + ar1(year)", **options):
    return sb.fit(formula, table, coords=XY, trials="n", model=sb.SpatialLogit(), **options)


@pytest.fixture(scope="module")
def fit():
    return spatial_fit()


def test_a_trend_is_the_weighted_mean_of_predictions_and_of_their_draws(fit):
    times, shares = [2010, 2013, 2018, 2020], SITES.hectares.to_numpy() / SITES.hectares.sum()
    found = fit.trend(SITES, weights="hectares", times=times, baseline=2013, draws=4000)
    stacked = pd.concat([SITES.assign(year=year) for year in times], ignore_index=True)
    means = fit.predict(stacked).probability.to_numpy().reshape(4, -1) @ shares
    np.testing.assert_allclose(found.probability, means, atol=1e-6)
    np.testing.assert_allclose(found.total, means * SITES.hectares.sum(), rtol=1e-5)
    np.testing.assert_allclose(found.rate, np.polyfit(times, means, 1)[0], atol=1e-6)
    draws = fit.sample(stacked, 4000, seed=1).reshape(4000, 4, -1) @ shares
    ends = np.quantile(draws - draws[:, [1]], [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(found[["change_lower", "change_upper"]], ends, atol=0.04)
    assert found.surveyed.tolist() == [True, False, True, False] and not found.loc[2013, "change"]


def test_a_time_far_from_the_survey_gets_an_answer(fit):
    with pytest.warns(sb.DataWarning, match="far from"):
        found = fit.trend(SITES, times=[-1e100, 2010]).probability.to_numpy()
    assert 0 < found[0] < 1 and found[1] == pytest.approx(fit.predict(SITES.assign(year=2010)).probability.mean())


def test_the_chance_under_a_very_wide_spread_against_quadrature():
    mean, spread = np.array([1.0, -40.0, 3e8]), np.array([2.0, 31.0, 1e9])
    wanted = [
        stats.logistic.expect(lambda noise, one=one, sd=sd: special.ndtr((one + noise) / sd))
        for one, sd in zip(mean, spread, strict=True)
    ]
    np.testing.assert_allclose(sb.SpatialLogit().regression.link.probability({}, mean, spread**2), wanted, atol=1e-8)


def test_areas_add_up_to_the_region_and_each_gets_a_panel(fit):
    by_zone = fit.trend(SITES, by="zone")
    np.testing.assert_allclose(by_zone.total.groupby("year").sum(), fit.trend(SITES).total)
    figure = fit.plot_trend(by_zone, "change")
    assert [axes.get_title("left") for axes in figure.axes] == ["east", "west"]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata().T, [YEARS, by_zone.change["east"]])


def test_rasters_give_the_trend_of_their_cells_that_have_values(tmp_path):
    fit, values = spatial_fit(formula="k ~ hectares + ar1(year)", fixed=HELD), np.array([[5.0, np.nan], [10, 20]])
    profile = {"width": 2, "height": 2, "count": 1, "dtype": "float64", "transform": Affine(50, 0, 0, 0, -50, 100)}
    with rasterio.open(tmp_path / "h.tif", "w", **profile) as file:
        file.write(values, 1)
    found = fit.trend({"hectares": tmp_path / "h.tif"})
    wanted = fit.trend({"x": [25, 25, 75], "y": [75, 25, 25], "hectares": [5, 10, 20]})
    np.testing.assert_allclose(found[["probability", "left_out"]], wanted[["probability", "left_out"]])


def test_dates_give_the_rate_of_a_year():
    dated = TABLE.assign(day=pd.to_datetime(TABLE.year.astype(str) + "-06-01"))
    held = {name.replace("year", "day"): value for name, value in HELD.items()}
    found = spatial_fit(dated, "k ~ ar1(day)", fixed=held).trend(SITES, baseline="2012-06-01")
    wanted = spatial_fit(formula="k ~ ar1(year)", fixed=HELD).trend(SITES, baseline=2012)
    np.testing.assert_allclose(found[["change", "rate"]], wanted[["change", "rate"]], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"new": TABLE}, "several times of their own"),
        ({"baseline": 1999}, "one of the trend's times"),
        ({"by": "year"}, "by 'year' already"),
        ({"times": []}, "given as the fit's times are"),
        ({"times": range(10**12)}, "too many for the memory"),
        ({"times": [-1e300, 2010]}, "-1e.300, in 'year', is too large"),
    ],
)
def test_bad_trends(fit, options, message):
    with pytest.raises(sb.InputError, match=message):
        fit.trend(**{"new": SITES} | options)


def test_a_million_times_need_more_than_four_gigabytes(fit, monkeypatch):
    monkeypatch.setattr(memory, "usable_memory", lambda: 4e9)
    with pytest.raises(sb.InputError, match=r"1,000,000 times would take at least .* Give fewer `times`"):
        fit.trend(SITES[:1], times=range(10**6))


def test_a_value_for_a_forecast_leaves_the_surveyed_times_their_own():
    fit = spatial_fit(formula="k ~ good + ar1(year)", fixed=HELD)
    with pytest.warns(sb.DataWarning, match="only to the times with no survey"):
        found = fit.trend(SITES, times=[2010, 2018, 2020], at={"good": 1.0}).probability
    np.testing.assert_allclose(found[:2], fit.trend(SITES, times=[2010, 2018]).probability)
    assert found[2020] == pytest.approx(fit.predict(SITES.assign(year=2020, good=1.0)).probability.mean())


def test_labels_that_only_number_the_cells_are_seen_through_at_several_times():
    table = TABLE.assign(plot=np.tile(np.arange(30), 6))
    fit = spatial_fit(table, "k ~ ar1(year) + (1 | plot)", fixed=HELD | {"variance[plot]": 0.2})
    with pytest.warns(sb.DataWarning, match="only numbers the new sites"):
        found = fit.trend(SITES.assign(plot=np.roll(np.arange(30), 1)))
    pd.testing.assert_frame_equal(found, fit.trend(SITES))


def test_the_effects_of_times_are_drawn_in_order_on_a_line(fit):
    line = fit.plot("groups").axes[0].lines[-1]
    np.testing.assert_allclose(line.get_xydata().T, [YEARS, fit.random_effects["year"].estimate])


def test_ar1_against_a_plain_laplace_approximation_and_its_forecast():
    held = {name: HELD[name] for name in ("variance[year]", "rho[year]")}
    fit = sb.fit("k ~ ar1(year)", TABLE, **NO_FIELD, method="laplace", fixed=held)
    precision = np.linalg.inv(0.3 * 0.6 ** np.abs(np.subtract.outer(YEARS, YEARS)))
    when, intercept = np.searchsorted(YEARS, TABLE.year), fit.params.Intercept

    def loss(effects):
        chance = special.expit(intercept + effects[when])
        return effects @ precision @ effects / 2 - stats.binom.logpmf(TABLE.k, 10, chance).sum()

    peak = optimize.minimize(loss, np.zeros(6))
    curvature = np.diag(300 * stats.logistic.pdf(intercept + peak.x)) + precision
    assert fit.loglik == pytest.approx(-peak.fun - np.linalg.slogdet(np.linalg.solve(precision, curvature))[1] / 2)
    forecast = fit.predict({"year": [2018, 2020]}, scale="link").iloc[:, 0] - intercept
    np.testing.assert_allclose(forecast, peak.x[-1] * np.array([1, 0.6**2]), atol=1e-4)


def test_ar1_in_blocks_gives_the_dense_trend():
    dense, blocks = (spatial_fit(fixed=HELD, method=method) for method in ("ep", "blocks"))
    found, wanted = (one.trend(SITES, times=[2010, 2014, 2020], draws=4000) for one in (blocks, dense))
    np.testing.assert_allclose(found.probability, wanted.probability, atol=0.005)
    np.testing.assert_allclose(found[["lower", "upper"]], wanted[["lower", "upper"]], atol=0.03)


def test_years_that_differ_fail_a_check_until_they_get_a_term(fit):
    check = spatial_fit(formula="k ~ year").check()["times"]
    assert check.passed is False and "ar1(year)" in check.remedy
    assert "times" not in fit.check().table.index


def test_the_check_of_times_has_uniform_p_values_where_years_share_nothing():
    fits = [spatial_fit(survey(seed, by_year=0), "k ~ year", method="ep") for seed in range(25)]
    with computing():
        assert stats.kstest([whole_times(one)[1] for one in fits], "uniform").pvalue > 0.001


def test_a_forecast_is_made_from_earlier_times_alone():
    options = {"method": "ep", "fixed": HELD}
    found = sb.cross_validate(spatial_fit(**options), split="forecast", folds=3).predictions
    assert found.fold.groupby(TABLE.year).first().tolist() == [0, 0, 0, 1, 2, 3]
    assert found.spatial[TABLE.year <= 2012].isna().all()
    earlier, held = spatial_fit(TABLE[TABLE.year < 2016], **options), TABLE.year == 2016
    np.testing.assert_allclose(found.spatial[held], earlier.predict(TABLE[held]).probability, atol=1e-3)


def test_a_fold_that_fails_names_its_times_and_the_parameter():
    with pytest.warns(sb.ConvergenceWarning) as caught:
        result = sb.cross_validate(spatial_fit(method="ep", max_steps=1), split="forecast", folds=2)
    assert "1 (year 2015 to 2016)" in str(caught[-1].message) and "The trouble is most in " in str(result)
    assert [text.get_text() for text in result.plot().axes[0].get_legend().get_texts()] == ["only fitted", "1", "2"]


def test_the_command_gives_the_same_table(fit, spatbin):
    fit.save("f.spatbin")
    SITES.to_csv("s.csv", index=False)
    flags = "--by", "zone", "--times", "2010,2018", "--output", "t.csv", "--plot", "t.png"
    assert spatbin("trend", "f.spatbin", "s.csv", *flags)[0] == 0 and Path("t.png").exists()
    # Older pandas reads a last digit differently. Sites that miss the data's own by that much take other draws.
    wanted = fit.trend("s.csv", by="zone", times=[2010, 2018]).reset_index()
    pd.testing.assert_frame_equal(pd.read_csv("t.csv"), wanted, check_dtype=False, atol=1e-6)


GEARED = TABLE.assign(gear=np.where(TABLE.year < 2015, "old", "new"), since=TABLE.year - 2010.0)


@pytest.fixture(scope="module")
def geared():
    return spatial_fit(GEARED, "k ~ gear + since + I(hectares**2) + ar1(year)", fixed=HELD)


def mean_predictions(fit, table):
    return fit.predict(table).probability.groupby(table.year).mean()


def test_a_gear_that_changed_with_time_is_held_if_it_is_given(geared):
    wanted = mean_predictions(geared, GEARED.assign(gear="old"))
    np.testing.assert_allclose(geared.trend(SITES.assign(gear="old")).probability, wanted, atol=1e-6)
    np.testing.assert_allclose(geared.trend(SITES, at={"gear": "old"}).probability, wanted, atol=1e-6)
    np.testing.assert_allclose(geared.trend(SITES).probability, mean_predictions(geared, GEARED), atol=1e-6)
    surface = mapped(geared, MapRequest(SITES.assign(gear="old"), time=2018))
    assert surface.table.probability.mean() == pytest.approx(wanted[2018])


def test_one_years_rows_hold_the_gear_but_not_the_time_under_another_name(geared):
    with pytest.warns(sb.DataWarning, match="'since' restates"), pytest.warns(sb.DataWarning, match="'gear'.*is held"):
        found = geared.trend(GEARED[GEARED.year == 2010])
    np.testing.assert_allclose(found.probability, mean_predictions(geared, GEARED.assign(gear="old")), atol=1e-6)


def test_with_no_new_sites_a_covariate_is_averaged_over_the_fitted_ones(geared):
    found = geared.trend()
    np.testing.assert_allclose(found.probability, mean_predictions(geared, GEARED), atol=1e-6)
    np.testing.assert_allclose(found.weight, len(SITES))
    with pytest.raises(sb.InputError, match="needs 'hectares' throughout"):
        geared.trend(weights="people.tif")


def test_a_site_whose_covariate_varied_is_averaged_over_its_rows():
    table = TABLE.assign(hectares=TABLE.hectares + 10 * ((TABLE.year == 2010) & (TABLE.x < 50)))
    fit = sb.fit("k ~ year + hectares", table, coords=XY, time="year", **NO_FIELD)
    chances = fit.predict(table.assign(year=2012)).probability
    assert fit.trend(times=2012).probability[2012] == pytest.approx(chances.mean())
    assert fit.trend(times=2012, weights="hectares").total[2012] == pytest.approx(chances @ table.hectares / len(YEARS))
    many = fit.trend(SITES[:1], times=np.linspace(2010, 2018, 12_001), draws=20).probability
    assert len(many) == 12_001 and many.iloc[0] == pytest.approx(
        fit.predict(SITES[:1].assign(year=2010)).probability[0]
    )


def test_totals_on_the_grid_name_the_covariates_that_it_holds(geared):
    with pytest.warns(sb.DataWarning, match="median or commonest value of 'hectares', so"):
        typical = geared.aggregate(None, "year", draws=20)
    pd.testing.assert_frame_equal(geared.aggregate(None, "year", at={"hectares": 15.0}, draws=20), typical)


def test_seasons_keep_their_labels_and_give_the_trend_of_their_first_years(tmp_path):
    labels = {year: f"{year - 5}-{year - 2004:02}" for year in [*YEARS, 2020]}
    table, formula = TABLE.assign(year=TABLE.year.map(labels)), "k ~ zone + ar1(year)"
    spatial_fit(table, formula, fixed=HELD).save(tmp_path / "f.spatbin")
    fit, by_year = sb.load(tmp_path / "f.spatbin"), spatial_fit(formula=formula, fixed=HELD)
    found = fit.trend(SITES, times=labels.values(), baseline="2006/2007")
    assert found.index.tolist() == list(labels.values())
    np.testing.assert_allclose(found.rate, by_year.trend(SITES, times=labels).rate, atol=1e-6)
    assert "from 2005-06 to 2013-14" in str(fit.summary()) and set(fit.grid().year) == {"2013-14"}
    assert fit.random_effects["year"].index.tolist() == found.index[:-1].tolist()
    for figure in (fit.plot_trend(found), fit.plot("groups")):
        assert figure.axes[0].lines[-1].get_xdata()[:4].tolist() == [2005, 2006, 2007, 2010]
        assert figure.axes[0].xaxis.get_major_formatter()(2009, 0) == "2009-10"
