"""Coordinates, from two columns or from a GeoDataFrame's points."""

from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.reference_systems import (
    known_crs,
    same_system,
    stated_system,
    warn_if_distances_are_doubtful,
    working_crs,
)
from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.data.reading.cells import label
from spatbin_jax.errors import InputError, Message


def coordinate_names(coords: Any) -> tuple[str, str] | None:
    if coords is None:
        return None
    names = coords.split(",") if isinstance(coords, str) else coords
    names = list(names) if np.iterable(names) else []
    if len(names) != 2 or not all(isinstance(name, str | int) for name in names) or names[0] == names[1]:
        raise InputError(Message("`coords` must name two different columns, as in coords=('x', 'y')."))
    return label(names[0]), label(names[1])


def reference_system(frame: pd.DataFrame, lonlat: bool | None, stated: Any = None) -> tuple[str | None, bool | None]:
    """The points' CRS as WKT, if they have one, and whether they are in degrees."""
    geometry = active_geometry(frame)
    if geometry is None:
        raise InputError(Message("Name the two columns of coordinates, as in coords=('x', 'y')."))
    if stated is not None:
        if (own := known_crs(geometry)) is None:
            return stated_system(stated, lonlat)
        if not same_system(own, stated):
            raise InputError(Message("The points have their own reference system, {}. Leave out `crs`.", own.name))
    warn_if_distances_are_doubtful(geometry, lonlat)
    if (crs := working_crs(geometry)) is None:
        return None, bool(lonlat)
    if lonlat and not crs.is_geographic:
        raise InputError(Message("The points' CRS, {}, is not in degrees. Leave out `lonlat`.", geometry.crs.name))
    return crs.to_wkt(), crs.is_geographic


def points(frame: pd.DataFrame, crs: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The points' x and y in `crs`, with NaN where there is no point."""
    geometry = active_geometry(frame)
    if geometry is None:
        raise InputError("The fit took its coordinates from points. Give the new data as a layer of points too.")
    present = ~(geometry.isna() | geometry.is_empty).to_numpy()
    # GIS programs often export each point as a collection of one.
    single = geometry.geom_type.isin(["Point", "MultiPoint"]) & (geometry.count_geometries() == 1)
    if (bad := present & ~single.to_numpy()).any():
        raise InputError(
            Message(
                "The geometry must be single points, but is {} in {}. Use the centroids, or name two columns in "
                "`coords`.",
                listing(geometry.geom_type[bad].unique()),
                which_rows(frame.index, bad),
            )
        )
    if crs is not None and known_crs(geometry) is not None:
        geometry = geometry.to_crs(crs)
    xy = np.full((2, len(frame)), np.nan)
    xy[:, present] = geometry[present].get_coordinates().to_numpy().T
    if (bad := np.isinf(xy).any(axis=0)).any():
        raise InputError(f"The points are infinite in {which_rows(frame.index, bad)}. Check their CRS.")
    return xy[0], xy[1]


def check_degrees(x: np.ndarray, y: np.ndarray, names: tuple[str, str] | None, index: pd.Index) -> None:
    sources = [f"column {name!r}" for name in names] if names else ["the geometry"] * 2
    for values, source, noun, limit in ((y, sources[1], "latitude", 90), (x, sources[0], "longitude", 360)):
        if (bad := np.abs(values) > limit).any():
            raise InputError(
                Message(
                    "The {}, {}, is beyond ±{} in {}. Give longitude first and latitude second, in degrees; for "
                    "projected coordinates, leave out `lonlat`.",
                    noun,
                    source,
                    limit,
                    which_rows(index, bad),
                )
            )


def active_geometry(frame: pd.DataFrame) -> Any:
    is_geo = getattr(type(frame), "active_geometry_name", None) is not None
    return frame.geometry if is_geo and frame.active_geometry_name in frame.columns else None


def has_points(frame: pd.DataFrame) -> bool:
    geometry = active_geometry(frame)
    return geometry is not None and bool(geometry.geom_type.isin(["Point", "MultiPoint"]).any())


def as_layer(table: pd.DataFrame, coords: np.ndarray, crs: str | None) -> pd.DataFrame:
    """The table with points at `coords`, and no point where they are missing."""
    geopandas = geo_library("geopandas", "A layer of points")
    geometry = geopandas.points_from_xy(*coords.T)
    geometry[np.isnan(coords).any(axis=1)] = None
    try:
        return geopandas.GeoDataFrame(table.copy(deep=False), geometry=geometry, crs=crs)
    except RuntimeError:
        raise InputError(f"{crs!r} is not a known reference system. Give one such as EPSG:27700.") from None
