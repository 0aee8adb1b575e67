"""Tables, rasters and grids all become cells, and are filled in and checked alike."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import spatbin_jax as sb
from tests.rasters import UTM, centres, polygons, read_bands, write_raster
from tests.support import XY

LEFT, TOP, CELL, SHAPE = 400_000, 1_020_000, 1000, (20, 20)
X, Y = centres(SHAPE, LEFT, TOP, CELL)
NETS = 52.5 + 22.5 * np.sin(X / 3000) * np.cos(Y / 4000)
ZONES = (1 + (X - LEFT) // 5000 + 4 * ((TOP - Y) // 5000)).astype("uint8")
CELLS = pd.DataFrame({"x": X.ravel(), "y": Y.ravel(), "nets": NETS.ravel(), "people": 100.0})
HELD = {"variance": 0.05, "range": 3000}
STUDY = {"coords": XY, "trials": "n", "crs": UTM, "model": sb.SpatialLogit()}
FEW = {"draws": 40}


def box(left, right, top=0, bottom=20):
    return LEFT + 1000 * left, TOP - 1000 * bottom, LEFT + 1000 * right, TOP - 1000 * top


DISTRICTS = polygons(UTM, **{str(1 + i + 4 * j): box(5 * i, 5 * i + 5, 5 * j, 5 * j + 5) for j, i in np.ndindex(4, 4)})
HALVES = polygons(UTM, west=box(0, 7), east=box(7, 20))


def raster(path, values, **options):
    return write_raster(path, values, **{"left": LEFT, "top": TOP, "cell": CELL, "crs": UTM} | options)


def warned(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(), [str(one.message) for one in caught]


@pytest.fixture(scope="module")
def survey():
    """96 villages, numbered from 1, in 16 districts whose probabilities run from 5% to 80%."""
    rng = np.random.default_rng(0)
    table = CELLS.assign(district=ZONES.ravel()).groupby("district").sample(6, random_state=0).reset_index(drop=True)
    logit = np.linspace(-3, 1.5, 16)[table.district - 1] + (52.5 - table.nets) / 30
    return table.assign(village=1 + rng.permutation(96), n=200, k=rng.binomial(200, special.expit(logit)))


@pytest.fixture(scope="module")
def plain(survey):
    return sb.fit("k ~ nets", survey, **STUDY, fixed={"variance": 1.5, "range": 8000})


@pytest.fixture(scope="module")
def villages(survey):
    return sb.fit("k ~ nets + (1 | village)", survey, **STUDY, fixed=HELD | {"variance[village]": 1.5})


@pytest.fixture(scope="module")
def districts(survey):
    return sb.fit("k ~ nets + (1 | district)", survey, **STUDY, fixed=HELD | {"variance[district]": 2})


class TestUnits:
    def test_shares_among_percentages_are_named_with_both_ranges(self, plain, survey, tmp_path):
        table, layers = CELLS.assign(nets=CELLS.nets / 100), {"nets": raster(tmp_path / "n.tif", NETS / 100)}
        for call in (lambda: plain.predict(table), lambda: plain.predict_raster(layers, tmp_path / "map.tif")):
            (said,) = warned(call)[1]
            assert "'nets' is probably in other units" in said and f"to {NETS.max() / 100:.4g} here" in said
            assert f"{survey.nets.min():.4g} to {survey.nets.max():.4g} in the fit" in said

    def test_also_where_they_lie_inside_the_fitted_range(self, survey):
        fit = sb.fit("k ~ nets", survey.assign(nets=survey.nets - survey.nets.min()), **STUDY, fixed=HELD)
        with pytest.warns(sb.DataWarning, match="other units"):
            fit.predict(CELLS.assign(nets=CELLS.nets / 100))

    def test_a_little_beyond_the_range_is_quiet_and_a_few_strays_are_no_change_of_units(self, plain):
        plain.predict(CELLS.assign(nets=CELLS.nets + 5))
        (said,) = warned(lambda: plain.predict(CELLS.assign(nets=CELLS.nets.mask(CELLS.index < 3, 150))))[1]
        assert said.startswith("3 of 400 cells have a covariate outside the range") and "units" not in said

    def test_a_report_says_it_first_and_once(self, plain, tmp_path):
        table = CELLS.assign(nets=CELLS.nets / 100)
        said = warned(lambda: plain.report(tmp_path / "r.html", table, by=HALVES, **FEW))[1]
        page = (tmp_path / "r.html").read_text()
        assert len(said) == page.count("other units") == 1 and page.index("other units") < page.index("<section>")


class TestAreasThatAreLevels:
    def test_polygons_zones_and_columns_give_the_districts_their_effects(self, districts, tmp_path):
        layers, zones = {"nets": raster(tmp_path / "n.tif", NETS)}, raster(tmp_path / "z.tif", ZONES)
        wanted = districts.predict(CELLS.assign(district=ZONES.ravel())).probability.groupby(ZONES.ravel()).mean()
        assert wanted.min() < 0.08 and wanted.max() > 0.7
        coded = DISTRICTS.assign(district=range(1, 17), name=[f"place {one}" for one in range(16)])
        for new, by in (
            (layers, DISTRICTS),
            (layers, zones),
            (layers, coded),
            (CELLS, DISTRICTS),
            (CELLS, zones),
            (CELLS.assign(zone=ZONES.ravel()), "zone"),
        ):
            np.testing.assert_allclose(districts.aggregate(new, by, **FEW).probability, wanted, rtol=1e-4)

    def test_a_cell_on_a_border_takes_each_sides_effect(self, districts):
        areas = polygons(UTM, **{"1": box(0, 4.5, 0, 5), "2": box(4.5, 10, 0, 5)})
        found = districts.aggregate(CELLS, areas, "people", **FEW).total["2"]
        shares = np.clip((CELLS.x - LEFT) / 1000 - 4, 0, 1) * (CELLS.x < LEFT + 10_000) * (CELLS.y > TOP - 5000)
        assert found == pytest.approx(100 * shares @ districts.predict(CELLS.assign(district=2)).probability)

    def test_zones_that_only_share_their_numbers_with_villages_do_not(self, villages):
        found = villages.aggregate(CELLS.assign(zone=ZONES.ravel()), "zone", **FEW).probability
        np.testing.assert_allclose(found, villages.predict(CELLS).probability.groupby(ZONES.ravel()).mean())


class TestNobodyVanishes:
    def test_a_table_that_covers_half_a_polygon_counts_the_rest(self, plain, tmp_path):
        people, whole = raster(tmp_path / "p.tif", np.full(SHAPE, 100.0)), polygons(UTM, all=box(0, 20))
        west = CELLS[CELLS.x < LEFT + 10_000]
        with pytest.warns(sb.DataWarning, match="50% of the weight in 'all' lies where there is no prediction"):
            found = plain.aggregate(west, whole, people, **FEW).loc["all"]
        assert (found.weight, found.left_out) == pytest.approx((20_000, 20_000))
        with pytest.warns(sb.DataWarning, match="leave out 50% or more of the ground in 'all'"):
            assert np.isnan(plain.aggregate(west, whole, "people", **FEW).left_out["all"])

    def test_so_does_the_fits_own_grid(self, plain, tmp_path):
        people = raster(tmp_path / "p.tif", np.full((20, 40), 100.0))
        found, said = warned(lambda: plain.aggregate(None, polygons(UTM, all=box(0, 40)), people, **FEW).loc["all"])
        assert found.weight + found.left_out == pytest.approx(80_000) and found.left_out > 40_000
        assert any("totals there are too low" in one for one in said)

    def test_coarse_cells_are_shared_across_a_border(self, plain):
        x, y = centres((4, 4), LEFT, TOP, 5000)
        coarse = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "nets": 50.0, "people": 5000.0})
        assert plain.aggregate(coarse, HALVES, "people", **FEW).weight.tolist() == pytest.approx([28_000, 52_000])

    def test_a_stack_of_copies_is_warned_of_but_not_age_groups(self, plain):
        stack = pd.concat([CELLS.assign(year=year) for year in (2019, 2020, 2021)], ignore_index=True)
        with pytest.warns(sb.DataWarning, match="about 3 rows of the same weight.*add their column to `by`"):
            plain.aggregate(stack, HALVES, "people", **FEW)
        ages = plain.aggregate(stack.assign(people=stack.year - 2018), HALVES, "people", **FEW)
        assert ages.weight.tolist() == pytest.approx([6 * 140, 6 * 260])


class TestLevels:
    @staticmethod
    def width(fit, table, **options):
        found = fit.aggregate(table.assign(all=1), "all", draws=200, **options).loc[1]
        return found.upper - found.lower

    def test_a_group_may_be_written_as_a_factor(self, survey, villages):
        fixed = HELD | {"variance[factor(village)]": 1.5}
        wrapped = sb.fit("k ~ nets + (1 | factor(village))", survey, **STUDY, fixed=fixed)
        assert self.width(wrapped, CELLS) == pytest.approx(self.width(villages, CELLS))

    def test_one_made_up_level_is_not_one_village(self, villages):
        with pytest.warns(sb.DataWarning, match="'dummy' of 'village' spreads much further"):
            assert self.width(villages, CELLS.assign(village="dummy")) == pytest.approx(self.width(villages, CELLS))
        assert self.width(villages, CELLS.assign(village="dummy"), groups="new") < 0.2
        assert self.width(villages, CELLS.iloc[[0, 0, 1]].assign(village="unsurveyed")) > 0.5

    def test_cells_that_are_numbered_take_no_villages_effects(self, villages, survey):
        with pytest.warns(sb.DataWarning, match="only numbers the new sites"):
            found = villages.predict(CELLS.assign(village=CELLS.index + 1))
        pd.testing.assert_frame_equal(found, villages.predict(CELLS))
        assert np.abs(villages.predict(survey).probability - survey.k / 200).max() < 0.03

    def test_a_gap_is_no_level_in_particular(self, villages, survey):
        found = villages.predict(survey.assign(village=survey.village.mask(survey.index < 5)))
        pd.testing.assert_frame_equal(found[:5], villages.predict(survey.drop(columns="village"))[:5])
        pd.testing.assert_frame_equal(found[5:], villages.predict(survey)[5:])

    def test_the_effect_can_be_left_out_or_averaged_over(self, villages):
        cells = CELLS[::90]
        new, zero, average = (villages.predict(cells, median=True, groups=one) for one in ("new", "zero", "average"))
        variances = [(special.logit(one.upper) - special.logit(one.lower)) ** 2 / 3.919928**2 for one in (new, zero)]
        np.testing.assert_allclose(variances[0] - variances[1], 1.5, rtol=1e-4)
        np.testing.assert_allclose(average.probability, new.probability)
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        averaged = special.expit(special.logit(zero.to_numpy())[:, 1:, None] + 1.5**0.5 * nodes) @ weights
        np.testing.assert_allclose(average.to_numpy()[:, 1:], averaged / weights.sum(), atol=2e-3)
        for choice, wanted in (("zero", zero), ("average", average)):
            drawn = villages.sample(cells, 4000, groups={"village": choice})
            np.testing.assert_allclose(
                np.quantile(drawn, [0.025, 0.975], axis=0).T, wanted[["lower", "upper"]], atol=0.01
            )

    def test_a_choice_that_cannot_be_used_says_so(self, villages, plain):
        with pytest.raises(sb.InputError, match="one of 'new', 'average', 'zero'"):
            villages.predict(CELLS, groups="none")
        with pytest.raises(sb.InputError, match=r"names 'farm'.*groupings are 'village'"):
            villages.predict(CELLS, groups={"farm": "zero"})
        with pytest.warns(UserWarning, match="`groups` was not used"):
            plain.predict(CELLS, groups="zero")


@pytest.mark.parametrize("term", ["cos(aspect * pi / 180)", "s(aspect, bs='cc', k=5, period=360)"])
@pytest.mark.parametrize("cell", [500, 1250], ids=["finer", "coarser"])
def test_angles_on_another_grid_are_not_averaged(survey, tmp_path, term, cell):
    aspect = np.random.default_rng(0).uniform(0, 360, len(survey))
    table = survey.assign(aspect=aspect, k=np.round(200 * special.expit(1.5 * np.cos(np.radians(aspect)))))
    fit, side = sb.fit(f"k ~ {term}", table, **STUDY, fixed=HELD), 20_000 // cell
    north = np.where(np.indices((side, side)).sum(axis=0) % 2, 359.0, 1.0)
    layers = {"grid": raster(tmp_path / "g.tif", NETS), "aspect": raster(tmp_path / "a.tif", north, cell=cell)}
    with pytest.warns(sb.DataWarning, match="takes the value at its centre"):
        fit.predict_raster(layers, tmp_path / "map.tif")
    np.testing.assert_allclose(read_bands(tmp_path / "map.tif")[0]["probability"], special.expit(1.5), atol=0.03)


class TestTimes:
    @pytest.fixture(scope="class")
    @staticmethod
    def fit(survey):
        table = survey.assign(year=2014 + survey.index % 4 * 2)
        table = table.assign(since=table.year - 2014, rain=np.sin(table.year), k=20 + 15 * (table.year - 2014))
        fixed = HELD | {"variance[time]": 0.05, "range[time]": 3000}
        return sb.fit("k ~ since + rain", table, **STUDY, time="year", fixed=fixed)

    def test_a_covariate_that_the_time_decides_follows_it(self, fit):
        assert fit.grid(4).since.eq(6).all() and fit.grid(4, at={"year": 2016}).rain.eq(np.sin(2016)).all()
        for new in (None, fit.grid(4)):
            assert re.search(r"since = 4\b", fit.plot_map(new, time=2018).get_supxlabel())
        assert "since = 1," in fit.plot_map(time=2018, at={"since": 1}).get_supxlabel()
        wanted = fit.predict(CELLS.assign(year=2016, since=2, rain=np.sin(2016)))
        pd.testing.assert_frame_equal(fit.predict(CELLS, at={"year": 2016}), wanted)

    def test_at_a_new_time_a_straight_line_goes_on_and_anything_else_is_warned_of(self, fit):
        with pytest.warns(sb.DataWarning, match="'rain' has one value at each fitted time"):
            assert fit.grid(4, at={"year": 2025}).since.to_numpy() == pytest.approx(11)

    def test_one_that_was_left_behind_is_warned_of(self, fit):
        with pytest.warns(sb.DataWarning, match="was decided by the time") as caught:
            fit.predict(fit.grid(4).assign(year=2014))
        assert len(caught) == 2

    def test_a_grid_stacked_for_years_is_summed_year_by_year(self, fit):
        years = (2014, 2016, 2018)
        stack = pd.concat(
            [CELLS.assign(year=year, zone=np.where(CELLS.x < LEFT + 7000, "west", "east")) for year in years]
        )
        found = fit.aggregate(stack, [HALVES, "year"], "people", geometry=True, **FEW)
        assert found.index.names == ["name", "year"] and found.weight["west"].tolist() == pytest.approx([14_000] * 3)
        alone = fit.aggregate(stack[stack.year == 2016], HALVES, "people", **FEW)
        assert found.total.xs(2016, level="year").tolist() == pytest.approx(alone.total.tolist())
        by_columns = fit.aggregate(stack, ["zone", "year"], "people", **FEW)
        np.testing.assert_allclose(by_columns.total.loc[found.index], found.total)
        with pytest.warns(sb.DataWarning, match="each 'year' has its own rows"):
            pd.testing.assert_frame_equal(fit.aggregate(stack, "zone", "people", **FEW), by_columns)
        assert {axes.get_title("left") for axes in fit.plot_areas(found).axes} == {"east", "west"}


@pytest.mark.parametrize("seed", range(4))
def test_the_same_cells_as_a_table_a_raster_and_a_grid_give_the_same(villages, tmp_path, seed):
    """Each seed has its own cells, people and border. The last two have net use as a share, and as a code."""
    rng, at = np.random.default_rng(seed), {"nets": [40, 70, 0.5, 6000][seed]}
    grid = villages.grid(int(rng.integers(8, 20)), at=at)
    cell = np.diff(np.unique(grid.x)).min()
    across, down = (np.round(one / cell).astype(int) for one in (grid.x - grid.x.min(), grid.y.max() - grid.y))
    place = {"left": grid.x.min() - cell / 2, "top": grid.y.max() + cell / 2, "cell": cell}
    nets = np.full((down.max() + 1, across.max() + 1), np.nan)
    nets[down, across] = at["nets"]
    layers = {"nets": raster(tmp_path / "n.tif", nets, **place)}
    people = raster(tmp_path / "p.tif", rng.gamma(2, 50, nets.shape), **place)
    border = rng.uniform(5, 15)
    areas = polygons(UTM, west=box(2, border, 2, 18), east=box(border, 18, 2, 18))
    table = grid.drop(columns=["village", "nets"]).sample(frac=1, random_state=seed)
    inputs = [(grid, None), (table, at), (layers, None)]

    def map_of(new, at):
        villages.predict_raster(new, tmp_path / "map.tif", at=at)
        return np.array(list(read_bands(tmp_path / "map.tif")[0].values()))

    def totals_of(new, at):
        return villages.aggregate(new, areas, people, at=at, **FEW)[["total", "weight", "left_out"]]

    for result in (map_of, totals_of):
        (wanted, said), *others = (warned(lambda one=one, result=result: result(*one)) for one in inputs)
        assert len(said) == (seed > 1)
        for found, also_said in others:
            np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-9)
            # Each kind of input has its own way to name a cell.
            naming = r" in .*, far| \(The rows are the raster's cells.*"
            assert [re.sub(naming, "", one) for one in also_said] == [re.sub(naming, "", one) for one in said]


def test_work_past_the_limits_is_refused_at_once(plain, tmp_path):
    from spatbin_jax.data.reading.rasters import gdal

    with gdal() as rasterio:
        place = {"transform": rasterio.Affine(0.1, 0, LEFT, 0, -0.1, TOP), "crs": UTM, "sparse_ok": True}
        tiles = {"tiled": True, "blockxsize": 4096, "blockysize": 4096, "bigtiff": "yes"}
        rasterio.open(tmp_path / "huge.tif", "w", "GTiff", 200_000, 200_000, 1, dtype="uint8", **place, **tiles).close()
    layers = {"nets": tmp_path / "huge.tif"}
    for call in (
        lambda: plain.aggregate(layers, HALVES),
        lambda: plain.predict_raster(layers, tmp_path / "map.tif"),
        lambda: plain.plot_map(layers),
    ):
        with pytest.raises(sb.InputError, match=r"40,000,000,000.*gdalwarp"):
            call()
    for call in (lambda: plain.aggregate(CELLS, HALVES, draws=10**9), lambda: plain.sample(CELLS[:1], 10**9)):
        with pytest.raises(sb.InputError, match="the limit is 1,000,000"):
            call()


def test_the_command_line_fills_columns_chooses_levels_and_divides_by_several(villages, spatbin):
    villages.save("fit.spatbin")
    table = CELLS.drop(columns="nets").assign(zone=np.where(CELLS.x < LEFT + 7000, "01", "1"), half=CELLS.index // 200)
    table.to_csv("cells.csv", index=False)
    code, out, error = spatbin("predict", "fit.spatbin", "cells.csv", "--at", "nets=50", "--groups", "village=zero")
    assert (code, error) == (0, "")
    wanted = villages.predict(table, at={"nets": 50}, groups="zero")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))[list(wanted)], wanted, rtol=1e-6)
    out = spatbin("aggregate", "fit.spatbin", "cells.csv", "--at", "nets=50", "--by", "zone,half", "--draws", "20")[1]
    found = pd.read_csv(io.StringIO(out), dtype={"zone": str})
    assert found[["zone", "half", "weight"]].to_numpy().tolist() == [
        ["01", 0, 70],
        ["01", 1, 70],
        ["1", 0, 130],
        ["1", 1, 130],
    ]
