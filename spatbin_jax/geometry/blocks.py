"""Compact blocks of sites in a fixed random order, each with the closest sites of the blocks before it."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatbin_jax.geometry.distances import equal_parts
from spatbin_jax.quotas import usable_cores


class Blocks(NamedTuple):
    """Numbers of sites, as (blocks, size) and (blocks, neighbours), with -1 for padding."""

    own: np.ndarray
    near: np.ndarray


def conditional_blocks(coords: np.ndarray, size: int, neighbours: int) -> Blocks:
    parts = equal_parts(coords, -(-len(coords) // size))
    own = np.full((len(parts), min(size, len(coords))), -1)
    for row, number in enumerate(np.random.default_rng(0).permutation(len(parts))):
        own[row, : len(parts[number])] = np.sort(parts[number])
    near = np.full((len(own), min(neighbours, len(coords))), -1)
    # Blocks are taken in runs that double, so that at least half of each run's tree comes before any of them.
    start = 1
    while start < len(own):
        stop = min(2 * start, len(own))
        rank = np.nonzero(own[:stop] >= 0)[0]
        sites = own[:stop][own[:stop] >= 0]
        tree = KDTree(coords[sites], balanced_tree=False)
        for rows in np.array_split(np.arange(start, stop), 1 + (stop - start) // 256):
            width = own.shape[1] + 4 * near.shape[1]
            while len(rows):
                near[rows] = _closest_earlier(coords, own[rows], rows, tree, sites, rank, near.shape[1], width)
                rows, width = rows[(near[rows, -1] < 0) & (width < len(sites))], 2 * width
        start = stop
    return Blocks(own, near)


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
    members = coords[np.where(own < 0, own[:, :1], own)]
    centres, width = members.mean(axis=1), min(width, len(sites))
    found = tree.query(centres, k=range(1, width + 1), workers=usable_cores())[1]
    members, others = members - centres[:, None], coords[sites[found]] - centres[:, None]
    squared = (np.sum(members**2, axis=2)[:, :, None] - 2 * members @ others.transpose(0, 2, 1)).min(axis=1)
    squared += np.sum(others**2, axis=2)
    # Ties go to the lower number, so that rounding and units cannot change the choice.
    key = np.where(rank[found] < rows[:, None], np.round(squared / squared.max(axis=1, keepdims=True), 6), np.inf)
    best = np.lexsort((sites[found], key))[:, :count]
    chosen = np.where(np.isfinite(np.take_along_axis(key, best, 1)), np.take_along_axis(sites[found], best, 1), -1)
    return np.pad(chosen, ((0, 0), (0, count - chosen.shape[1])), constant_values=-1)
