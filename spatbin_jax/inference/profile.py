"""Intervals from a profile log-likelihood."""

import numpy as np
from scipy import special


def profile_interval(points: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """The outermost crossings of the likelihood-ratio threshold, or the ends of `points`, which are sorted.

    Between points, the root of the fall is taken as linear, which is exact for a parabola.
    """
    root, threshold = np.sqrt(2 * (values.max() - values)), special.ndtri((1 + level) / 2)
    first, last = np.flatnonzero(root <= threshold)[[0, -1]]
    pairs = [first, max(first - 1, 0)], [last, min(last + 1, len(points) - 1)]
    return np.array([np.interp(threshold, root[pair], points[pair]) for pair in pairs])
