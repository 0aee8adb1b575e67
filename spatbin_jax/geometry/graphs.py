"""Areas and which of them are neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

_PIVOTS = 20


@dataclass(frozen=True, eq=False)
class Graph:
    size: int
    pairs: np.ndarray  # (pairs, 2) numbers of areas, each pair once
    centres: np.ndarray | None = None  # (areas, 2), if the areas' places are known

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        one_way = sparse.csr_array((np.ones(len(self.pairs)), tuple(self.pairs.T.astype(np.int32))), (self.size,) * 2)
        return one_way + one_way.T

    @cached_property
    def parts(self) -> np.ndarray:
        """Each area's connected part. An island is a part of its own."""
        return sparse.csgraph.connected_components(self.adjacency, directed=False)[1]

    @property
    def islands(self) -> np.ndarray:
        return np.bincount(self.parts)[self.parts] == 1

    @cached_property
    def positions(self) -> np.ndarray:
        """(areas, 2), such that neighbours are near each other. They serve only to cut the areas into blocks."""
        if self.centres is not None:
            return self.centres
        found, left = np.zeros((self.size, 2)), 0.0
        for members in np.split(np.argsort(self.parts, kind="stable"), np.cumsum(np.bincount(self.parts))[:-1]):
            own = _drawn(self.adjacency[members][:, members]) if len(members) > 2 else np.zeros((len(members), 2))
            found[members] = own + np.array([left - own[:, 0].min(), 0])
            left += np.ptp(own[:, 0]) + 3
        # Areas with the same neighbours would coincide.
        return found + np.random.default_rng(0).uniform(0, 0.1, found.shape)

    def nearest(self, chosen: np.ndarray) -> np.ndarray:
        """For each area, the one of `chosen` that is the fewest steps away; or if none can be reached, the first."""
        sources = sparse.csgraph.dijkstra(self.adjacency, indices=chosen, min_only=True, return_predecessors=True)[2]
        return np.where(sources < 0, chosen[0], sources)


def _drawn(adjacency: sparse.csr_array) -> np.ndarray:
    """A connected part in the plane, by classical scaling of each area's steps to a few that are far apart."""
    steps, pivot = [], 0
    for _ in range(min(_PIVOTS, adjacency.shape[0])):
        steps.append(sparse.csgraph.dijkstra(adjacency, indices=pivot))
        pivot = int(np.argmax(np.min(steps, axis=0)))
    squared = np.array(steps).T ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    found = directions[:, :2] * np.sqrt(sizes[:2])
    return found * np.max(steps) / np.ptp(found[:, 0])
