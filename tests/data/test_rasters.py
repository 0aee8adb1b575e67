"""Rasters read at sites, and on other grids."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from spatbin_jax import DataWarning, InputError
from spatbin_jax.data import prepare
from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.geo.overlap import overlap
from spatbin_jax.data.geo.pixels import PixelGrid
from spatbin_jax.data.geo.regridding import Regridded
from spatbin_jax.data.reading import rasters
from spatbin_jax.data.reading.rasters import opened
from tests.rasters import UTM, centres, polygons, write_raster

RNG = np.random.default_rng(0)
SITES = pd.DataFrame({"x": RNG.uniform(0, 10, 60), "y": RNG.uniform(0, 10, 60), "z": RNG.integers(2, size=60)})
NUMBERS = np.arange(100).reshape(10, 10)
AT_SITES = 10 * np.floor(10 - SITES.y) + np.floor(SITES.x)


def read(file, table=SITES, formula="z ~ r", **options):
    return prepare(
        formula, table, **{"coords": ("x", "y"), "lonlat": False, "rasters": {"r": file}} | options, check=False
    )


@pytest.mark.parametrize("most", [4_000_000, 9])
def test_a_site_takes_its_cell_with_scale_and_offset(tmp_path, monkeypatch, most):
    monkeypatch.setattr(rasters, "_MOST_READ", most)
    monkeypatch.setattr(rasters, "_TILE", 3)
    file = write_raster(tmp_path / "r.tif", NUMBERS.astype("int16"), scales=[0.5], offsets=[-3])
    np.testing.assert_array_equal(read(file)[1].X[:, 1], 0.5 * AT_SITES - 3)
    assert "r" not in SITES


@pytest.mark.parametrize(
    ("values", "transform"), [(NUMBERS[::-1, ::-1], (-1, 0, 10, 0, 1, 0)), (NUMBERS.T, (0, 1, 0, -1, 0, 10))]
)
def test_grids_that_run_upwards_or_are_turned(tmp_path, values, transform):
    file = write_raster(tmp_path / "r.tif", values.astype(float), transform=transform)
    np.testing.assert_array_equal(read(file)[1].X[:, 1], AT_SITES)


def test_bands_by_number_and_by_name(tmp_path):
    file = write_raster(tmp_path / "s.tif", np.array([NUMBERS, -NUMBERS], float), descriptions=["up", "down"])
    for given in ((file, 2), (file, "down"), f"{file}:2", f"{file}:down"):
        np.testing.assert_array_equal(read(given)[1].X[:, 1], -AT_SITES)
    np.testing.assert_array_equal(read(None, formula="z ~ down", rasters={"down": file})[1].X[:, 1], -AT_SITES)
    for given in (file, (file, 3), (file, "side")):
        with pytest.raises(InputError, match=r"Choose one of 'up', 'down'"):
            read(given)


def test_sites_in_degrees_on_a_projected_raster_and_past_the_date_line(tmp_path):
    file = write_raster(tmp_path / "r.tif", NUMBERS * 1.0, 400_000, 1_010_000, 1000, UTM)
    metres = SITES.assign(x=400_000 + 1000 * SITES.x, y=1_000_000 + 1000 * SITES.y)
    x, y = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(metres.x, metres.y)
    np.testing.assert_array_equal(read(file, SITES.assign(x=x, y=y), lonlat=True)[1].X[:, 1], AT_SITES)
    assert read(file, metres)[0].unit == "m"
    east = write_raster(tmp_path / "e.tif", NUMBERS * 1.0, 175, crs="EPSG:4326")
    design, rows = read(east, SITES.assign(x=(SITES.x + 355) % 360 - 180), lonlat=None, crs="EPSG:4326")
    assert design.lonlat and np.array_equal(rows.X[:, 1], AT_SITES)


def test_sites_off_the_raster_are_dropped_and_counted(tmp_path):
    file = write_raster(tmp_path / "r.tif", np.where(NUMBERS < 20, -9999, NUMBERS)[:, :8].astype("int16"), nodata=-9999)
    outside, blank = SITES.x >= 8, (SITES.x < 8) & (SITES.y > 8)
    with pytest.warns(DataWarning, match=f"{outside.sum()} outside r.tif and {blank.sum()} on no-data") as caught:
        rows = read(file)[1]
    assert len(caught) == 1 and np.array_equal(rows.kept, ~(outside | blank))


def test_classes_are_factors(tmp_path):
    classes = (NUMBERS % 3 + 1).astype("uint8")
    plain, painted = write_raster(tmp_path / "a.tif", classes), tmp_path / "b.tif"
    write_raster(painted, classes, palette={one: (one, 0, 0, 255) for one in (1, 2, 3)})
    assert len(read(painted)[0].terms) == len(read(plain, formula="z ~ C(r)")[0].terms) == 3
    assert len(read(painted, formula="z ~ I(r / 100)")[0].terms) == 2
    with pytest.warns(DataWarning, match=r"write C\(r\)"):
        read(plain)


def test_what_is_refused(tmp_path):
    far = write_raster(tmp_path / "far.tif", NUMBERS * 1.0, 5000, 2010)
    with pytest.raises(InputError, match=r"misses all the sites.*x from 5,000 to 5,010.*The sites have x from 0\.0"):
        read(far)
    with pytest.raises(InputError, match="already have a column 'r'"):
        read(far, SITES.assign(r=1))
    (text := tmp_path / "text.tif").write_text("<VRTDataset/>")
    with pytest.raises(InputError, match="not a GeoTIFF"):
        read(text)
    whole = (tmp_path / "far.tif").read_bytes()
    (cut := tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="cut short or damaged"):
        read(cut, SITES.assign(x=SITES.x + 5000, y=SITES.y + 2000))
    files = {
        name: write_raster(tmp_path / f"{name}.tif", NUMBERS * 1.0, crs=crs)
        for name, crs in (("r", UTM), ("s", "EPSG:27700"))
    }
    with pytest.raises(InputError, match=r"different reference systems.*`crs`"):
        read(None, formula="z ~ r + s", rasters=files)
    with pytest.warns(DataWarning, match="no use of the raster 's'"):
        read(None, rasters=files)
    with pytest.raises(InputError, match="not in degrees"):
        read(files["r"], crs=UTM, lonlat=True)


GRID = PixelGrid((1.0, 0, 0, 0, -1.0, 10), 10, 10, None)


@pytest.mark.parametrize(("cell", "words"), [(0.25, "mean of 4 by 4"), (2.3, "bilinearly"), (1.0, "")])
def test_a_plane_is_kept_on_another_grid(tmp_path, cell, words):
    x, y = centres((int(20 / cell),) * 2, -5, 15, cell)
    with opened(write_raster(tmp_path / "r.tif", 2 * x - y, -5, 15, cell), "r") as raster:
        layer = Regridded(raster, GRID, classes=False)
        found = layer.at(*np.indices((10, 10))[::-1].reshape(2, -1))
    x, y = centres((10, 10))
    assert words in layer.how and bool(words) == bool(layer.how)
    np.testing.assert_allclose(found, (2 * x - y).ravel(), atol=1e-9)


def test_classes_are_never_blended(tmp_path):
    with opened(write_raster(tmp_path / "r.tif", RNG.choice([1.0, 9.0], (9, 9)), -1, 11, 1.7), "r") as raster:
        assert set(Regridded(raster, GRID, classes=True).at(*np.indices((10, 10)).reshape(2, -1))) == {1, 9}


SHAPES = {
    "holed": shapely.box(0.3, 0.3, 6.1, 9.2) - shapely.Point(3, 4).buffer(1.6),
    "islands": shapely.MultiPolygon([shapely.box(7, 1.5, 9.5, 3), shapely.Point(8, 7).buffer(1.2)]),
    "tiny": shapely.box(6.5, 5.1, 6.6, 5.3),
}


@pytest.mark.filterwarnings("ignore:.*their sum is kept")
@pytest.mark.parametrize("cell", [1.0, 0.37, 2.9])
def test_counts_keep_their_sum_and_their_side_of_a_border(tmp_path, cell):
    people = RNG.gamma(1, 50, (int(14 / cell),) * 2)
    areas = read_areas(polygons(**SHAPES))
    with opened(write_raster(tmp_path / "p.tif", people, -1, 11, cell), "p") as counts:
        found = overlap(areas, areas.labels, GRID, "grid.tif", counts)
    x, y = centres(people.shape, -1, 11, cell)
    boxes = shapely.box(x - cell / 2, y - cell / 2, x + cell / 2, y + cell / 2)
    wanted = [np.sum(people * shapely.area(boxes & shape)) / cell**2 for shape in SHAPES.values()]
    np.testing.assert_allclose(found.weights.sum(axis=1) + found.beyond, wanted, rtol=1e-5)
    assert (
        {46} <= set(found.cells[found.weights[[2]].indices]) <= {46, 56}
    )  # a coarse cell's pieces go by their centres


def test_cells_weigh_their_area_on_the_ground_whatever_the_systems():
    shape = shapely.segmentize(shapely.Point(5, 55).buffer(3) - shapely.Point(5, 55).buffer(1), 0.05)
    areas = read_areas(polygons("EPSG:4326", ring=shape).to_crs(3857))
    found = overlap(areas, areas.labels, PixelGrid((0.1, 0, 0, 0, -0.1, 60), 100, 100, "EPSG:4326"), "g.tif", None)
    wanted = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.normalize(shape))[0]) / 1e6
    assert found.weights.sum() == pytest.approx(wanted, rel=1e-4)


def test_the_labels_of_areas():
    layer = polygons(a=(0, 0, 1, 1), b=(1, 0, 2, 1), c=(2, 0, 3, 1)).assign(code=[7, 8, 9], region=["n", "n", "s"])
    assert read_areas(layer[["code", "region", "name", "geometry"]]).labels.tolist() == ["a", "b", "c"]
    assert read_areas(layer.set_index("code")).labels.tolist() == [7, 8, 9]
    joined = read_areas(layer, "region")
    assert joined.labels.name == "region" and shapely.area(joined.shapes).tolist() == [2, 1]
    with pytest.raises(InputError, match="Did you mean 'region'"):
        read_areas(layer, "regoin")
    with pytest.raises(InputError, match="must be polygons, but some are 'Point'"):
        read_areas(layer.centroid)
    with pytest.warns(DataWarning, match="repaired"):
        bow = read_areas(polygons(bow=shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])))
    assert shapely.area(bow.shapes) == pytest.approx(2)


def test_polygons_across_the_seam_of_longitudes_stay_whole():
    areas = read_areas(polygons("EPSG:4326", ghana=(-3, 5, 1, 11), brazil=(-74, -10, -35, 5), java=(105, -8, 115, -6)))
    world, indonesia = (
        PixelGrid((1.0, 0, west, 0, -1.0, 20), width, 40, "EPSG:4326") for west, width in ((0, 360), (95, 46))
    )
    for grid, wanted in ((world, [24, 585, 20]), (indonesia, [0, 0, 20])):
        found = overlap(areas, areas.labels, grid, "g.tif", None).weights
        assert (found > 1).sum(axis=1).tolist() == wanted


def test_a_finer_raster_of_areas_is_followed_and_what_lies_beyond_is_reported(tmp_path):
    zones = np.ones((40, 60), "uint8")
    zones[:, :1], zones[:, 20:] = 2, 3
    with (
        opened(write_raster(tmp_path / "z.tif", zones, cell=0.25), "z") as raster,
        pytest.warns(DataWarning, match="Part of 3 lies"),
    ):
        assert overlap(raster, np.array([1, 2, 3]), GRID, "g.tif", None).weights.sum(axis=1).tolist() == [47.5, 2.5, 50]
