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


class Spline:
    """A polyharmonic spline of degree five through values at scattered points. It reproduces any quadratic.

    It is kriging with a generalised covariance that has no length to choose, so it can also say how far to trust it.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.centre = points.mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
        self.whitener = axes.T / np.sqrt(np.maximum(variances, 1e-12))[:, None]
        self.points = (points - self.centre) @ self.whitener.T
        rows = self._rows(self.points)
        trend = rows[:, len(points) :]
        self.inverse = np.linalg.pinv(np.vstack([rows, np.pad(trend.T, ((0, 0), (0, trend.shape[1])))]))

    @staticmethod
    def terms(dimensions: int) -> int:
        """Those of a quadratic. There must be more points than this."""
        return (dimensions + 1) * (dimensions + 2) // 2

    def _rows(self, points: np.ndarray) -> np.ndarray:
        linear = np.column_stack([np.ones(len(points)), points])
        one, other = np.triu_indices(linear.shape[1])
        distances = np.linalg.norm(points[:, None] - self.points, axis=2)
        return np.hstack([-(distances**5), linear[:, one] * linear[:, other]])

    def at(self, point: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The weights of the known points at a new one, and the standard error with which they give `values` there."""
        count = len(self.points)
        (row,) = self._rows((point - self.centre)[None] @ self.whitener.T)
        solved, values = self.inverse @ row, values - values.mean()
        roughness = values @ self.inverse[:count, :count] @ values / (count - self.terms(len(point)))
        return solved[:count], float(np.sqrt(abs(roughness * (row @ solved))))
