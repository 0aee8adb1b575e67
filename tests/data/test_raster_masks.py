"""Which cells of a raster have no data."""

import numpy as np
import pytest

from spatbin_jax import DataWarning
from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.geo.counts import counts_under
from spatbin_jax.data.geo.overlap import overlap
from spatbin_jax.data.reading.rasters import gdal, opened
from tests.rasters import centres, polygons, write_raster

NUMBERS = np.arange(100, dtype="uint8").reshape(10, 10)
WEST = NUMBERS % 10 < 5


def whole(given):
    with opened(given, "r") as raster:
        return raster.read(slice(0, 10), slice(0, 10))


@pytest.mark.parametrize(
    ("fourth", "options"),
    [(WEST, {}), (WEST * NUMBERS, {}), (WEST * 255, {"descriptions": list("abcd")}), (WEST, {"nodata": 200})],
)
def test_the_fourth_band_of_a_stack_is_no_mask(tmp_path, fourth, options):
    file = write_raster(tmp_path / "s.tif", np.array([NUMBERS] * 3 + [fourth], "uint8"), **options)
    np.testing.assert_array_equal(whole((file, 1)), NUMBERS)
    np.testing.assert_array_equal(whole((file, 4)), fourth)


def test_a_true_alpha_band_is_one(tmp_path):
    file = write_raster(tmp_path / "s.tif", np.array([NUMBERS] * 3 + [WEST * 255], "uint8"))
    np.testing.assert_array_equal(whole((file, 1)), np.where(WEST, NUMBERS, np.nan))


def test_a_no_data_value_does_not_hide_an_alpha_band(tmp_path):
    with gdal() as rasterio:
        roles = [rasterio.enums.ColorInterp.gray, rasterio.enums.ColorInterp.alpha]
    file = write_raster(tmp_path / "s.tif", np.array([NUMBERS, WEST * 255], "uint8"), nodata=1)
    with gdal() as rasterio, rasterio.open(file, "r+") as dataset:
        dataset.colorinterp = roles
    np.testing.assert_array_equal(whole((file, 1)), np.where(WEST & (NUMBERS != 1), NUMBERS, np.nan))


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize(("kind", "code"), [("int16", -9999), ("float32", -99.9)])
def test_a_mask_band_does_not_hide_the_no_data_value(tmp_path, internal, kind, code):
    file = write_raster(tmp_path / "r.tif", np.where(NUMBERS < 20, code, NUMBERS * 1.0).astype(kind), nodata=code)
    with gdal() as rasterio, rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open(file, "r+") as dataset:
        dataset.write_mask(WEST)
    np.testing.assert_array_equal(whole(file), np.where(WEST & (NUMBERS >= 20), NUMBERS, np.nan))


def people(tmp_path, values):
    areas = read_areas(polygons(all=(0, 0, 10, 10)))
    with opened(write_raster(tmp_path / "people.tif", values), "people") as counts:
        return overlap(areas, areas.labels, counts.grid, "grid.tif", counts).weights.sum()


@pytest.mark.parametrize("others", [np.full((10, 10), 100), NUMBERS.astype(int) * 7])
@pytest.mark.parametrize(("kind", "code"), [("uint16", 65535), ("float32", 2**31 - 1), ("float32", 3.4e38)])
def test_a_code_far_above_the_counts_is_not_people(tmp_path, others, kind, code):
    with pytest.warns(DataWarning, match="in 9 cells.*counted as zero.*-a_nodata") as caught:
        found = people(tmp_path, np.where(NUMBERS < 9, code, others).astype(kind))
    assert len(caught) == 1 and found == others[NUMBERS >= 9].sum()


@pytest.mark.parametrize(("code", "others"), [(9999, 100), (65535, 40000)])
def test_a_code_that_could_be_a_count_is_kept_and_reported(tmp_path, code, others):
    with pytest.warns(DataWarning, match=f"is {code} in 9 cells.*counted as a weight"):
        assert people(tmp_path, np.where(NUMBERS < 9, code, others).astype("uint16")) == 9 * code + 91 * others


@pytest.mark.parametrize("values", [np.where(NUMBERS == 0, 60000, 3), NUMBERS, WEST * 255])
def test_a_city_and_ordinary_counts_stay_quiet(tmp_path, values):
    assert people(tmp_path, values.astype("uint16")) == values.sum()


def test_codes_under_scattered_sites(tmp_path):
    file = write_raster(tmp_path / "p.tif", np.where(NUMBERS < 9, 65535, 100).astype("uint16"))
    with opened(file, "p") as raster, pytest.warns(DataWarning, match="65535 in 9 cells"):
        assert counts_under(raster, *centres((10, 10)), None).sum() == 9100
