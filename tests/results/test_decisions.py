"""From rasters to a GeoTIFF and to totals by area, in Python and on the command line."""

import io
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special

import spatbin_jax as sb
from spatbin_jax.results.maps import geotiff
from tests.rasters import UTM, centres, polygons, read_bands, write_raster
from tests.support import XY

LEFT, TOP, CELL, SHAPE = 400_000, 1_020_000, 1000, (20, 24)
X, Y = centres(SHAPE, LEFT, TOP, CELL)
COVER = np.round(np.sin(X / 3000) + np.cos(Y / 4000), 1).clip(-1, 1)
PEOPLE = np.random.default_rng(0).gamma(2, 40, SHAPE)
CELLS = pd.DataFrame({"x": X.ravel(), "y": Y.ravel(), "cover": COVER.ravel(), "people": PEOPLE.ravel()})


def box(left, right):
    return LEFT + 1000 * left, TOP - 20_000, LEFT + 1000 * right, TOP


DISTRICTS = polygons(UTM, west=box(0, 8), middle=box(8, 15.5), east=box(15.5, 24))


def raster(path, values, **options):
    return write_raster(path, values, **{"left": LEFT, "top": TOP, "cell": CELL, "crs": UTM} | options)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("survey"), np.random.default_rng(1)
    survey = CELLS.sample(120, random_state=0).assign(n=20)
    logit = 0.7 * survey.cover + np.sin(survey.x / 2000 + survey.y / 5000) + rng.normal(-0.5, 0.3, 120)
    survey.assign(k=rng.binomial(20, special.expit(logit)))[["x", "y", "k", "n"]].to_csv(folder / "survey.csv")
    raster(folder / "cover.tif", COVER), raster(folder / "people.tif", PEOPLE)
    DISTRICTS.to_crs(4326).to_file(folder / "districts.gpkg")
    return folder


@pytest.fixture(scope="module")
def layers(files):
    return {"cover": files / "cover.tif"}


@pytest.fixture(scope="module")
def fit(files, layers):
    return sb.fit("k ~ cover", files / "survey.csv", coords=XY, trials="n", model=sb.SpatialLogit(), rasters=layers)


def test_a_geotiff_in_windows_holds_what_predict_gives(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(geotiff, "_WINDOW", 7)
    cover = COVER.copy()
    cover[:8, :8], cover[12, 3:6] = -9999, 5
    (stale := tmp_path / "risk.tif.aux.xml").write_text("<PAMDataset/>")
    with pytest.warns(sb.DataWarning, match="3 of 416 cells have a covariate outside the range that was fitted"):
        fit.predict_raster({"cover": raster(tmp_path / "c.tif", cover, nodata=-9999)}, tmp_path / "risk.tif", 0.3)
    bands, profile = read_bands(tmp_path / "risk.tif")
    with warnings.catch_warnings(action="ignore", category=sb.DataWarning):
        wanted = fit.predict(CELLS.assign(cover=np.where(cover < -9, np.nan, cover).ravel()), exceed=0.3)
    assert list(bands) == list(wanted) == ["probability", "lower", "upper", "exceedance"]
    np.testing.assert_allclose(np.reshape(list(bands.values()), (4, -1)).T, wanted, atol=1e-6)
    assert profile["tiled"] and profile["compress"] == "deflate" and np.isnan(profile["nodata"])
    assert profile["crs"].to_epsg() == 32631 and tuple(profile["transform"])[:6] == (CELL, 0, LEFT, 0, -CELL, TOP)
    assert not stale.exists()


def test_a_grid_is_written_too_and_a_failure_leaves_the_old_file(fit, layers, tmp_path):
    fit.predict_raster(CELLS[3:], path := tmp_path / "risk.tif")
    bands, profile = read_bands(path)
    assert tuple(profile["transform"])[:6] == (CELL, 0, LEFT, 0, -CELL, TOP)
    np.testing.assert_allclose(bands["upper"].ravel(), np.r_[[np.nan] * 3, fit.predict(CELLS[3:]).upper], atol=1e-6)
    before, blank = path.read_bytes(), raster(tmp_path / "blank.tif", COVER * np.nan)
    for given, words in (
        ({"cover": blank}, "No cell has a value"),
        ({"cover": (path, 1)}, "is an input"),
        ({"other": layers["cover"]}, "needs 'cover', which no raster gives"),
        (CELLS.assign(x=CELLS.x + np.arange(480)), "regular grid"),
    ):
        with pytest.raises(sb.InputError, match=words):
            fit.predict_raster(given, path)
    assert path.read_bytes() == before and len(list(tmp_path.iterdir())) == 2


def test_a_second_raster_is_aligned_and_says_how(fit, layers, tmp_path):
    template = raster(tmp_path / "coarse.tif", np.ones((10, 12)), cell=2000)
    with pytest.warns(sb.DataWarning, match="cover.tif is not on the grid of coarse.tif.*mean of 2 by 2"):
        fit.predict_raster({"grid": template} | layers, tmp_path / "risk.tif")
    x, y = centres((10, 12), LEFT, TOP, 2000)
    wanted = fit.predict({"x": x.ravel(), "y": y.ravel(), "cover": COVER.reshape(10, 2, 12, 2).mean((1, 3)).ravel()})
    np.testing.assert_allclose(read_bands(tmp_path / "risk.tif")[0]["probability"].ravel(), wanted.probability, 1e-6)


def test_totals_are_weighted_sums_of_the_map_and_of_its_draws(fit, files, layers):
    found = fit.aggregate(layers, files / "districts.gpkg", files / "people.tif", exceed=0.4, draws=3000)
    column = (CELLS.x.to_numpy() - LEFT) / 1000
    ends = np.array([[0, 8], [8, 15.5], [15.5, 24]])
    weights = PEOPLE.ravel() * np.diff(np.clip(ends[:, :, None], column - 0.5, column + 0.5), axis=1)[:, 0]
    assert found.index.tolist() == ["west", "middle", "east"] and found.index.name == "name"
    np.testing.assert_allclose(found.weight, weights.sum(axis=1), rtol=1e-3)
    np.testing.assert_allclose(found.total, weights @ fit.predict(CELLS).probability, rtol=1e-3)
    # These are other draws than those behind the table, so the two differ by Monte Carlo error.
    shares = fit.sample(CELLS, 3000) @ weights.T / weights.sum(axis=1)
    np.testing.assert_allclose(
        found[["lower", "upper"]].T, np.quantile(shares, [0.025, 0.975], axis=0), atol=0.25 * shares.std(axis=0).max()
    )
    np.testing.assert_allclose(found.exceedance, np.mean(shares > 0.4, axis=0), atol=0.04)
    np.testing.assert_allclose(found.total_upper, found.upper * found.weight)


def test_areas_from_a_column_from_polygons_and_from_a_raster_agree(fit, layers, files, tmp_path):
    zones = np.where(X < LEFT + 8000, 1, 2).astype("uint8")
    halves, options = polygons(UTM, a=box(0, 8), b=box(8, 24)), {"draws": 24}
    by_column = fit.aggregate(CELLS.assign(zone=zones.ravel()), "zone", "people", **options)
    by_zones = fit.aggregate(layers, raster(tmp_path / "z.tif", zones), files / "people.tif", **options)
    for other in (by_zones, fit.aggregate(CELLS, halves, files / "people.tif", **options)):
        np.testing.assert_allclose(other, by_column)
    assert fit.aggregate(layers, halves, **options).weight.tolist() == pytest.approx([160, 320], rel=1e-3)


def test_areas_with_nobody_or_no_cells_are_gaps(fit, files, tmp_path):
    cover = raster(tmp_path / "cover.tif", np.where(X > LEFT + 20_000, np.nan, COVER))
    people = raster(tmp_path / "people.tif", np.where(X < LEFT + 8000, 0, PEOPLE))
    areas = polygons(UTM, empty=box(0, 8), east=box(16, 24), abroad=box(40, 50), none=shapely.Polygon())
    with pytest.warns(sb.DataWarning) as caught:
        found = fit.aggregate({"cover": cover}, areas, people, exceed=0.3, draws=24, geometry=True)
    said = " ".join(str(one.message) for one in caught)
    assert "'empty', 'abroad', 'none'. The results there are gaps" in said and "weight in 'east' lies where" in said
    assert found.total.isna().tolist() == found.exceedance.isna().tolist() == [True, False, True, True]
    assert found.left_out.east == pytest.approx(PEOPLE[:, 20:].sum())
    assert "Hatched" in fit.plot_areas(found, "map").get_supxlabel()
    assert [one.get_text() for one in fit.plot_areas(found).axes[0].get_yticklabels()] == ["east"]
    with pytest.raises(sb.InputError, match=r"misses all the areas. It covers x from 400,000.*from 440,000"):
        fit.aggregate({"cover": cover}, areas[2:3], people)
    with pytest.raises(sb.InputError, match="negative weights"):
        fit.aggregate({"cover": cover}, areas, raster(tmp_path / "bad.tif", -PEOPLE))
    with pytest.raises(sb.InputError, match=r"such as 0\.2 for 20%"):
        fit.aggregate({"cover": cover}, areas, exceed=20)


def test_a_grid_of_sites_weighs_all_the_people_in_its_cells(fit, tmp_path):
    people = raster(tmp_path / "fine.tif", np.kron(PEOPLE, np.ones((5, 5))) / 25, cell=CELL / 5, crs=None)
    with pytest.warns(sb.DataWarning, match="their sum is kept"):
        assert fit.aggregate(CELLS.assign(all=1), "all", people, draws=24).weight[1] == pytest.approx(PEOPLE.sum())
    with pytest.warns(sb.DataWarning, match="not a regular grid"):
        fit.aggregate(CELLS[::37].assign(all=1), "all", people, draws=24)


def test_a_class_that_was_not_fitted_is_a_gap(files, tmp_path):
    land = np.select([X < LEFT + 9000, X < LEFT + 20_000], [1, 2], 9).astype("uint8")
    layers = {"COVER": raster(tmp_path / "c.tif", np.where(Y < TOP - 2000, np.where(land == 9, np.nan, COVER), COVER))}
    survey, layers["land"] = (
        pd.read_csv(files / "survey.csv").query("y < @TOP - 2000"),
        raster(tmp_path / "l.tif", land),
    )
    with pytest.warns(sb.DataWarning) as caught:
        fit = sb.fit("k ~ cover + C(land)", survey, coords=XY, trials="n", model=sb.SpatialLogit(), rasters=layers)
        fit.predict_raster(layers, tmp_path / "risk.tif")
    assert any(str(one.message).startswith("8 cells of l.tif are in a class") for one in caught)
    assert np.array_equal(np.isnan(read_bands(tmp_path / "risk.tif")[0]["probability"]), land == 9)


def test_distances_have_their_unit(fit):
    reach = fit.details["practical_range"]
    assert reach > 1000 and f"is {reach:,.0f} m." in " ".join(fit.summary().notes)


def test_two_commands_give_the_map_and_the_table(fit, files, layers, spatbin, tmp_path):
    cover = "--raster", f"cover={layers['cover']}"
    model = "--coords", "x,y", "--trials", "n", "--model", "logit", "--save", "f.spatbin"
    assert (
        spatbin("fit", str(files / "survey.csv"), "k ~ cover", *model, *cover, "-o", "a.tif", "--exceed", "0.3")[0] == 0
    )
    assert spatbin("predict", "f.spatbin", *cover, "-o", "b.tif", "--exceed", "0.3")[::2] == (0, "")
    np.testing.assert_equal(*(read_bands(tmp_path / name)[0] for name in ("a.tif", "b.tif")))
    assert spatbin("predict", "f.spatbin", "--grid", "12", "-o", "c.tif")[0] == 0
    assert read_bands(tmp_path / "c.tif")[1]["crs"].to_epsg() == 32631

    DISTRICTS.assign(name=["=1+1", "<b>", "$x$"]).to_file(tmp_path / "odd.gpkg")
    areas = (
        "aggregate",
        "f.spatbin",
        *cover,
        "--by",
        "odd.gpkg",
        "--weights",
        str(files / "people.tif"),
        "--draws",
        "24",
    )
    wanted = fit.aggregate(layers, DISTRICTS, files / "people.tif", draws=24)
    printed = pd.read_csv(io.StringIO(spatbin(*areas)[1]), index_col="name")
    assert printed.index[0] == "'=1+1"
    np.testing.assert_allclose(printed, wanted, rtol=1e-6)
    assert spatbin(*areas, "-o", "areas.gpkg", "--exceed", "0.3", "--report", "r.html")[::2] == (0, "")
    layer, page = geopandas.read_file(tmp_path / "areas.gpkg"), (tmp_path / "r.html").read_text()
    assert layer.geom_equals(DISTRICTS).all() and np.allclose(layer.total, wanted.total)
    assert 'alt="Areas ranked"' in page and "&lt;b&gt;" in page and "<b>" not in page and 'class="warning"' not in page
    code, _, error = spatbin(*areas, "-o", "odd.gpkg")
    assert code == 2 and "is an input" in error
