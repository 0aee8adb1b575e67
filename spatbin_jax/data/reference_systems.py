"""Which reference system a layer's distances are measured in."""

import math
import re
from typing import Any

from spatbin_jax.errors import DataWarning, Message, warn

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
