"""The cross-ratio model has no joint distribution. This Gaussian copula gives each pair the same 2×2 table."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from spatbin_jax.numerics.tetrachoric import angle_density, threshold_covariance


def pair_covariance(a: np.ndarray, b: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
    """P(both) - ab, for margins a and b."""
    excess = np.expm1(np.clip(log_ratio, -100, 100))
    product, linear = a * (1 - a) * b * (1 - b), 1 + excess * (a * (1 - b) + b * (1 - a))
    root = np.sqrt(np.maximum(linear**2 - 4 * excess**2 * product, 0))
    return 2 * excess * product / (linear + root)


def _solve(h: np.ndarray, k: np.ndarray, covariance: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Newton's method, kept inside a bracket, on Plackett's integral over the angle arcsin(correlation)."""

    angle = np.arcsin(np.clip(guess, -0.95, 0.95))
    low, high = np.full_like(angle, -1.5707), np.full_like(angle, 1.5707)
    active = np.arange(len(angle))
    for _ in range(40):
        at, h_at, k_at = angle[active], h[active], k[active]
        error = threshold_covariance(h_at, k_at, at) - covariance[active]
        low[active], high[active] = (
            np.where(error < 0, at, low[active]),
            np.where(error > 0, at, high[active]),
        )
        step = at - error / np.maximum(angle_density(h_at, k_at, at), 1e-300)
        bracketed = (step >= low[active]) & (step <= high[active])
        angle[active] = np.where(bracketed, step, (low[active] + high[active]) / 2)
        active = active[np.abs(angle[active] - at) > 1e-4]
        if not len(active):
            break
    return np.sin(angle)


def latent_correlation(first: np.ndarray, second: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
    """Correlations of normals which, thresholded to have margins `first` and `second`, have these cross-ratios."""
    h, k = special.ndtri(first), special.ndtri(second)
    covariance = pair_covariance(first, second, log_ratio)
    # Most pairs are nearly independent, and there inverting the tetrachoric series is accurate to about 1e-5.
    lead = covariance * (2 * np.pi) * np.exp(h * h / 2) * np.exp(k * k / 2)
    square, cube = h * k / 2, (h * h - 1) * (k * k - 1) / 6
    correlation = lead * (1 - lead * (square - lead * (2 * square * square - cube)))
    hard = np.abs(lead) * (1 + np.abs(square)) > 0.1
    h, k = np.broadcast_to(h, hard.shape)[hard], np.broadcast_to(k, hard.shape)[hard]
    guess = np.where(np.abs(lead[hard] * square[hard]) < 0.3, correlation[hard], np.tanh(log_ratio[hard] / 3))
    correlation[hard] = _solve(h, k, covariance[hard], guess)
    return correlation


def margins(predictor: np.ndarray) -> np.ndarray:
    # Past ±30 the outcome is certain for any number of draws, and the normal quantile would be infinite.
    return special.expit(np.clip(predictor, -30, 30))


def made_definite(correlation: np.ndarray, least: float = 1e-6) -> np.ndarray:
    """Raise the eigenvalues of (..., n, n) lower triangles to `least`, and restore the unit diagonal."""
    values, vectors = np.linalg.eigh(correlation)
    repaired = (vectors * np.maximum(values, least)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    scale = np.sqrt(np.diagonal(repaired, axis1=-2, axis2=-1))
    return repaired / (scale[..., None] * scale[..., None, :])


@dataclass(frozen=True)
class Copula:
    thresholds: np.ndarray
    factor: np.ndarray
    repair: float  # the largest change to a correlation that it took to make the matrix positive definite

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """(sets, sites) responses from as many independent normals."""
        return (normals @ self.factor.T < self.thresholds).astype(np.int32)


def matching_copula(predictor: np.ndarray, log_ratio: np.ndarray) -> Copula:
    """The copula for these logits and this (sites, sites) matrix of log cross-ratios."""
    margin, n = margins(predictor), len(predictor)
    correlation = np.zeros((n, n))
    rows = max(1, 50_000 // n)
    for start in range(0, n, rows):
        band, upto = slice(start, start + rows), slice(start + rows)
        correlation[band, upto] = latent_correlation(margin[band, None], margin[upto], log_ratio[band, upto])
    np.fill_diagonal(correlation, 1)
    try:
        return Copula(special.ndtri(margin), linalg.cholesky(correlation, lower=True), 0.0)
    except linalg.LinAlgError:
        repaired = made_definite(correlation)
    repair = float(np.abs(np.tril(repaired - correlation)).max())
    return Copula(special.ndtri(margin), linalg.cholesky(repaired, lower=True), repair)
