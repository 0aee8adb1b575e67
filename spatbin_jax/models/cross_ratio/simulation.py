"""Responses from the copula that matches the pair tables: exactly for thousands of trials, and in linear time beyond.

Blocks that are given their neighbours would lose much of the dependence over long distances, since each site is mostly
noise. So a smooth part of the normals, which holds that dependence, is drawn apart, through knots.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatbin_jax.geometry.blocks import coarse_to_fine
from spatbin_jax.geometry.distances import clusters
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.cross_ratio.copula import latent_correlation, made_definite, margins, matching_copula
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for

_EXACT_UP_TO = 10_000
_KNOTS, _COARSEST, _BLOCK, _GIVEN = 1024, 256, 32, 64

# The smooth part takes at most this much of a normal's variance, and is this many knots' spacings wide.
_MOST_SMOOTH, _WIDTH = 0.4, 1.3

# A block's correlations are repaired if an eigenvalue is below this, since its regression would be unstable.
_LEAST_EIGENVALUE = 0.01

LogRatio = Callable[[np.ndarray], np.ndarray]


class Simulated(NamedTuple):
    responses: np.ndarray  # (sets, trials)
    repair: float  # the largest change that was made to a correlation


def draw_responses(
    sites: Sites, beta: np.ndarray, log_ratio: LogRatio, floor: float, count: int, rng: np.random.Generator
) -> Simulated:
    """`sites` have one trial each, and `log_ratio` is a function of distance that is constant below `floor`."""
    if len(sites) <= _EXACT_UP_TO:
        copula = matching_copula(sites.predictor(beta), log_ratio(cdist(sites.coords, sites.coords)))
        return Simulated(copula.draw(rng.standard_normal((count, len(sites)))), copula.repair)
    margin = margins(sites.predictor(beta))
    smooth = _Smooth(sites.coords, margin, log_ratio, floor)
    with blas_threads_for(_BLOCK + _GIVEN):
        normals, repair = _rough_part(sites.coords, margin, log_ratio, smooth, count, rng)
    smooth.add_to(normals, rng)
    return Simulated((normals < special.ndtri(margin)[:, None]).T.astype(np.int32), repair)


class _Smooth:
    """Its covariance is the log cross-ratio at √(distance² + width²), times each site's loading.

    Both decays are mixtures of Gaussian kernels. So this is a valid covariance, and so is what it leaves of the whole.
    """

    def __init__(self, coords: np.ndarray, margin: np.ndarray, log_ratio: LogRatio, floor: float) -> None:
        labels = clusters(coords, _KNOTS)
        centres = np.column_stack([np.bincount(labels, axis) for axis in coords.T]) / np.bincount(labels)[:, None]
        self.coords, self.log_ratio, self.knots = coords, log_ratio, np.unique(centres, axis=0)
        # Where sites are sparse the knots are too, and the width must span the gaps there.
        gaps = KDTree(self.knots).query(coords[:: 1 + len(coords) // 20_000], k=min(2, len(self.knots)))[0]
        # With a flat top the decay is no longer such a mixture, so the width is at least the floor.
        self.width = max(_WIDTH * float(np.quantile(gaps.reshape(len(gaps), -1)[:, -1], 0.9)), floor)
        # For weak dependence, two normals' correlation is the log cross-ratio times both of their loadings.
        self.loadings = margin * (1 - margin) * np.sqrt(2 * np.pi) * np.exp(special.ndtri(margin) ** 2 / 2)
        peak = float(log_ratio(np.array(self.width)))
        self.loadings *= np.sqrt(min(_MOST_SMOOTH / (peak * self.loadings.max() ** 2), 1)) if peak > 1e-9 else 0

    def kernel(self, distance: np.ndarray) -> np.ndarray:
        return self.log_ratio(np.hypot(distance, self.width))

    def add_to(self, normals: np.ndarray, rng: np.random.Generator) -> None:
        if not self.loadings.any():
            return
        values, vectors = np.linalg.eigh(self.kernel(cdist(self.knots, self.knots)))
        kept = values > 1e-8 * values[-1]
        whitener, count = vectors[:, kept] / np.sqrt(values[kept]), normals.shape[1]
        # The eigenvectors' signs turn on rounding, and this way they cancel.
        at_knots = vectors[:, kept].T @ rng.standard_normal((len(values), count))
        for rows in np.array_split(np.arange(len(normals)), 1 + len(normals) // 512):
            carried = self.kernel(cdist(self.coords[rows], self.knots)) @ whitener
            # Far from the knots they carry little of the variance. The rest must still be there, or the margin moves.
            missed = np.sqrt(np.maximum(self.kernel(np.zeros(1)) - np.sum(carried**2, axis=1), 0))
            own = missed[:, None] * rng.standard_normal((len(rows), count))
            normals[rows] += self.loadings[rows, None] * (carried @ at_knots + own)


def _rough_part(
    coords: np.ndarray, margin: np.ndarray, log_ratio: LogRatio, smooth: _Smooth, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    coarsest, (own, near) = coarse_to_fine(coords, _COARSEST, _BLOCK, _GIVEN)
    normals, repair = np.zeros((len(coords), count), np.float32), 0.0
    for number, (drawn, given) in enumerate(zip([coarsest, *own], [coarsest[:0], *near], strict=True)):
        if number % 256 == 0:
            progress.report(f"Simulating: {number / (len(own) + 1):.0%}")
        drawn, given = drawn[drawn >= 0], given[given >= 0]
        both, size = np.r_[given, drawn], len(given)
        distance, (one, other) = cdist(coords[both], coords[both]), np.tril_indices(len(both), -1)
        matrix = np.eye(len(both))
        matrix[one, other] = latent_correlation(margin[both[one]], margin[both[other]], log_ratio(distance[one, other]))
        matrix -= np.tril(np.outer(*2 * [smooth.loadings[both]]) * smooth.kernel(distance))
        factor, change = _stable_factor(matrix)
        known = linalg.solve_triangular(factor[:size, :size], normals[given], lower=True, check_finite=False)
        normals[drawn] = factor[size:] @ np.vstack([known, rng.standard_normal((len(drawn), count))])
        repair = max(repair, change)
    return normals, repair


def _stable_factor(lower: np.ndarray) -> tuple[np.ndarray, float]:
    """The Cholesky factor of a matrix that is given as its lower triangle, and the largest change that it needed."""
    try:
        linalg.cholesky(lower - _LEAST_EIGENVALUE * np.diag(np.diag(lower)), lower=True, check_finite=False)
        return linalg.cholesky(lower, lower=True, check_finite=False), 0.0
    except linalg.LinAlgError:
        scale = np.outer(*2 * [np.sqrt(np.diag(lower))])
    # The given sites were drawn under another block's repair. The further this one is from valid, the more they differ
    # from what it expects, and small eigenvalues would magnify that difference from each block to the next.
    deficit = -np.linalg.eigvalsh(lower / scale)[0]
    repaired = made_definite(lower / scale, float(np.clip(deficit, _LEAST_EIGENVALUE, 0.5))) * scale
    return linalg.cholesky(repaired, lower=True), float(np.abs(np.tril(repaired - lower)).max())
