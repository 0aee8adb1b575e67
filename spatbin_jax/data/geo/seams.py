"""Polygons that cross 180° of longitude, or the meridian at which a world map is cut open."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.reference_systems import as_system, converted
from spatbin_jax.data.geo.repairs import polygons_in, repaired

# An edge drawn across more degrees than this was meant to go the short way, unless its ring is as tall as a world's.
LONGEST_EDGE, _TALLEST_RING = 270, 90

# Degrees, about a millimetre. A corner on a seam itself could be put at either side of the map.
_HAIR = 1e-8

# Degrees. The new edges along a seam bend with the side of the map, so they are drawn in steps of this length.
_STEP = 0.02

# In a map's own unit. Two places a hair apart are farther apart than this only if the map is cut between them.
_TORN = 100


def _shapely() -> Any:
    return geo_library("shapely", "A polygon")


def has_edge_over(shapes: np.ndarray, least: float, most: float = np.inf) -> np.ndarray:
    """Which shapes have an edge that spans more than `least` degrees of longitude, and fewer than `most`."""
    shapely, found = _shapely(), np.zeros(len(shapes), bool)
    west, _, east, _ = shapely.bounds(shapes).T
    for number in np.flatnonzero(east - west > least):
        rings = shapely.get_rings(polygons_in(shapes[number]) or [shapely.Polygon()])
        spans = (np.abs(np.diff(shapely.get_coordinates(ring)[:, 0])) for ring in rings)
        found[number] = any(np.any((one > least) & (one < most)) for one in spans)
    return found


def the_short_way(shapes: np.ndarray) -> np.ndarray:
    """Polygons as they were drawn in degrees, but with an edge from 179 to -179 ending at 181."""
    return _with_rings(shapes, has_edge_over(shapes, LONGEST_EDGE), _drawn_ring)


def rejoined(shapes: np.ndarray) -> np.ndarray:
    """Polygons whose short edges have just been converted to degrees, so that a long edge can only be a tear."""
    torn = has_edge_over(shapes, 180)
    found = _with_rings(shapes, torn, _converted_ring)
    found[torn] = [repaired(shape) for shape in found[torn]]
    return found


def _unwrapped(corners: np.ndarray, longest: float) -> np.ndarray:
    steps = np.diff(corners[:, 0], prepend=corners[0, 0])
    # Whole turns are added, so that the ring still closes exactly.
    turns = np.cumsum(-np.sign(steps) * (np.abs(steps) > longest))
    return np.column_stack([corners[:, 0] + 360 * (turns - turns.min()), corners[:, 1]])


def _drawn_ring(corners: np.ndarray) -> np.ndarray:
    found = _unwrapped(corners, LONGEST_EDGE)
    # Antarctica has one long edge, along the pole. A belt from -180 to 180 would be left with no width.
    goes_round_the_world = found[0, 0] != found[-1, 0] or np.ptp(found[:, 0]) < _HAIR
    return corners if goes_round_the_world or np.ptp(corners[:, 1]) > _TALLEST_RING else found


def _converted_ring(corners: np.ndarray) -> np.ndarray:
    found = _unwrapped(corners, 180)
    if found[0, 0] == found[-1, 0]:
        return found
    pole = np.copysign(90, found[:, 1].mean())
    return np.vstack([found, [found[-1, 0], pole], [found[0, 0], pole], found[0]])


def _with_rings(shapes: np.ndarray, chosen: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    shapely, found = _shapely(), shapes.copy()
    for number in np.flatnonzero(chosen):
        parts = [_with_rings_changed(polygon, change) for polygon in polygons_in(shapes[number])]
        found[number] = parts[0] if shapes[number].geom_type == "Polygon" else shapely.MultiPolygon(parts)
    return found


def _with_rings_changed(polygon: Any, change: Callable[[np.ndarray], np.ndarray]) -> Any:
    shapely = _shapely()
    shell, *holes = (change(shapely.get_coordinates(ring)) for ring in shapely.get_rings(polygon))
    middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
    return shapely.Polygon(shell, [hole - [360 * np.round((hole[:, 0].mean() - middle) / 360), 0] for hole in holes])


def turned(shapes: Any, degrees: float) -> Any:
    return _shapely().transform(shapes, lambda corners: corners + np.array([degrees, 0]))


def gathered(shapes: np.ndarray) -> np.ndarray:
    """If these polygons in degrees lie about 180°, as Fiji's do, those at -179 are moved to 181, beside the rest."""
    shapely = _shapely()
    west, _, east, _ = shapely.bounds(shapely.get_parts(shapes[~shapely.is_empty(shapes)])).T
    shift = 360 * (east < 0)
    if not len(west) or not (east + shift).max() - (west + shift).min() < 180 < east.max() - west.min():
        return shapes
    found = shapes.copy()
    for number in np.flatnonzero(shapely.bounds(shapes)[:, 0] < 0):
        parts = [turned(part, 360) if part.bounds[2] < 0 else part for part in polygons_in(shapes[number])]
        found[number] = repaired(shapely.MultiPolygon(parts))
    return found


@lru_cache(maxsize=16)
def seam_of(system: str | None) -> tuple[float, str] | None:
    """The longitude at which a plane is cut open, and the system of that longitude. Most planes have no such cut."""
    plane = as_system(system).to_2d()
    plane = plane.source_crs if plane.is_bound else plane
    if not plane.is_projected or plane.coordinate_operation is None:
        return None
    origins = [one for one in plane.coordinate_operation.params if one.name.lower().startswith("longitude of")]
    seam = 180 + (np.degrees(origins[0].value * origins[0].unit_conversion_factor) if origins else 0)
    globe = plane.geodetic_crs.to_wkt()
    x, y = converted(seam + np.array([-_HAIR, _HAIR]), np.full(2, 30.0), globe, system)
    if not np.isfinite([x, y]).all() or np.hypot(np.ptp(x), np.ptp(y)) < _TORN:
        return None
    return float(seam), globe


def crosses(shapes: np.ndarray, seam: float) -> np.ndarray:
    """Which of these polygons in degrees reach that meridian, in any turn."""
    west, _, east, _ = _shapely().bounds(shapes).T
    return np.ceil((west - seam - _HAIR / 2) / 360) <= np.floor((east - seam + _HAIR / 2) / 360)


def cut_at(shape: Any, seam: float) -> Any:
    """A polygon in degrees, in parts that each lie on one side of that meridian."""
    shapely, whole = _shapely(), repaired(shape)
    strips = [shapely.box(west + _HAIR, -90, west + 360 - _HAIR, 90) for west in seam + 360 * np.arange(-2, 2)]
    parts = [part for strip in strips for part in polygons_in(whole.intersection(strip))]
    return shapely.segmentize(shapely.MultiPolygon(parts), _STEP)
