import numpy as np
import pytest

from spatbin_jax.data import Design, prepare
from spatbin_jax.errors import DataWarning, InputError

geopandas = pytest.importorskip("geopandas")


@pytest.fixture
def layer(sites):
    return geopandas.GeoDataFrame(sites, geometry=geopandas.points_from_xy(sites.x, sites.y), crs=4326)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet"])
def test_layers_from_files(layer, tmp_path, suffix):
    path = tmp_path / f"sites.{suffix}"
    (layer.to_parquet if suffix == "parquet" else layer.to_file)(path)
    design, rows = prepare("pos ~ soil", path, coords=None)
    assert design.lonlat and design.coords is None
    np.testing.assert_allclose(rows.coords, layer[["x", "y"]])


def test_new_points_are_moved_to_the_fitted_crs(layer):
    design, rows = prepare("pos ~ 1", layer.to_crs(3857), coords=None)
    assert not design.lonlat
    np.testing.assert_allclose(Design.from_state(design.state()).rows(layer).coords, rows.coords)


def test_a_row_without_a_point_is_dropped(layer):
    layer.loc[3, "geometry"] = None
    with pytest.warns(DataWarning, match="1 in 'geometry'"):
        assert len(prepare("pos ~ 1", layer, coords=None)[1].coords) == 119


def test_refused_geometry(layer, sites):
    projected = layer.to_crs(3857)
    with pytest.raises(InputError, match="not in degrees"):
        prepare("pos ~ 1", projected, coords=None, lonlat=True)
    with pytest.raises(InputError, match="single points, but is 'Polygon'"):
        prepare("pos ~ 1", projected.set_geometry(projected.buffer(1)), coords=None)
    with pytest.raises(InputError, match="layer of points too"):
        prepare("pos ~ 1", layer, coords=None)[0].rows(sites)
    with pytest.raises(InputError, match=r"infinite.*Check their CRS"):
        prepare("pos ~ 1", projected, coords=None)[0].rows(projected.set_crs(4326, allow_override=True))
