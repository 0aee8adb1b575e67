"""Smooth interpolation between scattered points in a few dimensions."""

import numpy as np

# In standard deviations of the points: the distance over which values are taken to vary.
_LENGTH = 4.0


def interpolation_weights(known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """(new, known): the weights of ordinary kriging, for points whose spread is about one along every axis."""

    def correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        scaled = np.linalg.norm(one[:, None] - other, axis=2) * np.sqrt(5) / _LENGTH
        return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)

    system = np.pad(correlation(known, known) + 1e-6 * np.eye(len(known)), (0, 1), constant_values=1)
    system[-1, -1] = 0
    right = np.vstack([correlation(known, new), np.ones(len(new))])
    return np.linalg.solve(system, right)[:-1].T
