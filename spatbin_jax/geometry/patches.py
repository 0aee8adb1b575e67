"""Overlapping patches of the data, and each new site's shares in them.

The patches depend on the data alone, so a site's prediction does not depend on which others are asked for. The
shares change continuously with its position, so a map has no seams.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatbin_jax.geometry.distances import equal_parts, locations
from spatbin_jax.quotas import usable_cores

# Each of a new site's nearest locations gives a share to the patch whose core it is in.
_VOTERS = 5


class Shares(NamedTuple):
    """One entry for each patch that a site has a share in. A site's weights sum to one."""

    site: np.ndarray
    patch: np.ndarray
    weight: np.ndarray


class Patches:
    """`members` is (patches, size): a compact core, then the sites nearest to it. `home` is each site's own patch."""

    def __init__(self, positions: np.ndarray, core: int, size: int, repeats: bool = False) -> None:
        """`repeats` says that several of the sites may be at one location."""
        self.positions, self.home, self._repeats = positions, np.zeros(len(positions), np.int64), repeats
        if size >= len(positions):
            self.members = np.arange(len(positions))[None]
            return
        parts = equal_parts(positions, -(-len(positions) // core))
        cores = np.array([np.resize(part, core) for part in parts])
        self.home[cores] = np.arange(len(cores))[:, None]
        self._tree = KDTree(positions, balanced_tree=False, compact_nodes=False)
        pieces = np.array_split(np.arange(len(cores)), 1 + len(cores) // 512)
        self.members = np.concatenate([self._around(cores[rows], rows, size) for rows in pieces])

    def _around(self, cores: np.ndarray, patches: np.ndarray, size: int) -> np.ndarray:
        inside = self.positions[cores]
        low, high = inside.min(axis=1)[:, None], inside.max(axis=1)[:, None]
        wanted = min(size + cores.shape[1], len(self.positions))
        near = self._tree.query((low + high)[:, 0] / 2, k=wanted, workers=usable_cores())[1]
        outside = np.maximum(np.maximum(low - self.positions[near], self.positions[near] - high), 0)
        squared = np.einsum("ijk,ijk->ij", outside, outside)
        # Ties go to the lower number, so that rounding and units cannot change the choice.
        key = np.round(squared / np.maximum(squared.max(axis=1, keepdims=True), 1e-300), 6) + near * 1e-15
        key[self.home[near] == patches[:, None]] = np.inf
        # A core that is short repeats its first sites, and those repeats must not be counted twice.
        repeated = (cores == cores[:, :1]).cumsum(axis=1) > 1
        ranked = np.argpartition(np.hstack([np.where(repeated, np.inf, -1), key]), size - 1, axis=1)[:, :size]
        return np.sort(np.take_along_axis(np.hstack([cores, near]), ranked, axis=1), axis=1)

    def at_home(self) -> Shares:
        """The data's own sites, each in its own patch alone."""
        return Shares(np.arange(len(self.home)), self.home, np.ones(len(self.home)))

    @cached_property
    def _voters(self) -> tuple[np.ndarray, KDTree]:
        """One site at each location, and their tree."""
        if not self._repeats:
            return np.arange(len(self.positions)), self._tree
        first = locations(self.positions)[0]
        return first, KDTree(self.positions[first])

    def shares(self, new: np.ndarray) -> Shares:
        if len(self.members) == 1:
            return Shares(np.arange(len(new)), np.zeros(len(new), np.int64), np.ones(len(new)))
        first, tree = self._voters
        distance, near = tree.query(new, k=range(1, min(_VOTERS + 1, len(first)) + 1), workers=usable_cores())
        # A location's vote falls to nothing just as it stops being among the nearest.
        votes, patch = (distance[:, -1:] * (1 + 1e-9) - distance[:, :-1]) ** 2, self.home[first[near[:, :-1]]]
        votes /= votes.sum(axis=1, keepdims=True)
        for later in range(1, votes.shape[1]):
            for earlier in range(later):
                moved = votes[:, later] * (patch[:, later] == patch[:, earlier])
                votes[:, earlier] += moved
                votes[:, later] -= moved
        site, column = np.nonzero(votes)
        return Shares(site, patch[site, column], votes[site, column])
