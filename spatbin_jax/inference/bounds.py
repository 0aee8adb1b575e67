"""Limits on parameters, kept by a sine transform.

A maximum on a limit is an ordinary maximum in the angle, so the optimiser reaches it in a few steps,
where a logistic transform would push it off to infinity.
"""

from typing import Any

import numpy as np


class Box:
    """Maps angles to parameters. Unbounded coordinates pass through; equal limits fix a coordinate."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, xp: Any = np) -> None:
        self.bounded = xp.isfinite(lower)
        self.free = lower != upper
        self._lower, self._upper = xp.where(self.bounded, lower, 0), xp.where(self.bounded, upper, 0)
        self._half = (self._upper - self._lower) / 2

    def point(self, angle: Any, xp: Any = np) -> Any:
        return xp.where(self.bounded, self._lower + self._half * (1 + xp.sin(angle)), angle)

    def angle(self, theta: Any, inset: float = 1e-4, xp: Any = np) -> Any:
        """The inverse of `point`, kept just off the limits, where the gradient in the angle would vanish."""
        share = (theta - self._lower) / np.where(self._half > 0, self._half, 1) - 1
        return xp.where(self.bounded, xp.arcsin(xp.clip(share, inset - 1, 1 - inset)), theta)

    def slope(self, angle: np.ndarray) -> np.ndarray:
        return np.where(self.bounded, self._half * np.cos(angle), 1)

    def information(self, angle: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Minus the Hessian in the free angles, from the gradient and information in the parameters."""
        slope, free = self.slope(angle)[self.free], self.free
        bend = np.where(self.bounded, self._half * np.sin(angle), 0)[free] * gradient[free]
        return information[np.ix_(free, free)] * np.outer(slope, slope) + np.diag(bend)

    def touching(self, theta: np.ndarray) -> np.ndarray:
        """Which free coordinates lie on a limit."""
        gap = np.minimum(theta - self._lower, self._upper - theta)
        return self.bounded & self.free & (gap < 1e-4 * self._half)
