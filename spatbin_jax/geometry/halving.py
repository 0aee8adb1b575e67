"""A k-d tree that is stored as one array, so that every level of it can be worked on at once."""

from typing import NamedTuple

import numpy as np

from spatbin_jax.geometry.distances import grid_cells


class Level(NamedTuple):
    """The cells of one level. Cells 2i and 2i + 1 are the halves of cell i of the level above."""

    weight: np.ndarray
    centre: np.ndarray
    spread: np.ndarray  # the weighted mean squared distance from the centre


def halving_order(positions: np.ndarray) -> np.ndarray:
    """The leaves of a tree that halves each cell across its longest side: numbers of sites, and -1 for gaps."""
    count, depth = len(positions), (len(positions) - 1).bit_length()
    slots = 1 << depth
    gaps = 2 * (np.arange(slots - count) * (slots // 2) // max(slots - count, 1)) + 1
    # A gap is numbered -1 less the leaf that it must end at, which says at every level which way it goes.
    order, axes = np.r_[np.arange(count), -1 - gaps], np.ascontiguousarray(grid_cells(positions)[0].T, dtype=np.int32)
    lows, highs = (np.pad(axes, ((0, 0), (0, 1)), constant_values=fill) for fill in (2**30, -1))
    for level in range(depth - 1):
        order = order.reshape(1 << level, -1)
        sites = np.maximum(order, -1)
        members = highs[:, sites]
        longest = np.argmax(members.max(axis=2) - lows[:, sites].min(axis=2), axis=0)
        # The site's number breaks ties, so that the tree is the same on every machine.
        key = members[longest, np.arange(len(order))].astype(np.int64) * slots + order
        side = ((-1 - order) >> (depth - level - 1)) & 1
        key = np.where(order < 0, (side << 62) - 1, key)
        order = np.take_along_axis(order, np.argpartition(key, order.shape[1] // 2, axis=1), axis=1)
    return np.maximum(np.sort(order.reshape(-1, min(slots, 2)), axis=1)[:, ::-1].ravel(), -1)


def sums_by_level(order: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The sum of the sites' values in each cell, from the leaves up to the root."""
    found = [np.where(order < 0, 0, values[order])]
    while len(found[-1]) > 1:
        found.append(found[-1][::2] + found[-1][1::2])
    return found


def levels(order: np.ndarray, positions: np.ndarray, weights: np.ndarray) -> list[Level]:
    """From the leaves up to the root."""
    found = [Level(np.where(order < 0, 0, weights[order]), positions[order], np.zeros(len(order)))]
    while len(found[-1].weight) > 1:
        weight, centre, spread = found[-1]
        total, gap = weight[::2] + weight[1::2], centre[1::2] - centre[::2]
        share = weight[1::2] / total
        within = spread[::2] + share * (spread[1::2] - spread[::2])
        between = share * (1 - share) * np.einsum("ij,ij->i", gap, gap)
        found.append(Level(total, centre[::2] + share[:, None] * gap, within + between))
    return found
