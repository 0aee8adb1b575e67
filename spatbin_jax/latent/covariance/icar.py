"""The intrinsic autoregression on a graph: its covariances, exactly, without ever holding them all.

It sums to zero over each connected part, and is scaled so that the part's variances have a geometric mean of one. An
island has a variance of one (Riebler and others 2016; Freni-Sterrantino and others 2018).

The precision has a sparse factor L. A column of L⁻¹ is nonzero only along the area's path in the elimination tree,
which on a map is some hundreds long. A covariance is the product of two such columns.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.graphs import Graph

MOST_AREAS = 100_000
# The values in all the paths. They take 12 bytes each.
_MOST_VALUES = 150_000_000
LARGE_GRAPH_REMEDY = "Merge the areas into larger ones, or give their centres as `coords` and use the field instead."


def _factorised(matrix: Any) -> Any:
    options = {"SymmetricMode": True}
    return sparse.linalg.splu(
        sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    )


def _log_det(factor: Any) -> float:
    return float(np.log(factor.U.diagonal()).sum())


def _paths(lower: sparse.csc_array) -> sparse.csr_array:
    """The transposed inverse of a unit lower triangle from a symmetric factorisation. Rows run from the tree's root."""
    size, starts = lower.shape[0], lower.indptr
    below = [lower.indices[starts[column] + 1 : starts[column + 1]] for column in range(size)]
    lengths = np.ones(size, np.int64)
    for column in reversed(range(size)):
        lengths[column] += lengths[below[column][0]] if len(below[column]) else 0
    if lengths.sum() > _MOST_VALUES:
        raise InputError(f"This graph is too large or too tangled to be factorised. {LARGE_GRAPH_REMEDY}")
    ends = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    values, places = np.zeros(ends[-1]), np.empty(ends[-1], np.int32)
    for column in reversed(range(size)):
        first, last = ends[column], ends[column + 1] - 1
        values[last], places[last] = 1, column
        if len(below[column]):
            parent = below[column][0]
            places[first:last] = places[ends[parent] : ends[parent + 1]]
        # Each row that the column touches is an ancestor, so its path is the start of this one.
        for row, entry in zip(below[column], lower.data[starts[column] + 1 : starts[column + 1]], strict=True):
            values[first : first + lengths[row]] -= entry * values[ends[row] : ends[row + 1]]
    return sparse.csr_array((values, places, ends), shape=lower.shape)


class Icar:
    def __init__(self, graph: Graph) -> None:
        self.graph, self._sizes = graph, np.bincount(graph.parts)
        self._laplacian = sparse.csgraph.laplacian(graph.adjacency)
        # Tying one area of each part down makes the precision invertible. Centring then takes the tie out again.
        tied = np.bincount(np.unique(graph.parts, return_index=True)[1], minlength=graph.size)
        factor = _factorised(self._laplacian + sparse.diags_array(1.0 * tied))
        self._log_det, self._place = _log_det(factor), factor.perm_c
        self._lower, self._spread = sparse.csc_array(factor.L).sorted_indices(), factor.U.diagonal() ** -0.5
        self._paths = _paths(self._lower)
        self._paths.data *= self._spread[self._paths.indices]
        # Each area's covariance with the mean of its part, less half that mean's variance.
        with_mean = factor.solve(1 / self._sizes[graph.parts])
        self._centring = with_mean - self._means(with_mean) / 2
        own = np.add.reduceat(self._paths.data**2, self._paths.indptr[:-1])[self._place]
        unscaled = np.where(graph.islands, 1, own - 2 * self._centring)
        self.scales = np.exp(self._means(np.log(unscaled)))
        self.variances = unscaled / self.scales

    def _means(self, values: np.ndarray) -> np.ndarray:
        """For each area, the mean over its part, along the first axis."""
        parts = self.graph.parts
        averaging = sparse.csr_array((1 / self._sizes[parts], (parts, np.arange(len(parts)))))
        return (averaging @ values)[parts]

    def between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The covariances between two sets of areas."""
        (rows, down), (columns, across) = (np.unique(areas, return_inverse=True) for areas in (one, other))
        left, right = self._paths[self._place[rows]], self._paths[self._place[columns]]
        # Near areas share most of their paths, so the few places that matter make a small dense product.
        shared = np.zeros(self.graph.size, bool)
        shared[right.indices] = True
        used = np.flatnonzero(shared)
        dense = right[:, used].toarray()
        found = (dense if np.array_equal(rows, columns) else left[:, used].toarray()) @ dense.T
        found -= self._centring[rows, None] + self._centring[columns]
        found *= (self.graph.parts[rows, None] == self.graph.parts[columns]) / self.scales[columns]
        found += (rows[:, None] == columns) & self.graph.islands[columns]
        return found[np.ix_(down, across)]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(areas, count)."""
        noise = self._spread[:, None] * rng.standard_normal((self.graph.size, count))
        tied = sparse.linalg.spsolve_triangular(self._lower.T, noise, lower=False, unit_diagonal=True)[self._place]
        return (tied - self._means(tied) * ~self.graph.islands[:, None]) / np.sqrt(self.scales)[:, None]

    @cached_property
    def distances(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of the spatial share, and how far each lies from independent areas: √(2 × their divergence).

        Each part's mean is left out, as the intercept stands for it.
        """
        shares, graph = 1 / (1 + np.exp(-np.linspace(-8, 8, 21))), self.graph
        free, scaled = graph.size - len(self._sizes), sparse.diags_array(self.scales) @ self._laplacian
        # The product of the scaled precision's nonzero eigenvalues, by the matrix-tree theorem.
        log_product = (
            self._log_det + np.log(self._sizes).sum() + np.log(self.scales) @ (1 - 1 / self._sizes[graph.parts])
        )
        excess, identity = self.variances[~graph.islands].sum() - free, sparse.eye_array(graph.size)
        log_dets = np.array([_log_det(_factorised((1 - share) * scaled + share * identity)) for share in shares])
        return shares, np.sqrt(shares * excess - log_dets + len(self._sizes) * np.log(shares) + log_product)


@lru_cache(maxsize=2)
def icar_of(graph: Graph) -> Icar:
    """Kept, since a fit, its folds and its predictions all need it."""
    return Icar(graph)
