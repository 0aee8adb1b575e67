"""A file is read by its own format's driver, and never stands for another file. All pointers here are local."""

import contextlib
import json
import sqlite3

import geopandas
import numpy as np
import pytest

from spatbin_jax import InputError
from spatbin_jax.data import read_table
from spatbin_jax.data.reading.rasters import gdal, opened
from tests.rasters import write_raster

LAYER = geopandas.GeoDataFrame({"a": [1, 2]}, geometry=geopandas.points_from_xy([1, 2], [3, 4]), crs=4326)
POINT = {"type": "Point", "coordinates": [1, 3]}


def feature(geometry=POINT, **properties):
    return {"type": "Feature", "properties": properties, "geometry": geometry}


@pytest.fixture
def other(tmp_path):
    LAYER.to_file(tmp_path / "other.gpkg")
    return tmp_path / "other.gpkg"


@pytest.mark.parametrize(("name", "start"), [("a.geojson", "{"), ("a.fgb", "fgb"), ("a.gpkg", "SQLite format 3")])
def test_a_vrt_under_a_layers_name(read, other, name, start):
    source = f'<OGRVRTLayer name="other"><SrcDataSource>{other}</SrcDataSource></OGRVRTLayer>'
    with pytest.raises(InputError, match="Export it again"):
        read(f"{start}<OGRVRTDataSource>{source}</OGRVRTDataSource>", name)


def test_a_pipeline_under_a_layers_name(read, other):
    pipeline = {"type": "gdal_streamed_alg", "command_line": f"gdal vector pipeline ! read {other}"}
    with pytest.raises(InputError, match="not point to other files"):
        read(json.dumps(pipeline), "a.geojson")


@pytest.mark.parametrize(("key", "kind"), [("crs", "link"), ("CRS", "URL"), ("\\u0063rs", "\\u006cink")])
@pytest.mark.parametrize("on_geometry", [False, True])
def test_a_linked_reference_system(read, key, kind, on_geometry):
    # With no href there is nothing to fetch, even if the guard fails.
    link = {"KEY": {"type": "KIND", "properties": {}}}
    layer = {"type": "FeatureCollection", "features": [feature(POINT | link if on_geometry else POINT, a=1)]}
    text = json.dumps(layer if on_geometry else layer | link).replace("KEY", key).replace("KIND", kind)
    with pytest.raises(InputError, match="links to another file or an address"):
        read(text, "a.geojson")


def test_words_like_links_among_the_attributes_are_data(read):
    system = {"type": "name", "properties": {"name": "EPSG:27700"}}
    layer = {"type": "FeatureCollection", "crs": system, "features": [feature(type="link", url="<OGRVRTDataSource>")]}
    found = read(json.dumps(layer), "a.geojson")
    assert found.crs == 27700 and found["type"].tolist() == ["link"]


TOPOLOGY = {"type": "GeometryCollection", "geometries": [POINT | {"properties": {"a": a}} for a in (1, 2)]}
ESRI = {"geometryType": "esriGeometryPoint", "fields": [{"name": "a", "type": "esriFieldTypeInteger"}]}


@pytest.mark.parametrize(
    "records",
    [
        [feature(a=1), feature(a=2)],
        [feature(a=1, note="long " * 5000), feature(a=2)],
        [{"type": "FeatureCollection", "coordRefSys": "[EPSG:27700]", "features": [feature(a=1), feature(a=2)]}],
        [{"type": "Topology", "objects": {"sites": TOPOLOGY}, "arcs": []}],
        [ESRI | {"features": [{"attributes": {"a": a}, "geometry": {"x": 1, "y": 3}} for a in (1, 2)]}],
    ],
)
def test_other_kinds_of_json_are_still_read(read, records):
    assert read("\n".join(map(json.dumps, records)), "a.geojson").a.tolist() == [1, 2]


def test_one_feature_after_a_byte_order_mark(read):
    assert read("\ufeff\n" + json.dumps(feature(a=1), indent=2), "a.geojson").a.tolist() == [1]


@pytest.mark.parametrize("name", ["a b", "a:b", 'a"b', "a?b#c", "é%20"])
@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".fgb"])
def test_naming_the_driver_leaves_any_path_whole(tmp_path, name, suffix):
    LAYER.to_file(tmp_path / f"plain{suffix}")
    assert sorted(read_table((tmp_path / f"plain{suffix}").rename(tmp_path / f"{name}{suffix}")).a) == [1, 2]


def test_a_virtual_table(tmp_path, other):
    LAYER.to_file(file := tmp_path / "a.gpkg")
    with contextlib.closing(sqlite3.connect(file)) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        definition = f"CREATE VIRTUAL TABLE v USING VirtualOGR('{other}')"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'v', 'v', 0, ?)", [definition])
    with pytest.raises(InputError, match=r"'v' of a\.gpkg points to another file"):
        read_table(file)


def values(file):
    with opened(file, "c") as raster:
        return raster.read(slice(0, 4), slice(0, 4))


@pytest.mark.parametrize("side", ["c.tif.msk", "c.tif.MSK", "c.tif.ovr", "c.tif.msk.ovr"])
def test_a_vrt_as_a_side_file(tmp_path, side):
    other = write_raster(tmp_path / "other.tif", np.eye(4, dtype="uint8"))
    (tmp_path / side).write_text(
        '<VRTDataset rasterXSize="4" rasterYSize="4"><Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
        f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename>{other}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(InputError, match=f"{side} would be read as a part of c.tif"):
        values(write_raster(tmp_path / "c.tif", np.ones((4, 4))))


def test_overviews_that_are_said_to_be_elsewhere(tmp_path):
    file, other = (write_raster(tmp_path / name, np.ones((4, 4))) for name in ("c.tif", "other.tif"))
    (tmp_path / "c.tif.aux.xml").write_text(
        f'<PAMDataset><Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{other}</MDI></Metadata></PAMDataset>'
    )
    with pytest.raises(InputError, match="points to another file or an address for its overviews"):
        values(file)


def test_true_side_files_are_read(tmp_path):
    file = write_raster(tmp_path / "c.tif", np.ones((4, 4)))
    outside = {"GDAL_TIFF_INTERNAL_MASK": False, "TIFF_USE_OVR": True}
    with gdal() as rasterio, rasterio.Env(**outside), rasterio.open(file, "r+") as dataset:
        dataset.write_mask(np.eye(4, dtype=bool))
        dataset.build_overviews([2])
    assert (tmp_path / "c.tif.msk").exists() and (tmp_path / "c.tif.ovr").exists()
    assert np.nansum(values(file)) == 4


@pytest.mark.parametrize("name", ["a!b.tif", "b.tif;c.tif", "b.tif?c.tif", "b.tif#c.tif"])
def test_the_raster_that_is_named_is_the_one_read(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    write_raster(tmp_path / "b.tif", np.zeros((4, 4)))
    write_raster(tmp_path / "wanted.tif", np.ones((4, 4)))
    assert values((tmp_path / "wanted.tif").rename(name)).sum() == 16
