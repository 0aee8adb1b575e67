"""Knots that carry a field, and each site's nearest."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.distances import diameter, evenly, scales
from spatbin_jax.geometry.surfaces import Geometry, positions
from spatbin_jax.quotas import usable_cores

MAX_KNOTS = 250_000


def knot_option(knots: Any) -> int | tuple[tuple[float, float], ...] | None:
    """Check a count a side or an array of coordinates, and put it in a form that can be hashed."""
    if knots is None:
        return None
    try:
        given = np.asarray(knots, dtype=float)
    except (TypeError, ValueError):
        given = np.array(np.nan)
    counted = given.ndim == 0 and given >= 2 and given % 1 == 0
    if not counted and not (
        given.shape[1:] == (2,) and np.all(np.isfinite(given)) and len(np.unique(given, axis=0)) == len(given) > 1
    ):
        raise InputError("knots must be a count a side, 2 or more, or a (knots, 2) array of distinct coordinates.")
    if (total := int(given) ** 2 if counted else len(given)) > MAX_KNOTS:
        raise InputError(f"That is {total:,} knots, and the limit is {MAX_KNOTS:,}. Use fewer.")
    return int(given) if counted else tuple((x, y) for x, y in given.tolist())


def _following(planar: np.ndarray, most: int) -> np.ndarray:
    """The nodes nearest to the sites, on the finest square grid that needs no more than `most` of them."""
    centre = (planar.min(axis=0) + planar.max(axis=0)) / 2
    offsets, step = planar[evenly(len(planar), 100 * most)] - centre, float(np.ptp(planar, axis=0).max())

    def nodes(step: float) -> np.ndarray:
        return np.unique(np.floor(offsets / step + 0.50001) @ np.array([1, 1j]))

    # Sites between knots must share them, so the grid stays coarser than the sites.
    finest = 2 * scales(planar).spacing
    while step * 0.95 > finest and len(nodes(step * 0.95)) <= most:
        step *= 0.95
    found = nodes(step)
    return centre + step * np.column_stack([found.real, found.imag])


def place_knots(coords: np.ndarray, geometry: Geometry, option: Any, most: int) -> np.ndarray:
    """Positions for a `knot_option`. With none, at most `most` knots follow the sites."""
    planar, degrees = geometry.map_coordinates(coords), geometry is Geometry.GLOBE
    if option is None:
        squeeze = np.array([max(np.cos(np.radians(planar[:, 1].mean())), 0.05) if degrees else 1, 1])
        return positions(_following(planar * squeeze, most) / squeeze, degrees)
    if isinstance(option, int):
        x, y = np.meshgrid(*(np.unique(np.linspace(axis.min(), axis.max(), option)) for axis in planar.T))
        return positions(np.column_stack([x.ravel(), y.ravel()]), degrees)
    knots = positions(np.array(option), degrees)
    gap = np.median(KDTree(knots).query(coords[evenly(len(coords), 1000)])[0])
    if len(coords) > 10 and (
        gap > diameter(coords) / 2 or not 1 / 50 < diameter(knots) / max(diameter(coords), 1e-300) < 50
    ):
        raise InputError(Message("The knots do not lie among the sites. Give them in the units and order of `coords`."))
    return knots


class Nearest(NamedTuple):
    """(sites, kept) knots, the nearest first."""

    index: Any
    squared: Any  # distance

    @property
    def excess(self) -> Any:
        """Squared distances less that to the nearest knot, which keeps Gaussian weights from underflowing."""
        return (self.squared - self.squared[:, :1]).clip(0)


def nearest_knots(coords: np.ndarray, knots: np.ndarray, kept: int) -> Nearest:
    distance, index = KDTree(knots).query(coords, k=range(1, min(kept + 8, len(knots)) + 1), workers=usable_cores())
    # Ties go to the lower number, so that rounding and units cannot change which knots are kept.
    order = np.lexsort((index, np.round(distance / distance[:, -1:], 6)))[:, :kept]
    return Nearest(np.take_along_axis(index, order, 1).astype(np.int32), np.take_along_axis(distance, order, 1) ** 2)
