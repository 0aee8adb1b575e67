"""Compact blocks of sites in a fixed random order, each with the closest sites of the blocks before it."""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatbin_jax.geometry.distances import parts_in_turn, spatial_order
from spatbin_jax.quotas import usable_cores

# Each layer of sites, with those before it, is this many times as dense as the last.
_DENSER = 4


class Blocks(NamedTuple):
    """Numbers of sites, as (blocks, size) and (blocks, neighbours), with -1 for padding."""

    own: np.ndarray
    near: np.ndarray


def _shuffled_blocks(coords: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The blocks' sites, and each block's place in an order that keeps near blocks together."""
    members, sizes = parts_in_turn(coords, -(-len(coords) // size))
    # Padding is first a number past the last site, so that it sorts to the end.
    own = np.full((len(sizes), size), len(coords))
    own[np.arange(own.shape[1]) < sizes[:, None]] = members
    parts = np.random.default_rng(0).permutation(len(own))
    own = np.sort(own[parts], axis=1)
    own[own == len(coords)] = -1
    return own, parts


def _find_near(coords: np.ndarray, blocks: Blocks, wanted: np.ndarray, before: np.ndarray) -> None:
    """Fill in the neighbours of the `wanted` blocks. The sites `before` come earlier than every block."""
    own, near = blocks.own[: wanted.max() + 1], blocks.near
    rank, sites = np.r_[np.full(len(before), -1), np.nonzero(own >= 0)[0]], np.r_[before, own[own >= 0]]
    tree = KDTree(coords.take(sites, axis=0), balanced_tree=False)
    # Blocks that lie close together are looked up together, while their part of the tree is in the cache.
    for rows in np.array_split(wanted, 1 + len(wanted) // 256):
        width = own.shape[1] + 4 * near.shape[1]
        while len(rows):
            near[rows] = _closest_earlier(coords, own[rows], rows, tree, sites, rank, near.shape[1], width)
            rows, width = rows[(near[rows, -1] < 0) & (width < len(sites))], 2 * width


def conditional_blocks(coords: np.ndarray, size: int, neighbours: int) -> Blocks:
    own, parts = _shuffled_blocks(coords, min(size, len(coords)))
    blocks = Blocks(own, np.full((len(own), min(neighbours, len(coords))), -1))
    # Blocks are taken in runs that double, so that at least half of each run's tree comes before any of them.
    start = 1
    while start < len(own):
        stop = min(2 * start, len(own))
        _find_near(coords, blocks, start + np.argsort(parts[start:stop]), np.zeros(0, np.int64))
        start = stop
    return blocks


def coarse_to_fine(coords: np.ndarray, coarsest: int, size: int, neighbours: int) -> tuple[np.ndarray, Blocks]:
    """At most `coarsest` sites spread over the region; and blocks of the rest, in layers that are each denser.

    Every block lies among the sites of the layers before it, so dependence over long distances is not lost.
    """
    return _layers(_ByContent(coords), coarsest, size, neighbours)


class _ByContent:
    """Lets an array key a cache."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __hash__(self) -> int:
        return hash(self.values.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByContent) and np.array_equal(self.values, other.values)


# Joint draws come in several turns at the same sites, and this is the slowest part of a turn.
@lru_cache(maxsize=2)
def _layers(key: _ByContent, coarsest: int, size: int, neighbours: int) -> tuple[np.ndarray, Blocks]:
    coords, stride = key.values, 1
    order = spatial_order(coords, *coords.T)
    while len(order) > coarsest * stride:
        stride *= _DENSER
    first, layers, runs = order[::stride], [np.zeros((0, size), np.int64)], []
    while (stride := stride // _DENSER) >= 1:
        members = np.delete(order[::stride], np.s_[::_DENSER])
        own, parts = _shuffled_blocks(coords[members], size)
        runs.append(sum(map(len, layers)) + np.argsort(parts))
        layers.append(np.where(own < 0, -1, members[own]))
    own = np.concatenate(layers)
    blocks = Blocks(own, np.full((len(own), neighbours), -1))
    for run in runs:
        _find_near(coords, blocks, run, first)
    return first, blocks


def _closest_earlier(
    coords: np.ndarray,
    own: np.ndarray,
    rows: np.ndarray,
    tree: KDTree,
    sites: np.ndarray,
    rank: np.ndarray,
    count: int,
    width: int,
) -> np.ndarray:
    members = coords.take(np.where(own < 0, own[:, :1], own), axis=0)
    centres, width = members.mean(axis=1), min(width, len(sites))
    found = tree.query(centres, k=width, workers=usable_cores() if len(own) > 64 else 1)[1].reshape(len(own), width)
    candidates = sites.take(found)
    squared = _to_nearest(members - centres[:, None], coords.take(candidates, axis=0) - centres[:, None])
    # Ties go to the lower number, so that rounding and units cannot change the choice.
    steps = np.rint(squared / squared.max(axis=1, keepdims=True) * 1e6)
    usable, never = (rank.take(found) < rows[:, None]) & np.isfinite(steps), np.iinfo(np.int64).max
    keys = np.where(usable, np.where(usable, steps, 0).astype(np.int64) * len(coords) + candidates, never)
    best = np.sort(keys, axis=1)[:, :count]
    chosen = np.where(best < never, best % len(coords), -1)
    return np.pad(chosen, ((0, 0), (0, count - chosen.shape[1])), constant_values=-1)


def _to_nearest(members: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each block, the squared distance from each of its `others` to the nearest of its `members`."""
    # Axis by axis is many times faster than NumPy's sum along a short last axis.
    lengths, squared = (reduce(np.add, np.moveaxis(points**2, 2, 0)) for points in (members, others))
    doubled, across = 2 * members, others.transpose(0, 2, 1)
    # A few blocks at a time, so that their products stay in the cache.
    for start in range(0, len(members), 8):
        some = slice(start, start + 8)
        products = doubled[some] @ across[some]
        squared[some] += np.subtract(lengths[some, :, None], products, out=products).min(axis=1)
    return squared
