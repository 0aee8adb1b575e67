"""Coordinates that can be used but are probably mistaken: degrees taken as planar, swapped axes and stray sites."""

import re
from functools import reduce

import numpy as np
import pandas as pd

from spatbin_jax.data.messages import which_rows
from spatbin_jax.data.reading.cells import label
from spatbin_jax.errors import DataWarning, Mention, Message, warn
from spatbin_jax.geometry.distances import surely_distinct
from spatbin_jax.geometry.surfaces import positions

_AXES = {
    "longitude": re.compile(r".*longitud.*|(gps|dd|dec)?(lon|long|lng)(dd|deg|num)?"),
    "latitude": re.compile(r".*latitud.*|(gps|dd|dec)?lat(dd|deg|num)?"),
}
_PROJECTED = {"m", "km", "utm"}
# More than this share of the locations is a second study area, not a few mistakes.
_FEW = 0.15
# Stray sites are this many times as far from the middle as the furthest of the others.
_FAR = 4


def _axis(name: str) -> str | None:
    """The axis that a name such as `decimalLongitude` or `LAT_DD` stands for."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    found = [axis for axis, pattern in _AXES.items() if any(map(pattern.fullmatch, words))]
    return found[0] if len(found) == 1 and _PROJECTED.isdisjoint(words) else None


def warn_of_degrees(coords: np.ndarray, names: tuple[str, str], lonlat: bool | None) -> None:
    """Compare what the columns are called with how they are used. `lonlat` is None if the user did not say."""
    axes = list(map(_axis, names))
    if set(axes) != set(_AXES) or not (lonlat or lonlat is None):
        return
    east, north = axes.index("longitude"), axes.index("latitude")
    swap = Mention("coords", names[::-1])
    if lonlat and north == 0:
        warn(
            Message(
                "{!r} was used as the longitude and {!r} as the latitude, so distances are wrong if the names are "
                "right. Give longitude first: {}.",
                names[0],
                names[1],
                swap,
            ),
            DataWarning,
        )
    # A few cells out of range are mistakes in a column of degrees, and no sign of a projection.
    elif not lonlat and np.mean((np.abs(coords[:, east]) <= 360) & (np.abs(coords[:, north]) <= 90)) >= 1 - _FEW:
        order = Message(", and put longitude first: {}", swap) if north == 0 else ""
        warn(
            Message(
                "Columns {!r} and {!r} look like degrees of longitude and latitude, but were used as planar "
                "coordinates, which distorts distances. Give lonlat=True for distances in km{}. If they are meant as "
                "planar, give lonlat=False.",
                names[0],
                names[1],
                order,
            ),
            DataWarning,
        )


def warn_of_swapped_points(coords: np.ndarray, frame: pd.DataFrame, kept: np.ndarray) -> None:
    """A layer often still has the columns that its points were made from, which shows their order."""

    def source(axis: str, values: np.ndarray) -> str | None:
        for name, column in frame.items():
            named = _axis(label(name)) == axis and column.dtype.kind in "iuf"
            if named and np.array_equal(column.to_numpy(float, na_value=np.nan)[kept], values):
                return label(name)
        return None

    x, y = source("latitude", coords[:, 0]), source("longitude", coords[:, 1])
    if x and y:
        warn(
            f"The points have {x!r} as their x and {y!r} as their y, so distances are wrong if the names are "
            "right. Make the points again with longitude first.",
            DataWarning,
        )


def stray_sites(places: np.ndarray) -> np.ndarray:
    """Which of these Cartesian positions are among a few that lie far from all the rest."""
    # Each location counts once, since any number of rows may have been given (0, 0).
    distinct = places if surely_distinct(places) else places[~pd.DataFrame(places).duplicated().to_numpy()]
    middle = np.median(distinct, axis=0)
    outermost = np.sort(reduce(np.hypot, (distinct - middle).T))[-1 - int(_FEW * len(distinct)) :]
    jumps = np.flatnonzero(outermost[1:] / _FAR > outermost[:-1])
    if not len(jumps):
        return np.zeros(len(places), dtype=bool)
    return reduce(np.hypot, (places - middle).T) > outermost[jumps[0]]


def warn_of_stray_sites(
    coords: np.ndarray,
    names: tuple[str, str] | None,
    lonlat: bool,
    index: pd.Index,
    kept: np.ndarray,
    reported: np.ndarray,
) -> None:
    """Rows in `reported` have been warned of already, for a no-data code in a coordinate."""
    stray = stray_sites(positions(coords, lonlat))
    if (stray & ~reported).any():
        source = f"Columns {names[0]!r} and {names[1]!r} put" if names else "The geometry puts"
        x, y = coords[stray][0]
        warn(
            f"{source} {stray.sum():,} of {len(coords):,} sites far from all the rest, the first at ({x:.10g}, "
            f"{y:.10g}): {which_rows(index, stray, kept)}. They were used as given, though a grid for a map leaves "
            "them out. Look for (0, 0), a lost digit or sign, or swapped coordinates; correct or remove those rows.",
            DataWarning,
        )
