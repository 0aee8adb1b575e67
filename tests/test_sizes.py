"""Requests that could never be met get a clear refusal, or an answer, before the work begins."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax import quotas
from spatbin_jax.data.geo import overlap
from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.reading.rasters import gdal, opened
from spatbin_jax.each import fitting
from spatbin_jax.models import MODELS
from spatbin_jax.runtime import memory
from tests.rasters import polygons, write_raster
from tests.support import XY, field, quick_fit

SAVED = Path(__file__).parent / "results" / "saved" / "v4"
TABLE = field()
HUGE = 10**9
WHOLE = polygons(whole=(0, 0, 15, 15))


@pytest.fixture(autouse=True)
def four_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "usable_memory", lambda: 4e9)


def saved(name):
    return sb.load(SAVED / f"{name}.spatbin")


def empty_raster(path, side):
    """It covers the sites, and takes next to no room on disk."""
    with gdal() as rasterio:
        place = {"transform": rasterio.Affine(15 / side, 0, 0, 0, -15 / side, 15), "sparse_ok": True}
        tiles = {"tiled": True, "blockxsize": 4096, "blockysize": 4096, "bigtiff": "yes"}
        rasterio.open(path, "w", "GTiff", side, side, 1, dtype="uint8", **place, **tiles).close()
    return path


def test_a_limit_set_by_ulimit_is_a_quota(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (1000 if kind == resource.RLIMIT_AS else -1, -1))
    assert quotas.usable_memory() == 1000


@pytest.mark.parametrize("name", MODELS)
def test_too_many_simulations_from_a_fit(name):
    with pytest.raises(sb.InputError, match=r"1,000,000,000 data sets of 196 rows .* 3,136.0 GB .* 4.0. Lower `n`"):
        saved(name).simulate(HUGE)


def test_too_many_simulations_from_parameters(spatbin):
    TABLE.to_csv("table.csv", index=False)
    stated = ["--coords", "x,y", "--params", "0", "--spatial", "range=2,nugget=0.3"]
    code, _, errors = spatbin("simulate", "table.csv", "~ 1", *stated, "-n", str(HUGE))
    assert code == 2 and "1,000,000,000 data sets" in errors and "Lower --n" in errors


def test_the_command_says_when_the_memory_runs_out(spatbin, monkeypatch):
    monkeypatch.setattr(sb.Fit, "simulate", lambda *_: np.empty(2**60, np.int8))
    code, _, errors = spatbin("simulate", str(SAVED / "logit.spatbin"))
    assert code == 2 and errors.startswith("error: The memory ran out.")


@pytest.mark.parametrize(
    "model, options, message",
    [
        ("autologistic", {"replicates": HUGE}, "limit is 100,000,000"),
        ("probit", {"method": "genz", "points": HUGE}, "limit is 100,000,000"),
        ("logit", {"model": sb.SpatialLogit(knots=3), "method": "mcmc", "draws": HUGE}, "limit is 100,000,000"),
        ("logit", {"model": sb.SpatialLogit(knots=3), "method": "mcmc", "chains": HUGE}, "Lower `chains`"),
    ],
)
def test_too_many_repetitions_in_a_fit(model, options, message):
    with pytest.raises(sb.InputError, match=message):
        quick_fit(model, TABLE, **options)


def test_too_many_bins():
    with pytest.raises(sb.InputError, match="Lower `bins`"):
        sb.lorelogram("z", TABLE, coords=XY, bins=HUGE)
    with pytest.raises(sb.InputError, match="Lower `bins`"):
        sb.extremal_dependence(saved("max-stable"), bins=HUGE)


def test_lags_end_at_the_edge_of_the_lattice():
    table = sb.spatial_odds_ratio("z", TABLE, coords=XY, max_lag=HUGE).table
    pd.testing.assert_frame_equal(table, sb.spatial_odds_ratio("z", TABLE, coords=XY, max_lag=13).table)
    assert table.reset_index().lag.max() == 13


def test_a_polygon_with_more_cells_than_the_memory_holds(tmp_path):
    with pytest.raises(sb.InputError, match=r"81,000,000 cells .* 6.5 GB .* gdalwarp"):
        saved("logit").aggregate({"a": empty_raster(tmp_path / "a.tif", 9000)}, WHOLE, at={"soil": "sand", "o": 0})


def test_long_work_on_weights_is_announced_before_it_begins(tmp_path):
    fit = saved("logit")
    # Warnings are errors here, so the work stops at this one.
    with pytest.raises(RuntimeWarning, match=r"3,600,000,000 cells .* 36 minutes"):
        fit.aggregate(fit.grid(5), WHOLE, weights=empty_raster(tmp_path / "people.tif", 60_000))


def test_an_area_s_whole_count_needs_no_memory_for_its_cells(tmp_path, monkeypatch):
    people = np.random.default_rng(0).integers(1, 9, (10, 10)).astype(float)
    areas = read_areas(polygons(west=(0, 0, 4, 10), east=(4, 0, 10, 10)), "name")
    monkeypatch.setattr(memory, "usable_memory", lambda: 1000)
    with opened(write_raster(tmp_path / "people.tif", people), "weights") as counts:
        totals = pd.Series(overlap.counts_by_area(areas, areas.labels.to_numpy(), counts), areas.labels)
        assert totals.to_dict() == pytest.approx({"west": people[:, :4].sum(), "east": people[:, 4:].sum()})
        with pytest.raises(sb.InputError, match="Adding up 100 cells"):
            overlap.overlap(areas, areas.labels.to_numpy(), counts.grid, counts.file, counts)


def test_a_misspelt_response_is_reported_before_any_fit(spatbin, monkeypatch):
    monkeypatch.setattr(fitting, "for_each", lambda *_: pytest.fail("The fits began."))
    table = TABLE.assign(frog=TABLE.z, toad=1 - TABLE.z)
    with pytest.raises(sb.InputError, match="Did you mean 'toad'"):
        sb.fit_each(["frog", "taod"], "~ a", table, coords=XY)
    with pytest.raises(sb.DataWarning, match="no column 'Toad', so 'toad' was used"):
        sb.fit_each(["frog", "Toad"], "~ a", table, coords=XY)
    table.to_csv("table.csv", index=False)
    code, _, errors = spatbin("fit", "table.csv", "~ a", "--coords", "x,y", "--each", "frog,taod")
    assert code == 2 and "Did you mean 'toad'" in errors
