"""The length scales of a set of sites, and its order, locations and clusters."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

# Distances that agree to this share are tied, so that units and shifts cannot change which pairs are used.
TIE = 1e-7

_GRID_BITS = 21

# A gap in the distances between sites separates two scales if its ends differ by this factor.
_LEAP = 8


def _extents(coords: np.ndarray) -> np.ndarray:
    # Column by column is ten times faster than NumPy's reduction down a narrow array.
    return np.array([np.ptp(axis) for axis in coords.T])


def diameter(coords: np.ndarray) -> float:
    """The diagonal of the bounding box."""
    return float(np.linalg.norm(_extents(coords)))


def _cells(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integer coordinates that do not depend on units or origin, and one key a cell."""
    low = np.array([axis.min() for axis in coords.T])
    extent = float(_extents(coords).max()) or 1.0
    # The odd offset keeps lattices, whose sites fall on simple fractions, clear of the cells' edges.
    cells = ((coords - low) * ((2**_GRID_BITS - 2) / extent) + 0.4142).astype(np.int64)
    return cells, cells @ (1 << (_GRID_BITS * np.arange(coords.shape[1])))


def spatial_order(coords: np.ndarray, *tie_breakers: np.ndarray) -> np.ndarray:
    """An order in which near sites are close together, the same whatever the rows' order, units or origin."""
    cells, keys = _cells(coords)
    order = np.argsort(keys)
    if np.any(np.diff(keys[order]) == 0):
        order = np.lexsort((*tie_breakers, keys))
    return order[KDTree(cells[order], leafsize=8).indices]


def locations(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row at each distinct location, and for each row the number of its location."""
    order = np.lexsort(coords.T)
    starts = np.r_[True, np.any(np.diff(coords[order], axis=0) != 0, axis=1)]
    first = order[starts]
    rank = np.empty(len(first), dtype=np.int64)
    rank[np.argsort(first)] = np.arange(len(first))
    which = np.empty(len(coords), dtype=np.int64)
    which[order] = rank[np.cumsum(starts) - 1]
    return np.sort(first), which


def distinct_places(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The locations, in an order that does not depend on how often each repeats; and each row's number among them."""
    first, which = locations(coords)
    order = spatial_order(coords[first], *coords[first].T)
    return coords[first][order], np.argsort(order)[which]


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` indices spread over range(count)."""
    return np.arange(count) if count <= most else np.linspace(0, count - 1, most).astype(np.int64)


class Scales(NamedTuple):
    spacing: float  # the median distance from a location to the nearest other one
    diameter: float


def scales(coords: np.ndarray) -> Scales:
    """The shortest and the longest distances that the sites can speak for; zeros if there is one location."""
    distinct = coords[np.sort(np.unique(_cells(coords)[1], return_index=True)[1])]
    if len(distinct) < 2:
        return Scales(0.0, 0.0)
    tree = KDTree(distinct, balanced_tree=False, compact_nodes=False)
    nearest = tree.query(distinct[evenly(len(distinct), 5000)], k=2)[0][:, 1]
    return Scales(float(np.median(nearest)), diameter(coords))


def separate_scales(coords: np.ndarray) -> list[float]:
    """A typical distance for each scale, if the sites have several: plots within patches within a region, say.

    Among evenly spread sites, the distance to the kth nearest grows steadily with k. It leaps where one scale ends.
    """
    places = coords[locations(coords)[0]]
    ranks = 1 << np.arange((len(places) - 1).bit_length())
    if len(ranks) < 2:
        return []
    probes, sample = places[evenly(len(places), 200)], places[evenly(len(places), 5000)]
    near = KDTree(places, balanced_tree=False, compact_nodes=False).query(probes, k=ranks[ranks <= 1024] + 1)[0]
    far = np.sort(cdist(probes, sample), axis=1)[:, ranks[ranks > 1024] * len(sample) // len(places)]
    # The lower quartile, so that a scale counts even if most sites have no neighbour within it.
    reach = np.r_[np.quantile(np.hstack([near, far]), 0.25, axis=0, method="lower"), diameter(places) / 2]
    # Sites that differ by rounding alone are no scale.
    reach = np.maximum.accumulate(reach[reach > 1e-10 * reach[-1]])
    parts = np.split(reach, np.flatnonzero(reach[1:] > _LEAP * reach[:-1]) + 1)
    return [float(np.sqrt(part[0] * part[-1])) for part in parts] if len(parts) > 1 else []


def distance_profile(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances in narrow classes, and how many other sites a typical site has in each."""
    probes = evenly(len(coords), max(1, 200_000 // len(coords)))
    distance = cdist(coords[probes], coords)
    distance = np.delete(distance.ravel(), np.arange(len(probes)) * len(coords) + probes)
    classes = (8 * np.log(np.maximum(distance / diameter(coords), 1e-6) * 1.0001e6)).astype(int)
    counts = np.bincount(classes)
    return np.bincount(classes, distance)[counts > 0] / counts[counts > 0], counts[counts > 0] / len(probes)


def equal_parts(coords: np.ndarray, count: int) -> list[np.ndarray]:
    """The sites in `count` compact groups of nearly equal size, by cutting across the longest side."""
    cells, parts, waiting = _cells(coords)[0], [], [(np.arange(len(coords)), min(count, len(coords)))]
    while waiting:
        group, count = waiting.pop()
        if count == 1:
            parts.append(group)
            continue
        members, cut = cells.take(group, axis=0), len(group) * (count // 2) // count
        # The position breaks ties, so that the parts are the same on every machine.
        ranked = np.argpartition(members[:, np.argmax(_extents(members))] * len(coords) + group, cut)
        waiting += (group[ranked[cut:]], count - count // 2), (group[ranked[:cut]], count // 2)
    return parts


def clusters(coords: np.ndarray, count: int) -> np.ndarray:
    """Each site's number among the `equal_parts`."""
    labels = np.empty(len(coords), dtype=np.int64)
    for label, group in enumerate(equal_parts(coords, count)):
        labels[group] = label
    return labels
