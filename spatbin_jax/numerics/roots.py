"""A square root of a covariance matrix that may be singular."""

import numpy as np


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """The signs of eigenvectors turn on rounding. This root does not, so a seed gives the same draws on any machine."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
