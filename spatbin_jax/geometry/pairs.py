"""Pairs of near sites, from a k-d tree."""

import numbers
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import TIE, diameter, evenly
from spatbin_jax.quotas import usable_cores

MAX_PAIRS = 100_000_000


class Pairs(NamedTuple):
    """Unordered pairs of sites, each once."""

    first: np.ndarray
    second: np.ndarray
    distance: np.ndarray


class PairFinder:
    """Counts and lists the pairs of a set of sites. Fastest when they are in `spatial_order`."""

    def __init__(self, coords: np.ndarray) -> None:
        self.coords = coords
        self._tree = KDTree(coords, balanced_tree=False)
        self._probes = coords[evenly(len(coords), 1000)]

    def count(self, distance: float) -> float:
        """The number of pairs within a distance: exact up to 1,000 sites, estimated beyond."""
        around = self._tree.query_ball_point(self._probes, distance * (1 + TIE), return_length=True)
        return float(around.mean() - 1) * len(self.coords) / 2

    def reach(self, pairs: float) -> float:
        """The shortest distance that takes in this many pairs, not counting those at one location."""
        wanted, longest = pairs + self.count(0.0), diameter(self.coords)
        high = longest * 2.0**-20
        while self.count(high) < wanted:
            if high >= longest:
                return longest
            high *= 2
        while high > 1e-12 * longest and self.count(high / 2) >= wanted:
            high /= 2
        low = high / 2
        for _ in range(8):
            middle = (low + high) / 2
            low, high = (middle, high) if self.count(middle) < wanted else (low, middle)
        return high

    def within(self, distance: float) -> Pairs:
        """Every pair at this distance or less."""
        _refuse_past_limit(self.count(distance), "Lower max_distance, or use neighbors.")
        found = self._tree.query_pairs(distance * (1 + TIE), output_type="ndarray")
        first, second = found[:, 0].astype(np.int32), found[:, 1].astype(np.int32)
        del found
        return self._measured(first, second)

    def sample(self, distance: float, most: int) -> Pairs:
        """The pairs within a distance; past about `most`, those that touch an even spread of sites."""
        n, total = len(self.coords), self.count(distance)
        if total <= most:
            return self.within(distance)
        anchors = evenly(n, max(2, int(n * most / total / 2)))
        found = KDTree(self.coords[anchors]).sparse_distance_matrix(
            self._tree, distance * (1 + TIE), output_type="ndarray"
        )
        first, second = anchors[found["i"]], found["j"]
        is_anchor = np.zeros(n, dtype=bool)
        is_anchor[anchors] = True
        once = (first < second) | ~is_anchor[second]
        return Pairs(first[once], second[once], found["v"][once])

    def nearest(self, neighbors: int, distance: float = np.inf) -> Pairs:
        """Each site with its nearest neighbours, and with any that tie with the last of them."""
        n = len(self.coords)
        neighbors = min(neighbors, n - 1)
        _refuse_past_limit(n * neighbors / 2, "Lower neighbors.")
        radius = np.empty(n)
        firsts, seconds = [], []
        step = max(1, 1_000_000 // neighbors)
        for start in range(0, n, step):
            sites, width = np.arange(start, min(start + step, n)), neighbors + 2
            while len(sites):
                gaps, others = self._tree.query(self.coords[sites], k=width, workers=usable_cores())
                radius[sites] = np.minimum(gaps[:, neighbors], distance) * (1 + TIE)
                whole = gaps[:, -1] > radius[sites]
                row, column = np.nonzero((gaps <= radius[sites, None]) & whole[:, None])
                first, second = sites[row], others[row, column]
                firsts.append(first.astype(np.int32))
                seconds.append(second.astype(np.int32))
                sites, width = sites[~whole], 2 * width
                _refuse_past_limit(len(sites) * width / 8, "Too many rows share a location: use trials.")
        pairs = self._measured(np.concatenate(firsts), np.concatenate(seconds))
        # A pair that both of its sites chose is listed twice.
        once = (pairs.first < pairs.second) | (pairs.distance > radius[pairs.second])
        return Pairs(*(column[once] for column in pairs))

    def _measured(self, first: np.ndarray, second: np.ndarray) -> Pairs:
        squared = np.zeros(len(first))
        axes = np.ascontiguousarray(self.coords.T)
        for start in range(0, len(first), 65536):
            part = slice(start, start + 65536)
            for axis in axes:
                squared[part] += (axis[first[part]] - axis[second[part]]) ** 2
        return Pairs(first, second, np.sqrt(squared, out=squared))


def between_rows(pairs: Pairs, which: np.ndarray) -> Pairs:
    """From pairs of locations, every pair of their rows, and of rows at one location. `which` locates the rows."""
    counts = np.bincount(which)
    rows, starts = np.argsort(which, kind="stable").astype(np.int32), np.cumsum(counts) - counts
    shared = np.flatnonzero(counts > 1)
    first, second = np.r_[shared, pairs.first], np.r_[shared, pairs.second]
    sizes = counts[first] * counts[second]
    _refuse_past_limit(sizes.sum(), "Lower neighbors, or use a model with a latent field.")
    pair = np.repeat(np.arange(len(sizes)), sizes)
    one, other = np.divmod(np.arange(len(pair)) - (np.cumsum(sizes) - sizes)[pair], counts[second][pair])
    once = (pair >= len(shared)) | (one < other)
    distance = np.r_[np.zeros(len(shared)), pairs.distance][pair]
    return Pairs(rows[starts[first][pair] + one][once], rows[starts[second][pair] + other][once], distance[once])


def _refuse_past_limit(pairs: float, remedy: str) -> None:
    if pairs > MAX_PAIRS:
        raise InputError(f"That makes about {pairs:,.0f} pairs, and the limit is {MAX_PAIRS:,}. {remedy}")


def find_pairs(coords: np.ndarray, *, max_distance: float | None = None, neighbors: int | None = None) -> Pairs:
    """Pairs of sites by cut-off, by nearest neighbours, or by both. `coords` is (sites, dimensions)."""
    coords = np.asarray(coords, dtype=float)
    if coords.ndim != 2 or len(coords) < 2 or not np.all(np.isfinite(coords)):
        raise InputError("coords must be a finite (sites, dimensions) array, with two sites or more.")
    if max_distance is not None and not max_distance > 0:
        raise InputError(f"max_distance must be a positive distance, not {max_distance!r}.")
    if neighbors is not None and not (isinstance(neighbors, numbers.Integral) and int(neighbors) > 0):
        raise InputError(f"neighbors must be a whole number, 1 or more, not {neighbors!r}.")
    finder = PairFinder(coords)
    if neighbors is not None:
        return finder.nearest(neighbors, np.inf if max_distance is None else max_distance)
    if max_distance is None:
        raise InputError("Pairs need a rule: give max_distance, neighbors or both.")
    return finder.within(max_distance)
