"""Polygons that are invalid, that cross 180°, or that hold too many cells."""

import numpy as np
import pyproj
import pytest
import shapely
from matplotlib.figure import Figure

from spatbin_jax import DataWarning, InputError
from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.geo.overlap import cells_within, overlap, zone_codes
from spatbin_jax.data.geo.pixels import PixelGrid
from spatbin_jax.data.reading.rasters import gdal, opened
from spatbin_jax.plots.polygons import draw_borders
from tests.rasters import polygons, write_raster

DEGREES = "EPSG:4326"
box = shapely.box


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (shapely.MultiPolygon([box(0, 0, 2, 2), box(1, 1, 3, 3)]), 7),
        (shapely.MultiPolygon([box(0, 0, 2, 2)] * 2), 4),
        (shapely.MultiPolygon([box(0, 0, 4, 4) - box(1, 1, 2, 2), box(3, 3, 5, 5)]), 18),
        (shapely.Polygon(box(0, 0, 5, 5).exterior, [box(1, 1, 3, 3).exterior, box(2, 2, 4, 4).exterior]), 18),
        (shapely.Polygon(box(0, 0, 2, 2).exterior, [box(3, 3, 4, 4).exterior]), 5),
        (shapely.Polygon([(0, 0), (3, 0), (3, 3), (1, 3), (1, 1), (4, 1), (4, 4), (0, 4)]), 15),
    ],
)
def test_ground_that_is_covered_twice_is_no_hole(shape, area):
    with pytest.warns(DataWarning, match="repaired"):
        found = read_areas(polygons(a=shape)).shapes[0]
    assert found.is_valid and found.area == area


HOLE = box(180.25, -17.75, 180.75, -17.25)
FIJI = shapely.MultiPolygon([box(179, -18, 181, -16) - HOLE, box(181.5, -18, 182, -17)])
SQUARE_DEGREES = 4.25


def wrapped(shape):
    return shapely.transform(shape, lambda xy: np.column_stack([(xy[:, 0] + 180) % 360 - 180, xy[:, 1]]))


@pytest.fixture(params=["past 180", "jumping", "cut", "projected"])
def fiji(request):
    if request.param == "jumping":
        with pytest.warns(DataWarning, match="'fiji' jumps.*short way") as caught:
            areas = read_areas(polygons(DEGREES, fiji=wrapped(FIJI)))
        assert len(caught) == 1
        return areas
    if request.param == "cut":
        east = shapely.transform(FIJI & box(180, -90, 190, 0), lambda xy: xy - [360, 0])
        return read_areas(polygons(DEGREES, fiji=east | (FIJI & box(170, -90, 180, 0))))
    layer = polygons(DEGREES, fiji=FIJI)
    return read_areas(layer.to_crs(3832) if request.param == "projected" else layer)


@pytest.mark.parametrize(("west", "width"), [(-180, 360), (0, 360), (175, 10), (-185, 10)])
def test_totals_across_180(tmp_path, fiji, west, width):
    file = write_raster(tmp_path / "p.tif", np.full((10, width), 1000.0), west, -10, crs=DEGREES)
    with opened(file, "p") as counts:
        found = overlap(fiji, fiji.labels, counts.grid, "g.tif", counts)
        assert cells_within(fiji, counts.grid) == pytest.approx([SQUARE_DEGREES])
    assert found.weights.sum() == pytest.approx(1000 * SQUARE_DEGREES)
    assert set((found.cells[found.weights.toarray()[0] > 1] % width + west) % 360) == {179, 180, 181}


@pytest.mark.parametrize("system", ["EPSG:3857", "EPSG:6933", "ESRI:54009", "EPSG:3832", "EPSG:32760"])
def test_a_world_map_does_not_stretch_a_polygon_from_edge_to_edge(fiji, system):
    far_from_the_seam = pyproj.CRS(system).to_json_dict()
    for one in far_from_the_seam["conversion"]["parameters"]:
        if one["name"].startswith("Longitude of") and one["value"] == 0:
            one["value"] = 180
    far_from_the_seam.pop("id")
    wanted = polygons(DEGREES, a=shapely.segmentize(FIJI, 0.01)).to_crs(far_from_the_seam).area[0]
    assert fiji.in_system(system)[0].area == pytest.approx(wanted, rel=1e-5)


def test_sites_across_180(fiji):
    x = np.array([179.5, -179.5, 180.5, 180, -180, 0, -179.5, -178.2])
    y = np.array([-16.5] * 6 + [-17.5] * 2)
    wanted = [[1, 1, 1, 1, 1, 0, 0, 1]]
    assert fiji.shares_of(np.column_stack([x, y]), DEGREES, True).toarray().tolist() == wanted
    metres = np.column_stack(pyproj.Transformer.from_crs(4326, 3832, always_xy=True).transform(x, y))
    assert fiji.shares_of(metres, "EPSG:3832", False).toarray().tolist() == wanted


@pytest.mark.parametrize("west", [178, -182])
def test_borders_across_180(fiji, west):
    shapes = fiji.in_system(DEGREES)
    assert shapes[0].symmetric_difference(FIJI).area < 1e-6
    axes = Figure().subplots()
    axes.set_xlim(west, west + 5)
    draw_borders(axes, shapes, lonlat=True)
    assert axes.collections[0].get_paths()[-1].get_extents().intervalx == pytest.approx([west + 1, west + 4])


def test_polygons_of_no_stated_system_beside_degrees():
    areas = read_areas(polygons(a=(-179, -18, 179, -16)))
    assert areas.in_system(None)[0].area == 716
    with pytest.warns(DataWarning, match="short way"):
        assert areas.shares_of(np.array([[0, -17], [-179.5, -17]]), DEGREES, True).toarray().tolist() == [[0, 1]]


def test_what_goes_round_the_world_is_left_as_drawn():
    cap = shapely.Polygon([(-180, -90), (-180, -70), (-60, -65), (60, -65), (180, -70), (180, -90)])
    layer = polygons(DEGREES, world=(-180, -90, 180, 90), tropics=(-180, -23, 180, 23), cap=cap)
    assert shapely.equals(read_areas(layer).in_system(DEGREES), layer.geometry.to_numpy()).all()
    with pytest.warns(DataWarning, match="taken as drawn"):
        assert read_areas(polygons(DEGREES, land=(-170, -60, 170, 80))).shapes[0].area == 340 * 140


def test_a_polygon_around_a_pole():
    areas = read_areas(polygons("EPSG:6932", cap=shapely.Point(0, 0).buffer(1e6, 64)))
    found = overlap(areas, areas.labels, PixelGrid((0.5, 0, -180, 0, -0.5, -70), 720, 40, DEGREES), "g.tif", None)
    assert found.weights.sum() == pytest.approx(areas.shapes[0].area / 1e6, rel=1e-3)


HUGE = PixelGrid((1.0, 0, 0, 0, -1.0, 200_000), 200_000, 200_000, None)


def test_too_many_cells_are_refused_and_a_few_of_them_are_not(tmp_path):
    everything, plot = (read_areas(polygons(a=one)) for one in ((-9, -9, 3e5, 3e5), (5, 5, 8, 9)))
    words = "40,000,000,000 cells.*limit is 4,000,000,000.*gdalwarp -tr"
    with pytest.raises(InputError, match=f"g.tif has {words}"):
        overlap(everything, everything.labels, HUGE, "g.tif", None)
    assert overlap(plot, plot.labels, HUGE, "g.tif", None).weights.sum() == 12
    with gdal() as rasterio:
        layout = {"width": HUGE.width, "height": HUGE.height, "count": 1, "dtype": "uint8", "sparse_ok": True}
        tiles = {"tiled": True, "blockxsize": 4096, "blockysize": 4096}
        place = rasterio.Affine(*HUGE.transform)
        rasterio.open(tmp_path / "z.tif", "w", "GTiff", transform=place, **layout, **tiles).close()
    coarse = PixelGrid((2e4, 0, 0, 0, -2e4, 2e5), 10, 10, None)
    with opened(tmp_path / "z.tif", "z") as huge:
        with pytest.raises(InputError, match=f"z.tif has {words}"):
            zone_codes(huge)
        with pytest.raises(InputError, match=f"z.tif has {words}"):
            overlap(huge, np.array([0]), coarse, "g.tif", None)
        with pytest.raises(InputError, match=f"z.tif has {words}"):
            overlap(everything, everything.labels, coarse, "g.tif", huge)
    with opened(write_raster(tmp_path / "few.tif", np.ones((10, 10))), "z") as few:
        assert overlap(few, np.array([1]), HUGE, "g.tif", None).weights.sum() == 100


def test_the_part_beyond_the_grid_can_be_measured_quietly():
    areas, grid = read_areas(polygons(a=(0, 0, 40, 10))), PixelGrid((2.0, 0, 0, 0, -2.0, 10), 10, 5, None)
    assert cells_within(areas, grid).tolist() == [100]
    assert overlap(areas, areas.labels, grid, "g.tif", None, quiet=True).weights.sum() == pytest.approx(200)
