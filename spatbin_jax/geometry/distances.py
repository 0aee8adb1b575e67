"""The length scales of a set of sites, and its order, locations and clusters."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatbin_jax.quotas import usable_cores

# Distances that agree to this share are tied, so that units and shifts cannot change which pairs are used.
TIE = 1e-7

_GRID_BITS = 21

# The most sites that are cut into parts all at once.
_TOGETHER = 8192

# A gap in the distances between sites separates two scales if its ends differ by this factor.
_LEAP = 8


def _extents(coords: np.ndarray) -> np.ndarray:
    # Column by column is ten times faster than NumPy's reduction down a narrow array.
    return np.array([np.ptp(axis) for axis in coords.T])


def diameter(coords: np.ndarray) -> float:
    """The diagonal of the bounding box."""
    return float(np.linalg.norm(_extents(coords)))


def grid_cells(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integer coordinates that do not depend on units or origin, and one key a cell."""
    low = np.array([axis.min() for axis in coords.T])
    extent = float(_extents(coords).max()) or 1.0
    # The odd offset keeps lattices, whose sites fall on simple fractions, clear of the cells' edges.
    cells = ((coords - low) * ((2**_GRID_BITS - 2) / extent) + 0.4142).astype(np.int64)
    return cells, cells @ (1 << (_GRID_BITS * np.arange(coords.shape[1])))


def spatial_order(coords: np.ndarray, *tie_breakers: np.ndarray) -> np.ndarray:
    """An order in which near sites are close together, the same whatever the rows' order, units or origin."""
    cells, keys = grid_cells(coords)
    order = np.argsort(keys)
    if np.any(np.diff(keys[order]) == 0):
        order = np.lexsort((*tie_breakers, keys))
    return order[KDTree(cells.take(order, axis=0), leafsize=8).indices]


def surely_distinct(coords: np.ndarray) -> bool:
    """A quick proof that no row repeats: a mixture of the columns has no ties. False leaves the question open."""
    mixture = sum(axis * np.e**-place for place, axis in enumerate(coords.T))
    return bool(np.all(np.diff(np.sort(mixture)) > 0))


def locations(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row at each distinct location, and for each row the number of its location."""
    if surely_distinct(coords):
        return np.arange(len(coords)), np.arange(len(coords))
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
    keys = grid_cells(coords)[1]
    distinct = coords if np.diff(np.sort(keys)).all() else coords[np.sort(np.unique(keys, return_index=True)[1])]
    if len(distinct) < 2:
        return Scales(0.0, 0.0)
    tree = KDTree(distinct, balanced_tree=False, compact_nodes=False)
    nearest = tree.query(distinct[evenly(len(distinct), 5000)], k=2)[0][:, 1]
    return Scales(float(np.median(nearest)), diameter(coords))


def separate_scales(coords: np.ndarray) -> list[float]:
    """A typical distance for each scale, if the sites have several: plots within patches within a region, say.

    Among evenly spread sites, the distance to the kth nearest grows steadily with k. It leaps where one scale ends.
    """
    places = coords.take(locations(coords)[0], axis=0)
    ranks = 1 << np.arange((len(places) - 1).bit_length())
    if len(ranks) < 2:
        return []
    probes, sample = places[evenly(len(places), 200)], places[evenly(len(places), 5000)]
    # A sample that holds every place gives the near ranks too, and sooner than a tree.
    by_tree = ranks <= (1024 if len(sample) < len(places) else 0)
    columns = ranks[~by_tree] * len(sample) // len(places)
    # A few probes at a time, so that their distances stay in the cache.
    gaps = np.vstack([np.sort(cdist(some, sample), axis=1)[:, columns] for some in np.array_split(probes, 20)])
    if by_tree.any():
        tree = KDTree(places, balanced_tree=False, compact_nodes=False)
        gaps = np.hstack([tree.query(probes, k=ranks[by_tree] + 1, workers=usable_cores())[0], gaps])
    # The lower quartile, so that a scale counts even if most sites have no neighbour within it.
    reach = np.r_[np.quantile(gaps, 0.25, axis=0, method="lower"), diameter(places) / 2]
    # Sites that differ by rounding alone are no scale.
    reach = np.maximum.accumulate(reach[reach > 1e-10 * reach[-1]])
    parts = np.split(reach, np.flatnonzero(reach[1:] > _LEAP * reach[:-1]) + 1)
    return [float(np.sqrt(part[0] * part[-1])) for part in parts] if len(parts) > 1 else []


def patches_covered(coords: np.ndarray, side: float) -> float:
    """The effective number of squares of this side that the sites fill, which is less where they are uneven."""
    cells = np.floor(coords[evenly(len(coords), 20_000)] / side)
    counts = np.bincount(locations(cells)[1])
    return float(counts.sum() ** 2 / (counts @ counts))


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
    members, sizes = parts_in_turn(coords, count)
    return np.split(members, np.cumsum(sizes)[:-1])


def parts_in_turn(coords: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The sites of the `equal_parts`, one part after another, and each part's size."""
    cells, done, waiting = grid_cells(coords)[0], [], [(np.arange(len(coords)), min(count, len(coords)))]
    while waiting:
        group, count = waiting.pop()
        if count == 1:
            done.append((group, np.array([len(group)])))
        # Many small parts are made quicker all at once, if their sites fit the cache.
        elif len(group) <= min(_TOGETHER, 256 * count):
            group = np.sort(group)
            order, sizes = _cut_together(cells.take(group, axis=0), count)
            done.append((group[order], sizes))
        else:
            members, cut = cells.take(group, axis=0), len(group) * (count // 2) // count
            # The position breaks ties, so that the parts are the same on every machine.
            ranked = np.argpartition(members[:, np.argmax(_extents(members))] * len(coords) + group, cut)
            waiting += (group[ranked[cut:]], count - count // 2), (group[ranked[:cut]], count // 2)
    return np.concatenate([sites for sites, _ in done]), np.concatenate([sizes for _, sizes in done])


def _cut_together(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same cuts as `parts_in_turn` makes one by one, made in every group at once."""
    n, axes = len(cells), np.ascontiguousarray(cells.T)
    bits = n.bit_length()
    # Each site's rank along each axis, with ties broken by position.
    ranked = np.sort(axes << bits | np.arange(n), axis=1) & ((1 << bits) - 1)
    ranks = np.empty_like(ranked)
    np.put_along_axis(ranks, ranked, np.arange(n)[None], axis=1)
    members, sizes, counts = np.arange(n), np.array([n]), np.array([count])
    while counts.max() > 1:
        starts, cells = np.cumsum(sizes) - sizes, axes.take(members, axis=1)
        longest = np.argmax(np.maximum.reduceat(cells, starts, 1) - np.minimum.reduceat(cells, starts, 1), axis=0)
        along = np.repeat(longest * n, sizes)
        # With the group's number in the high bits, one sort puts every group in order along its own longest side.
        keys = np.repeat(np.arange(len(sizes)) << bits, sizes) | ranks.take(along + members)
        keys.sort()
        members = ranked.take(along + (keys & ((1 << bits) - 1)))
        cuts = sizes * (counts // 2) // counts
        sizes, counts = np.c_[cuts, sizes - cuts].ravel(), np.c_[counts // 2, counts - counts // 2].ravel()
        sizes, counts = sizes[counts > 0], counts[counts > 0]
    return members, sizes


def clusters(coords: np.ndarray, count: int) -> np.ndarray:
    """Each site's number among the `equal_parts`."""
    labels = np.empty(len(coords), dtype=np.int64)
    members, sizes = parts_in_turn(coords, count)
    labels[members] = np.repeat(np.arange(len(sizes)), sizes)
    return labels
