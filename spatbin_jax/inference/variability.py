"""The variance of a total score, J, estimated from simulated data sets or from the sites' scores on one map.

The arithmetic on scores runs in NumPy or in JAX, whichever the scores are in; positions are always concrete.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import TIE, clusters, diameter

_CLUSTERS = 1024

# Widths are quantiles of the distances between sites, so that one stray site or a second region does not stretch them.
_PAIR_SHARES = (0.01, 0.025, 0.06, 0.13, 0.26, 0.45, 0.7)
_WINDOW_SHARE = 0.08
_LEAST_DF = 5

# `hac_within` scales covariances up by at most the inverse of this. A larger factor would mostly magnify noise.
_LEAST_KEPT = 0.25


class Variability(NamedTuple):
    matrix: Any
    df: Any  # degrees of freedom of the estimate, for t intervals
    width: Any  # the bandwidth or window that was used
    noise: float = np.nan  # the standard error of a variance, as a share of what independent scores would give


class _Pooled(NamedTuple):
    scores: Any
    share: np.ndarray  # each cluster's share of the sites
    centres: np.ndarray
    labels: np.ndarray  # each site's cluster


def estimate_variability(
    method: str, scores: Any, coords: Any = None, inverse_hessian: Any = None, width: float | None = None
) -> Variability:
    """J by the named estimator.

    `scores` has a row for each simulated data set under "simulation", and one for each row of `coords` under
    "hac" and "subsampling". "hac" needs `inverse_hessian` to choose its width.
    """
    if method == "simulation":
        xp = scores.__array_namespace__()
        return Variability(xp.atleast_2d(xp.cov(scores.T)), len(scores) - 1, None)
    return hac(scores, coords, inverse_hessian, width) if method == "hac" else subsampling(scores, coords, width)


def _pool(scores: Any, coords: np.ndarray, most: int = _CLUSTERS) -> _Pooled:
    """Sum the centred scores within compact clusters, which caps the cost whatever the number of sites."""
    if len(coords) != len(scores):
        raise InputError(f"There are {len(scores)} contributions but {len(coords)} rows of coords; give one each.")
    if diameter(coords) == 0:
        raise InputError("All sites are at one location, so their scores say nothing about dependence.")
    labels = clusters(coords, most)
    sizes = np.bincount(labels)
    centres = np.column_stack([np.bincount(labels, axis) for axis in coords.T]) / sizes[:, None]
    scores = scores - scores.mean(axis=0)
    if isinstance(scores, np.ndarray):
        pooled = np.column_stack([np.bincount(labels, column) for column in scores.T])
    else:
        pooled = scores.__array_namespace__().zeros((len(sizes), scores.shape[1]), scores.dtype).at[labels].add(scores)
    return _Pooled(pooled, sizes / len(coords), centres, labels)


def _centred(kernel: np.ndarray, share: np.ndarray) -> np.ndarray:
    mean = kernel @ share
    return kernel - mean[:, None] - mean + share @ mean


def _wendland(distance: np.ndarray, width: float) -> np.ndarray:
    near = np.minimum(distance / width, 1)
    return np.square(np.square(1 - near)) * (4 * near + 1)


def _kernel_estimate(pooled: _Pooled, kernel: np.ndarray) -> tuple[Any, float]:
    """SᵀKS and its degrees of freedom, allowing for the scores having been made to sum to zero."""
    share, centred = pooled.share, _centred(kernel, pooled.share)
    expected = share @ np.diag(centred)
    if not expected > 1e-6:
        raise InputError("The bandwidth or window takes in the whole region. Choose a smaller one.")
    df = expected**2 / (share @ centred**2 @ share)
    return pooled.scores.T @ (kernel.astype(pooled.scores.dtype) @ pooled.scores) / expected, df


def hac(scores: Any, coords: np.ndarray, inverse_hessian: Any, bandwidth: float | None = None) -> Variability:
    """Spatial HAC with Wendland's kernel, which is positive definite in up to three dimensions.

    With no bandwidth, try ever wider ones, and stop at the first that raises no parameter's variance by more than
    a tenth. The result never has less variance than the narrowest bandwidth gives.
    """
    xp = scores.__array_namespace__()
    pooled = _pool(scores, coords)
    distance = cdist(pooled.centres, pooled.centres)
    widths = np.array([bandwidth]) if bandwidth else np.quantile(distance[distance > 0], _PAIR_SHARES)
    estimates: list[tuple[Any, float]] = []
    for width in widths:
        estimate = _kernel_estimate(pooled, _wendland(distance, width))
        if estimates and estimate[1] < _LEAST_DF:
            break
        estimates.append(estimate)
    matrices, dfs = xp.stack([matrix for matrix, _ in estimates]), xp.asarray([df for _, df in estimates])
    variances = xp.einsum("ij,bjk,ik->bi", inverse_hessian, matrices, inverse_hessian)
    settled = xp.all(variances[1:] <= 1.1 * variances[:-1], axis=1)
    chosen = xp.minimum(xp.argmax(xp.append(settled, True)) + 1, len(estimates) - 1)
    return Variability(at_least(matrices[chosen], matrices[0]), dfs[chosen], xp.asarray(widths)[chosen])


def hac_within(scores: np.ndarray, coords: np.ndarray, reach: float) -> Variability:
    """HAC for scores whose covariances are known to fade as those of a field with this practical range.

    The kernel gives distant scores little weight, and the scores are centred, so the variance comes out too small.
    We work out what share of the covariances survives at this range, and divide by it.
    """
    pooled = _pool(scores, coords, _CLUSTERS // 4)
    share, distance = pooled.share, cdist(pooled.centres, pooled.centres)
    spacing = float(np.median(np.partition(distance, 1, axis=1)[:, 1]))
    width = min(max(2 * reach, 4 * spacing), 2 * float(distance.max()))
    while (found := _kernel_estimate(pooled, _wendland(distance, width)))[1] < _LEAST_DF and width > spacing:
        width *= 0.9
    # The mean correlation between two different members of one cluster.
    within = np.exp(-1.5 * spacing / max(reach, spacing)) * (1 - 1 / (share * len(scores)))
    correlation = np.exp(-3 * distance / max(reach, spacing))
    np.fill_diagonal(correlation, within)
    centred = _centred(_wendland(distance, width), share)
    kept = share @ (centred * correlation) @ share / (share @ np.diag(centred)) / (share @ correlation @ share)
    own = np.atleast_2d(np.cov(scores.T)) * len(scores)
    kept = max(kept, _LEAST_KEPT)
    return Variability(own + (found[0] - own) / kept, found[1], width, np.sqrt(2 / found[1]) / kept)


class Split(NamedTuple):
    """J in two parts: from near sites by HAC, and from far ones by a model."""

    near: np.ndarray
    responses: np.ndarray  # (clusters, parameters)
    centres: np.ndarray
    far_share: np.ndarray  # (clusters, clusters): the weight that HAC does not give
    kept: float  # the share of a variance that is left once the scores are made to sum to zero
    df: float
    width: float

    def variability(self, covariance: np.ndarray) -> np.ndarray:
        """Given the (clusters, clusters) covariance of whatever the `responses` are to."""
        far = self.responses.T @ (self.far_share * covariance) @ self.responses
        return at_least(self.near + far / self.kept, self.near)


def near_and_far(scores: np.ndarray, responses: np.ndarray, coords: np.ndarray, least_width: float) -> Split:
    """`responses` are how the total score moves with a change at each site."""
    pooled = _pool(scores, coords)
    distance = cdist(pooled.centres, pooled.centres)
    spacing = float(np.median(np.partition(distance, 1, axis=1)[:, 1])) or distance.max() / 100
    width = min(max(least_width, 4 * spacing), float(distance.max()))
    while (found := _kernel_estimate(pooled, _wendland(distance, width)))[1] < 4 * _LEAST_DF and width > spacing:
        width *= 0.9
    kernel = _wendland(distance, width)
    summed = np.column_stack([np.bincount(pooled.labels, one) for one in responses.T])
    kept = float(1 - pooled.share @ kernel @ pooled.share)
    return Split(found[0], summed, pooled.centres, 1 - kernel, kept, float(found[1]), width)


def at_least(wide: Any, narrow: Any) -> Any:
    """`wide`, raised to `narrow` in each direction where noise has taken it lower."""
    xp = wide.__array_namespace__()
    scale = xp.sqrt(xp.where(xp.diag(narrow) > 0, xp.diag(narrow), 1))
    values, vectors = xp.linalg.eigh(narrow / xp.outer(scale, scale))
    root = scale[:, None] * vectors * xp.sqrt(xp.maximum(values, xp.finfo(values.dtype).eps))
    excess, directions = xp.linalg.eigh(xp.linalg.solve(root, xp.linalg.solve(root, wide - narrow).T))
    directions = root @ directions
    return narrow + (directions * xp.maximum(excess, 0)) @ directions.T


def subsampling(scores: Any, coords: np.ndarray, window: float | None = None) -> Variability:
    """The spread of the scores' sums over overlapping round windows, `window` across."""
    pooled = _pool(scores, coords)
    distance = cdist(pooled.centres, pooled.centres)
    window = window or 2 * float(np.quantile(distance[distance > 0], _WINDOW_SHARE))
    inside = (distance <= window / 2 * (1 + TIE)).astype(float)
    kernel = (inside.T * (pooled.share / (inside @ pooled.share))) @ inside
    return Variability(*_kernel_estimate(pooled, kernel), window)
