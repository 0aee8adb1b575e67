"""Named polygons, such as districts."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data.geo import seams
from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.locations import active_geometry
from spatbin_jax.data.geo.reference_systems import converted, extent_in_words, is_in_degrees, known_crs, same_system
from spatbin_jax.data.geo.repairs import repaired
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

    def in_system(self, system: str | None) -> np.ndarray:
        """The shapes there. In degrees, those about 180° stay whole and run on past it. One out of reach is empty."""
        shapes = self._drawn(is_in_degrees(system))
        if same_system(self.system, system):
            return seams.gathered(shapes) if is_in_degrees(system) else shapes
        shapes = _in_short_edges(shapes)
        found = _converted(shapes, self.system, system)
        if is_in_degrees(system):
            return seams.gathered(seams.rejoined(found))
        if (seam := seams.seam_of(system)) is not None:
            longitude, globe = seam
            on_globe = _converted(shapes, self.system, globe)
            on_globe = on_globe if same_system(self.system, globe) else seams.rejoined(on_globe)
            for number in np.flatnonzero(seams.crosses(on_globe, longitude)):
                cut = np.array([seams.cut_at(on_globe[number], longitude)])
                found[number] = _converted(cut, globe, system)[0]
        return found

    def _drawn(self, beside_degrees: bool) -> np.ndarray:
        """Shapes of no stated system are known to be in degrees only when they meet something that is."""
        if self.system is not None or not beside_degrees or not _could_be_degrees(self.shapes):
            return self.shapes
        return self._as_degrees

    @cached_property
    def _as_degrees(self) -> np.ndarray:
        """Kept, so that any doubt about them is reported once."""
        return _valid(_the_short_way(self.shapes, self.labels))

    @property
    def extent(self) -> str:
        bounds = geo_library("shapely", "A polygon").total_bounds(self.shapes)
        return extent_in_words(bounds[::2], bounds[1::2], self.system)

    def shares_of(self, coords: np.ndarray, system: str | None, lonlat: bool) -> sparse.csr_array:
        """(areas, sites): one where a site is inside. A site on a border is shared by the areas that meet there."""
        shapely, shapes = geo_library("shapely", "A polygon"), self._drawn(lonlat)
        x, y = converted(coords[:, 0], coords[:, 1], system, self.system)
        in_degrees = is_in_degrees(self.system) or (self.system is None and lonlat and _could_be_degrees(shapes))
        # Longitudes repeat, so a site may lie in an area a turn to the east or to the west.
        copies = x + np.array([0, -360, 360] if in_degrees else [0])[:, None]
        west, _, east, _ = shapely.total_bounds(shapes)
        turn, near = np.nonzero((copies >= west) & (copies <= east))
        x, y = copies[turn, near], y[near]
        area, point = shapely.STRtree(shapely.points(x, y)).query(shapes, predicate="intersects")
        # A site at 180° meets both halves of an area that is cut there, and is counted once.
        first = np.unique(area * len(coords) + near[point], return_index=True)[1]
        area, point = area[first], point[first]
        site = near[point]
        if not len(site):
            raise InputError(
                Message(
                    "No new site lies in any area. The areas cover {}. The sites have {}. Check the files, and `crs`.",
                    self.extent,
                    extent_in_words(coords[:, 0], coords[:, 1], system),
                )
            )
        shapely.prepare(shapes)
        on_border = ~shapely.contains_xy(shapes[area], x[point], y[point])
        shares = 1 / np.where(on_border, np.bincount(site, on_border)[site], 1)
        return sparse.csr_array((shares, (area, site)), shape=(len(self.labels), len(coords)))

    def as_layer(self, table: pd.DataFrame) -> pd.DataFrame:
        geopandas = geo_library("geopandas", "A layer of polygons")
        layer = geopandas.GeoDataFrame(table, geometry=self.shapes, crs=self.system)
        layer.attrs = table.attrs
        return layer


def _could_be_degrees(shapes: np.ndarray) -> bool:
    west, south, east, north = geo_library("shapely", "A polygon").total_bounds(shapes)
    return bool(-180 <= west <= east <= 360 and -90 <= south <= north <= 90)


def _in_short_edges(shapes: np.ndarray) -> np.ndarray:
    shapely = geo_library("shapely", "A polygon")
    if shapely.is_empty(shapes).all():
        return shapes
    west, south, east, north = shapely.total_bounds(shapes)
    return shapely.segmentize(shapes, _PIECE * max(east - west, north - south))


def _converted(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Corner by corner. A shape that the target does not reach becomes empty."""
    shapely, lost = geo_library("shapely", "A polygon"), np.zeros(len(shapes), bool)
    corners, owner = shapely.get_coordinates(shapes, return_index=True)
    with np.errstate(invalid="ignore"):
        corners = np.column_stack(converted(corners[:, 0], corners[:, 1], source, target))
    lost[owner[~np.isfinite(corners).all(axis=1)]] = True
    found = shapely.set_coordinates(shapes.copy(), np.where(lost[owner, None], 0, corners))
    return np.where(lost, shapely.Polygon(), found)


def read_areas(given: Any, label: str | None = None) -> Areas:
    """From a GeoDataFrame, a GeoSeries or a file. Polygons that share a label are joined."""
    layer = (
        read_table(given, labels=None if label is None else [label]) if isinstance(given, str | os.PathLike) else given
    )
    layer = layer.to_frame("geometry") if hasattr(layer, "geom_type") and isinstance(layer, pd.Series) else layer
    if not isinstance(layer, pd.DataFrame) or (geometry := active_geometry(layer)) is None:
        raise InputError("The areas must be polygons: a GeoPackage, a shapefile, a GeoJSON file or a GeoDataFrame.")
    shapes, labels, crs = _polygons(geometry), _labels(layer, label), known_crs(geometry)
    if crs is not None and crs.is_geographic:
        shapes = _the_short_way(shapes, labels)
    shapes = _valid(shapes)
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
    return shapes


def _the_short_way(shapes: np.ndarray, labels: pd.Index) -> np.ndarray:
    """Two corners cannot say which way round the world their edge goes, so the reading of a long one is reported."""
    found = seams.the_short_way(shapes)
    was_long = seams.has_edge_over(shapes, seams.LONGEST_EDGE)
    if (changed := was_long & ~seams.has_edge_over(found, seams.LONGEST_EDGE)).any():
        warn(
            f"The border of {listing(labels[changed].tolist())} jumps from one end of the longitudes to the other, "
            "and was taken to go the short way round the world. To silence this, write 181 for -179, or cut the "
            "polygon in two there. For the long way, add a corner halfway along each such edge.",
            DataWarning,
        )
    # An edge from -180 to 180 can only be meant to go all the way round.
    if (doubtful := seams.has_edge_over(found, 180, 359)).any():
        warn(
            f"The border of {listing(labels[doubtful].tolist())} has an edge more than 180° long, which was taken as "
            "drawn. If it should cross 180°, add 360 to its negative longitudes. If not, a corner halfway along the "
            "edge silences this.",
            DataWarning,
        )
    return found


def _valid(shapes: np.ndarray) -> np.ndarray:
    shapely, shapes = geo_library("shapely", "A polygon"), shapes.copy()
    if (broken := ~shapely.is_valid(shapes)).any():
        warn(
            f"{broken.sum():,} of the polygons cross themselves or are otherwise invalid, and were repaired.",
            DataWarning,
        )
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    for number in np.flatnonzero(broken | mixed):
        shapes[number] = repaired(shapes[number])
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
