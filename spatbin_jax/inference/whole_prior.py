"""A user's prior, tabulated over all its values, however wide or narrow it is.

The default priors are made to suit the limits of the search. A user's may put most of its mass beyond them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.inference.priors import CELLS, Prior

# On an unbounded scale. The exponential of this can still be squared.
_FURTHEST = 300.0
_ZOOMS = 3
_LEAST = -1e12  # of a log-density


def _tabulated(prior: Prior, ends: Any, centre: float, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells that widen away from the centre: their middles, log-densities and widths. Empty cells are left out."""
    first, last = np.arcsinh((np.asarray(ends) - centre) / scale)
    nodes = centre + scale * np.sinh(np.linspace(first, last, 2 * CELLS + 1))
    middles, widths = nodes[1::2], np.diff(nodes[::2])
    with np.errstate(all="ignore"):
        heights = prior.log_density(middles)
        values = prior.natural(middles)
    # Far out, rounding merges the values with each other and with the end of the support.
    usable = np.isfinite(heights) & (np.gradient(values) > 0)
    return middles[usable], np.maximum(heights[usable], _LEAST), widths[usable]


@dataclass(frozen=True)
class WholePrior(Prior):
    """`centre` and `scale` say where its peak is and how wide, on the unbounded scale."""

    stated: Prior
    centre: float
    scale: float
    cut: tuple[float, float] | None = None  # the values at which it had to be cut off, if any

    @classmethod
    def of(cls, prior: Prior) -> "WholePrior":
        centre, scale = 0.0, 1.0
        for _ in range(_ZOOMS):
            middles, heights, widths = _tabulated(prior, (-_FURTHEST, _FURTHEST), centre, scale)
            centre = float(middles[np.argmax(heights)])
            scale = min(float(widths @ np.exp(heights - heights.max())), 1.0)
        return cls(prior, centre, scale)

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return self.stated.unbounded(value, xp)

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return self.stated.natural(unbounded, xp)

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        return self.stated.log_density(unbounded, xp)

    def words(self, name: str, unit: str) -> str:
        cut = "" if self.cut is None else ", cut off at {:.3g} and {:.3g}".format(*self.cut)
        return self.stated.words(name, unit) + cut

    def cells(self, limits: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """They ignore the limits of the search. A prior that is improper has an infinite mass in an end cell."""
        ends = (-_FURTHEST, _FURTHEST) if self.cut is None else self.unbounded(np.array(self.cut))
        middles, heights, widths = _tabulated(self.stated, ends, self.centre, self.scale)
        for end, inner in ((0, 1), (-1, -2)):
            if self.cut is None and abs(middles[end]) > 0.9 * _FURTHEST and heights[end] > _LEAST:
                # Gamma(0.001, 0.001) has most of its mass further out still. Its tail there is exponential.
                decay = (heights[inner] - heights[end]) / abs(middles[inner] - middles[end])
                widths[end] += 1 / decay if decay > 0 else np.inf
        return middles, heights + np.log(widths)

    def quantiles(self, chances: Any) -> np.ndarray:
        middles, masses = self.cells()
        shares = special.softmax(masses)
        return self.natural(np.interp(chances, np.cumsum(shares) - shares / 2, middles))
