"""A posterior as a few weighted values of the spatial parameters, with normal coefficients at each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

_MOST_STEPS, _PRECISION = 100, 1e-9


class Normals(NamedTuple):
    """The distributions of several quantities, each a mixture of normals with the same weights."""

    weights: np.ndarray  # (components,)
    means: np.ndarray  # (components, quantities)
    spreads: np.ndarray  # their standard deviations

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.means

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.weights @ (self.spreads**2 + (self.means - self.mean) ** 2))

    def scores(self, values: Any) -> np.ndarray:
        """How many of each component's standard deviations these values lie above its mean."""
        return (values - self.means) / np.maximum(self.spreads, 1e-150)

    def above(self, values: Any) -> np.ndarray:
        return self.weights @ special.ndtr(-self.scores(values))

    def below(self, values: Any) -> np.ndarray:
        return self.weights @ special.ndtr(self.scores(values))

    @property
    def p_values(self) -> np.ndarray:
        """Twice the smaller of the chances of being above and below zero."""
        return np.minimum(2 * np.minimum(self.below(0.0), self.above(0.0)), 1)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def quantile(self, chance: Any) -> np.ndarray:
        """By Newton's method, between the components' own quantiles. Where that is slow, it bisects instead."""
        own = self.means + special.ndtri(chance) * self.spreads
        if len(own) == 1:
            return own[0]
        low, high, found = own.min(axis=0), own.max(axis=0), self.weights @ own
        tolerance = _PRECISION * (high - low + self.spreads.min(axis=0))
        step = high - low
        for _ in range(_MOST_STEPS):
            scores = self.scores(found)
            excess = self.weights @ special.ndtr(scores) - chance
            low, high = np.where(excess < 0, found, low), np.where(excess < 0, high, found)
            heights = np.exp(-(np.minimum(np.abs(scores), 40) ** 2) / 2) / np.maximum(self.spreads, 1e-150)
            density = np.maximum(self.weights @ heights / np.sqrt(2 * np.pi), 1e-300)
            following = found - excess / density
            quick = (low <= following) & (following <= high) & (np.abs(following - found) <= step / 2 + tolerance)
            following = np.where(quick, following, (low + high) / 2)
            step, found = np.abs(following - found), following
            if not np.any(step > tolerance):
                break
        return found


class Mixture(NamedTuple):
    """Each array's first axis is over the points."""

    weights: np.ndarray
    spatial: Mapping[str, np.ndarray]  # on their working scales. One that is absent is at its estimate
    beta: np.ndarray  # the coefficients' means, given the spatial parameters
    covariance: np.ndarray  # and their covariances
    factors: np.ndarray | None  # (points, 2, rows) normal factors for the responses; None if those of the estimate

    def of(self, contrasts: np.ndarray) -> Normals:
        """The distributions of contrasts @ beta."""
        variances = np.sum(contrasts @ self.covariance * contrasts, axis=2)
        return Normals(self.weights, self.beta @ contrasts.T, np.sqrt(np.maximum(variances, 0)))
