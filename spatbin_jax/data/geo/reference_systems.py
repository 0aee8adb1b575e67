"""Reference systems: which one distances are measured in, and how to move between two."""

import math
import re
from functools import lru_cache
from typing import Any

import numpy as np

from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.errors import DataWarning, InputError, Message, warn

# GDAL gives these names to a GeoPackage's srs_id 0 and -1, which programs write for a layer with no system.
_UNDEFINED = re.compile(r"undefined.(geographic.|cartesian.)?srs", re.IGNORECASE)


def known_crs(geometry: Any) -> Any:
    """The points' reference system, or None if it is absent or only a placeholder."""
    return None if geometry.crs is None or _UNDEFINED.search(geometry.crs.name) else geometry.crs


def working_crs(geometry: Any) -> Any:
    """The known system if it is a plane or in degrees. Grads, radians and geocentric axes give way to WGS 84."""
    crs = known_crs(geometry)
    if crs is None:
        return None
    other_angles = crs.is_geographic and not math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1))
    return type(crs).from_epsg(4326) if other_angles or (crs.is_geocentric and _has_heights(geometry)) else crs


def warn_if_distances_are_doubtful(geometry: Any, lonlat: bool | None) -> None:
    crs = known_crs(geometry)
    if crs is not None and crs.is_geocentric and not _has_heights(geometry):
        warn(
            f"The points' reference system, {crs.name}, is geocentric, but they lack its third coordinate. They were "
            "taken to lie on a plane, which distorts distances. Export them with Z, or correct the reference system.",
            DataWarning,
        )
    if crs is None and geometry.crs is not None and geometry.crs.is_geographic and lonlat is None:
        west, south, east, north = map(abs, geometry.total_bounds)
        if max(west, east) <= 360 and max(south, north) <= 90:
            warn(
                Message(
                    "The layer's reference system is undefined, so its points were taken to lie on a plane. If they "
                    "are longitude and latitude, give lonlat=True; if not, lonlat=False silences this."
                ),
                DataWarning,
            )


def _has_heights(geometry: Any) -> bool:
    return bool((geometry.has_z | geometry.isna() | geometry.is_empty).all())


def as_system(crs: Any) -> Any:
    """pyproj's form of a code, a WKT text or another library's system."""
    pyproj = geo_library("pyproj", "A reference system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs!r} is not a known reference system. Give one such as EPSG:27700.") from None


def stated_system(crs: Any, lonlat: bool | None) -> tuple[str | None, bool | None]:
    """The system that a user gave for plain coordinates, as WKT; and `lonlat` as it implies."""
    if crs is None:
        return None, lonlat
    system = as_system(crs)
    if lonlat is not None and lonlat != system.is_geographic:
        words = "is" if system.is_geographic else "is not"
        raise InputError(Message("The `crs`, {}, {} in degrees. Leave out `lonlat`.", system.name, words))
    degrees = math.isclose(system.axis_info[0].unit_conversion_factor, math.radians(1))
    if system.is_geocentric or system.is_vertical or (system.is_geographic and not degrees):
        raise InputError(Message("The `crs` must be a plane or in degrees, and {} is neither.", system.name))
    return system.to_wkt(), system.is_geographic


def is_in_degrees(system: str | None) -> bool:
    return system is not None and bool(as_system(system).is_geographic)


def same_system(one: Any, other: Any) -> bool:
    """An unknown system is taken to be the other one."""
    return one is None or other is None or as_system(one).equals(as_system(other), ignore_axis_order=True)


@lru_cache(maxsize=16)
def _transformer(source: str | None, target: str | None) -> Any:
    if same_system(source, target):
        return None
    pyproj = geo_library("pyproj", "A reference system")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        names = as_system(source).name, as_system(target).name
        raise InputError("No conversion leads from {} to {}. Correct one of them.".format(*names)) from None


def converted(x: Any, y: Any, source: str | None, target: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates in the target system, easting or longitude first. They are infinite where it does not reach."""
    change = _transformer(source, target)
    return (x, y) if change is None else change.transform(x, y)


def length_unit(wkt: str | None) -> str:
    """Read from the text, so that a saved fit opens without pyproj. Empty for degrees or an unknown system."""
    found = re.search(r'CS\[Cartesian,.*?LENGTHUNIT\["([^"]+)"', wkt or "", re.DOTALL)
    name = found[1].lower() if found else ""
    return "ft" if "foot" in name else {"metre": "m", "meter": "m", "kilometre": "km"}.get(name, "")


def extent_in_words(x: Any, y: Any, system: str | None) -> str:
    name = "of no stated system" if system is None else f"in {as_system(system).name}"
    (west, east), (south, north) = ((np.nanmin(one), np.nanmax(one)) for one in (x, y))
    return f"x from {west:,.9g} to {east:,.9g} and y from {south:,.9g} to {north:,.9g}, {name}"
