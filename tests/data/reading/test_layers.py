import contextlib
import shutil
import sqlite3

import geopandas
import numpy as np
import pytest

from spatbin_jax.data import prepare, read_table
from spatbin_jax.errors import DataWarning

PLACES = np.array([[2.0, 48.0], [2.5, 48.5], [3.0, 47.0]])


def layer(crs=4326, scale=1, a=(1, 2, 3)):
    return geopandas.GeoDataFrame({"a": a}, geometry=geopandas.points_from_xy(*scale * PLACES.T, z=[0] * 3), crs=crs)


@pytest.mark.parametrize("name", ["a!b", "b;c", "a!/b"])
@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_the_file_that_is_named_is_the_one_read(tmp_path, monkeypatch, name, suffix):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a!").mkdir()
    layer().to_file(f"wanted{suffix}")
    for part in list(tmp_path.glob("wanted.*")):
        part.rename(name + part.suffix)
    layer(a=[7, 8, 9]).to_file(f"b{suffix}")
    found = read_table(name + suffix)
    assert found.a.tolist() == [1, 2, 3] and found.crs.is_geographic


def test_a_zipped_shapefile(tmp_path):
    (tmp_path / "gis").mkdir()
    layer(27700).to_file(tmp_path / "gis" / "sites.v2.shp")
    found = read_table(shutil.make_archive(tmp_path / "sites", "zip", tmp_path, "gis"), missing=2)
    assert found.crs == 27700 and found.a.fillna(0).tolist() == [1, 0, 3]
    np.testing.assert_array_equal(found.get_coordinates(), PLACES)


@pytest.mark.parametrize("crs", [4807, 4978])
def test_grads_and_geocentric_points_become_degrees(crs):
    design, rows = prepare("~ 1", layer().to_crs(crs), coords=None, check=False)
    assert design.lonlat
    for found in (rows, design.rows(layer()), design.rows(layer().to_crs(crs))):
        np.testing.assert_allclose(found.coords, PLACES, atol=1e-6)


def test_geocentric_points_need_three_coordinates():
    flat = layer().to_crs(4978)
    with pytest.warns(DataWarning, match="geocentric.*Export them with Z"):
        prepare("~ 1", flat.set_geometry(flat.force_2d()), coords=None, check=False)


def undefined(path, scale, srs_id=0):
    layer(scale=scale).to_file(path)
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            database.execute(f"UPDATE {table} SET srs_id = {srs_id}")
    return path


def test_an_undefined_system_is_not_taken_for_degrees(tmp_path):
    small = undefined(tmp_path / "small.gpkg", 1)
    with pytest.warns(DataWarning, match="undefined.*lonlat=True"):
        assert not prepare("~ 1", small, coords=None, check=False)[0].lonlat
    for lonlat in (True, False):
        assert prepare("~ 1", small, coords=None, lonlat=lonlat, check=False)[0].lonlat is lonlat


@pytest.mark.parametrize("srs_id", [0, -1])
def test_points_in_an_undefined_system_are_used_as_they_are(tmp_path, srs_id):
    path = undefined(tmp_path / "metres.gpkg", 1000, srs_id)
    design, rows = prepare("~ 1", path, coords=None, check=False)
    assert (design.lonlat, design.crs) == (False, None)
    projected, _ = prepare("~ 1", layer(27700, 1000), coords=None, check=False)
    for found in (rows, projected.rows(path)):
        np.testing.assert_array_equal(found.coords, 1000 * PLACES)
