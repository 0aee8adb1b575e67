"""Whether a raster at the sites is a factor or a number, and whether it is used at all."""

import numpy as np
import pandas as pd
import pytest

from spatbin_jax import DataWarning
from spatbin_jax.data import prepare
from tests.rasters import centres, write_raster

RNG = np.random.default_rng(0)
X, Y = (one.ravel() for one in centres((10, 10)))
SITES = pd.DataFrame({"x": X, "y": Y, "z": RNG.integers(2, size=100), "rain": RNG.normal(size=100)})
NUMBERS = np.arange(100, dtype="uint8").reshape(10, 10)
CLASSES = NUMBERS % 3 + 1
PALETTE = {1: (255, 0, 0, 255), 2: (0, 255, 0, 255), 3: (0, 0, 255, 255)}
RAMP = {value: (2 * value, 255 - value, 0, 255) for value in range(101)}


def prepared(formula, table=SITES, **rasters):
    return prepare(formula, table, coords=("x", "y"), lonlat=False, rasters=rasters, check=False)


@pytest.mark.parametrize("terms", ["(rain + cover)^2", "rain * (cover)", "(cover + rain):x"])
def test_brackets_do_not_make_classes_a_slope(tmp_path, terms):
    painted = write_raster(tmp_path / "painted.tif", CLASSES, palette=PALETTE)
    wanted = prepared(f"z ~ {terms}", SITES.assign(cover=pd.Categorical(CLASSES.ravel())))[1].X
    np.testing.assert_array_equal(prepared(f"z ~ {terms}", cover=painted)[1].X, wanted)
    with pytest.warns(DataWarning, match=r"write C\(cover\)"):
        prepared(f"z ~ {terms}", cover=write_raster(tmp_path / "plain.tif", CLASSES))


def test_a_smooth_for_each_class(tmp_path):
    painted = write_raster(tmp_path / "painted.tif", CLASSES, palette=PALETTE)
    wanted = prepared("z ~ s(rain, by=cover)", SITES.assign(cover=pd.Categorical(CLASSES.ravel())))[1].X
    np.testing.assert_array_equal(prepared("z ~ s(rain, by=cover)", cover=painted)[1].X, wanted)


@pytest.mark.parametrize("terms", ["I((rain + 1) * cover)", "cover + I(cover^2)", "offset(cover)"])
def test_arithmetic_makes_them_numbers(tmp_path, terms):
    painted = write_raster(tmp_path / "painted.tif", CLASSES, palette=PALETTE)
    wanted = prepared(f"z ~ {terms}", SITES.assign(cover=CLASSES.ravel()))[1].X
    np.testing.assert_array_equal(prepared(f"z ~ {terms}", cover=painted)[1].X, wanted)


def test_classes_stored_as_floats(tmp_path):
    file = write_raster(tmp_path / "c.tif", CLASSES.astype("float32"))
    with pytest.warns(DataWarning, match=r"whole numbers 1, 2, 3 .*write C\(cover\)"):
        prepared("z ~ cover", cover=file)
    assert len(prepared("z ~ C(cover)", cover=file)[0].terms) == 3
    prepared("z ~ cover", cover=write_raster(tmp_path / "coarse.tif", CLASSES / 7))


@pytest.mark.parametrize("percent", [NUMBERS % 40, NUMBERS % 5 * 25])
def test_a_colour_ramp_does_not_make_dummies_unannounced(tmp_path, percent):
    file = write_raster(tmp_path / "trees.tif", percent, palette=RAMP)
    with pytest.warns(DataWarning, match=r"colour table.*used as classes.*write I\(trees\)"):
        prepared("z ~ trees", trees=file)
    np.testing.assert_array_equal(prepared("z ~ I(trees)", trees=file)[1].X[:, 1], percent.ravel())


def test_classes_numbered_in_tens_stay_quiet(tmp_path):
    file = write_raster(tmp_path / "c.tif", 10 * CLASSES, palette={10 * key: one for key, one in PALETTE.items()})
    assert len(prepared("z ~ cover", cover=file)[0].terms) == 3


def test_a_raster_that_a_column_hides_is_reported(tmp_path):
    file = write_raster(tmp_path / "rain.tif", NUMBERS)
    words = "uses the data's column 'rain', and makes no use of the raster 'Rain'"
    with pytest.warns(DataWarning, match=words):
        design, rows = prepared("z ~ rain", Rain=file)
    np.testing.assert_array_equal(rows.X[:, 1], SITES.rain)
    with pytest.warns(DataWarning, match=words):
        design.rows(SITES.drop(columns="z"), rasters={"Rain": file})
    np.testing.assert_array_equal(prepared("z ~ Rain", Rain=file)[1].X[:, 1], NUMBERS.ravel())


def test_a_raster_named_like_a_function_is_reported(tmp_path):
    with pytest.warns(DataWarning, match="no use of the raster 'exp'"):
        prepared("z ~ exp(rain)", exp=write_raster(tmp_path / "r.tif", NUMBERS))
