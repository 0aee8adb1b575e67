"""Named polygons, such as districts."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.locations import active_geometry
from spatbin_jax.data.geo.reference_systems import converted, extent_in_words, known_crs
from spatbin_jax.data.messages import listing, no_such_column
from spatbin_jax.data.reading.files import read_table
from spatbin_jax.errors import DataWarning, InputError, Message, warn

# A straight border bends in another system. So borders are first cut into pieces of this share of the whole width.
_PIECE = 1 / 500


@dataclass(frozen=True, eq=False)
class Areas:
    labels: pd.Index
    shapes: np.ndarray  # one valid polygon for each label, perhaps empty or of several parts
    system: str | None

    def moved(self, change: Any) -> np.ndarray:
        """The shapes, with change(x, y) applied to their corners. One that it cannot place becomes empty."""
        shapely = geo_library("shapely", "A polygon")
        west, south, east, north = shapely.total_bounds(self.shapes)
        pieces = shapely.segmentize(self.shapes, _PIECE * max(east - west, north - south))
        with np.errstate(invalid="ignore"):
            lost = np.zeros(len(pieces), bool)
            corners, owner = shapely.get_coordinates(pieces, return_index=True)
            corners = np.column_stack(change(*corners.T))
            lost[owner[~np.isfinite(corners).all(axis=1)]] = True
        found = shapely.set_coordinates(pieces, np.where(lost[owner, None], 0, corners))
        return np.where(lost, shapely.Polygon(), found)

    def in_system(self, system: str | None) -> np.ndarray:
        return self.moved(lambda x, y: converted(x, y, self.system, system))

    @property
    def extent(self) -> str:
        bounds = geo_library("shapely", "A polygon").total_bounds(self.shapes)
        return extent_in_words(bounds[::2], bounds[1::2], self.system)

    def shares_of(self, coords: np.ndarray, system: str | None, lonlat: bool) -> sparse.csr_array:
        """(areas, sites): one where a site is inside. A site on a border is shared by the areas that meet there."""
        shapely, (x, y) = (
            geo_library("shapely", "A polygon"),
            converted(coords[:, 0], coords[:, 1], system, self.system),
        )
        west, _, east, _ = shapely.total_bounds(self.shapes)
        if lonlat and -180 <= west <= east <= 360 and np.abs(x).max() <= 360:
            x = np.where(x > east, x - 360, np.where(x < west, x + 360, x))
        points = shapely.points(x, y)
        area, site = shapely.STRtree(points).query(self.shapes, predicate="intersects")
        if not len(site):
            raise InputError(
                Message(
                    "No new site lies in any area. The areas cover {}. The sites have {}. Check the files, and `crs`.",
                    self.extent,
                    extent_in_words(coords[:, 0], coords[:, 1], system),
                )
            )
        shapely.prepare(self.shapes)
        on_border = ~shapely.contains_xy(self.shapes[area], x[site], y[site])
        shares = 1 / np.where(on_border, np.bincount(site, on_border)[site], 1)
        return sparse.csr_array((shares, (area, site)), shape=(len(self.labels), len(coords)))

    def as_layer(self, table: pd.DataFrame) -> pd.DataFrame:
        geopandas = geo_library("geopandas", "A layer of polygons")
        layer = geopandas.GeoDataFrame(table, geometry=self.shapes, crs=self.system)
        layer.attrs = table.attrs
        return layer


def read_areas(given: Any, label: str | None = None) -> Areas:
    """From a GeoDataFrame, a GeoSeries or a file. Polygons that share a label are joined."""
    layer = read_table(given) if isinstance(given, str | os.PathLike) else given
    layer = layer.to_frame("geometry") if hasattr(layer, "geom_type") and isinstance(layer, pd.Series) else layer
    if not isinstance(layer, pd.DataFrame) or (geometry := active_geometry(layer)) is None:
        raise InputError("The areas must be polygons: a GeoPackage, a shapefile, a GeoJSON file or a GeoDataFrame.")
    shapes, labels, crs = _polygons(geometry), _labels(layer, label), known_crs(geometry)
    if labels.hasnans:
        raise InputError(Message("Some polygons have no {!r}. Fill it in, or choose another `label`.", labels.name))
    codes, distinct = pd.factorize(labels)
    if len(distinct) < len(labels):
        shapely, joined = geo_library("shapely", "A polygon"), np.empty(len(distinct), object)
        joined[:] = [shapely.union_all(shapes[codes == code]) for code in range(len(distinct))]
        shapes, labels = np.where(shapely.is_empty(joined), shapely.Polygon(), joined), distinct.rename(labels.name)
    return Areas(labels, shapes, None if crs is None else crs.to_wkt())


def _polygons(geometry: Any) -> np.ndarray:
    shapely = geo_library("shapely", "A polygon")
    shapes = shapely.force_2d(np.where(geometry.isna() | geometry.is_empty, shapely.Polygon(), geometry.to_numpy()))
    if (flat := shapely.get_dimensions(shapes) < 2).any():
        raise InputError(f"The areas must be polygons, but some are {listing(geometry.geom_type[flat].unique())}.")
    if shapely.is_empty(shapes).all():
        raise InputError("The layer of areas has no polygons. Check the file, and any filter on it.")
    if (broken := ~shapely.is_valid(shapes)).any():
        warn(
            f"{broken.sum():,} of the polygons cross themselves or are otherwise invalid, and were repaired.",
            DataWarning,
        )
        shapes[broken] = shapely.make_valid(shapes[broken])
    # Repairs and GIS exports leave stray lines beside polygons, which have no area.
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    mixed |= shapely.get_dimensions(shapes) < 2
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)
    return shapes


def _labels(layer: pd.DataFrame, label: str | None) -> pd.Index:
    """By default the layer's own index if it means something, or else the column that looks most like names."""
    columns = {str(name): column for name, column in layer.items() if name != layer.geometry.name}
    if label is not None and label != layer.index.name:
        if label not in columns:
            raise no_such_column(label, columns, Message("`label`"))
        return pd.Index(columns[label], name=label)
    if layer.index.nlevels == 1 and (layer.index.name is not None or layer.index.dtype.kind not in "iu"):
        return layer.index
    fit = [name for name, one in columns.items() if one.dtype.kind in "Oiu" and one.notna().all() and _is_unique(one)]
    if not fit:
        return pd.Index(layer.index.to_flat_index(), name="area")
    best = max(fit, key=lambda name: (columns[name].dtype.kind == "O", "name" in name.lower()))
    return pd.Index(columns[best], name=best)


def _is_unique(column: pd.Series) -> bool:
    return bool(column.astype(str).is_unique)
