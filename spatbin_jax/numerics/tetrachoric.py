"""The covariance of two normals' threshold indicators, in NumPy, for reports and set-up that need no compiling."""

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def angle_density(h: np.ndarray, k: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The derivative of Φ₂(h, k) in the angle, arcsin(correlation)."""
    sine = np.sin(angle)
    return np.exp((h * k * sine - (h * h + k * k) / 2) / ((1 - sine) * (1 + sine))) / (2 * np.pi)


def threshold_covariance(h: np.ndarray, k: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Φ₂(h, k) - Φ(h) Φ(k) for vectors: to 1e-8 for correlations up to 0.99, and 1e-4 beyond."""
    total = np.zeros(len(angle))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        total += weight * angle_density(h, k, angle * (1 + node) / 2)
    return total * angle / 2
