"""Cubic regression splines, in the form that makes their penalty a sum of squares.

A spline is given by its values at the knots. It is natural, and so straight beyond the end knots, or cyclic, with the
last knot the same point as the first. Its penalty is the integral of its squared second derivative. See Wood (2017),
Generalized Additive Models, sections 5.3.1 and 5.3.2.
"""

from typing import NamedTuple

import numpy as np


class Splines(NamedTuple):
    """Several splines on the same knots."""

    knots: np.ndarray  # (k,)
    values: np.ndarray  # (k, splines)
    cyclic: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(len(x), splines) values."""
        start, width = self.knots[0], self.knots[-1] - self.knots[0]
        knots, at = (self.knots - start) / width, (x - start) / width
        at = at % 1 if self.cyclic else at
        inside = np.clip(at, 0, 1)
        left = np.minimum(np.searchsorted(knots, inside, side="right") - 1, len(knots) - 2)
        gap = np.diff(knots)[left]
        share = (inside - knots[left]) / gap
        # Beyond an end, each weight carries on along its tangent.
        beyond = (at - inside) / gap
        second = _second_derivatives(knots, self.values, self.cyclic)
        found = np.zeros((len(x), self.values.shape[1]))
        for knot, near, further in ((left, 1 - share, -beyond), (left + 1, share, beyond)):
            found += (near + further)[:, None] * self.values[knot]
            found += (gap**2 / 6 * (near**3 - near + (3 * near**2 - 1) * further))[:, None] * second[knot]
        return found


def penalised_splines(x: np.ndarray, knots: np.ndarray, cyclic: bool) -> Splines:
    """k - 2 splines, the smoothest first. A combination's penalty is in proportion to its coefficients' sum of squares.

    Over `x` each has a mean of zero and, unless cyclic, no straight-line trend. Those parts carry no penalty.
    """
    unit = (knots - knots[0]) / (knots[-1] - knots[0])
    overlaps, differences = _continuity(unit, cyclic)
    # Decomposing a square root of the penalty keeps twice the digits, which very uneven knots need.
    _, sizes, directions = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(overlaps), differences))
    count = len(knots) - 2
    values = (directions[:count].T / sizes[:count])[:, ::-1]
    values = np.vstack([values, values[:1]]) if cyclic else values
    at_data = Splines(knots, values, cyclic)(x)
    values = values - at_data.mean(axis=0)
    if not cyclic:
        spread = x.std()
        standard = (x - x.mean()) / spread
        values = values - np.outer((knots - x.mean()) / spread, standard @ at_data / len(x))
    # The decomposition leaves the signs open, and coefficients given to `simulate` must mean one thing.
    return Splines(knots, values * np.where(values[0] < 0, -1, 1), cyclic)


def _continuity(knots: np.ndarray, cyclic: bool) -> tuple[np.ndarray, np.ndarray]:
    """B and D such that the slope is continuous if B @ second derivatives = D @ values. The penalty is Dᵀ B⁻¹ D."""
    gaps, size = np.diff(knots), len(knots) - cyclic
    overlaps, differences = np.zeros((2, size, size))
    for left, gap in enumerate(gaps):
        ends = np.ix_(*[[left, (left + 1) % size]] * 2)
        overlaps[ends] += gap / 6 * np.array([[2, 1], [1, 2]])
        differences[ends] += np.array([[-1, 1], [1, -1]]) / gap
    return (overlaps, differences) if cyclic else (overlaps[1:-1, 1:-1], differences[1:-1])


def _second_derivatives(knots: np.ndarray, values: np.ndarray, cyclic: bool) -> np.ndarray:
    overlaps, differences = _continuity(knots, cyclic)
    found = np.linalg.solve(overlaps, differences @ values[: differences.shape[1]])
    return np.vstack([found, found[:1]]) if cyclic else np.pad(found, ((1, 1), (0, 0)))
