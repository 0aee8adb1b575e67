"""Empirical log cross-ratios by distance."""

from typing import NamedTuple

import numpy as np
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import TIE, diameter
from spatbin_jax.geometry.pairs import PairFinder, Pairs

# The paper takes sites with a smaller cross-ratio than this as independent.
NEGLIGIBLE_RATIO = 1.05


class Bins(NamedTuple):
    """One entry for each bin that holds a pair."""

    start: np.ndarray
    end: np.ndarray
    distance: np.ndarray  # the mean over the bin's pairs
    pairs: np.ndarray
    log_cross_ratio: np.ndarray
    lower: np.ndarray  # the pointwise envelope under independence
    upper: np.ndarray

    @property
    def alpha(self) -> float:
        """The slope on 1 / (centre of the bin), by least squares weighted by the number of pairs."""
        nearness = 2 / (self.start + self.end)
        return float(np.sum(self.pairs * nearness * self.log_cross_ratio) / np.sum(self.pairs * nearness**2))

    @property
    def cutoff(self) -> float:
        """The end of the first bin with no clear dependence, or of the last bin."""
        faded = self.log_cross_ratio <= np.maximum(self.upper, np.log(NEGLIGIBLE_RATIO))
        return float(self.end[np.argmax(faded) if faded.any() else -1])


class BinnedPairs(NamedTuple):
    pairs: Pairs
    which: np.ndarray  # each pair's bin
    edges: np.ndarray


def bin_pairs(
    finder: PairFinder, bins: int = 10, max_distance: float | None = None, most: int = 2_000_000
) -> BinnedPairs:
    if max_distance is None:
        n = len(finder.coords)
        max_distance = max(min(diameter(finder.coords) / 3, finder.reach(300 * n)), finder.reach(4 * n))
    max_distance = min(max_distance, diameter(finder.coords))
    first, second, distance = finder.sample(max_distance, most)
    if not len(distance) or max_distance == 0:
        raise InputError(f"No two separate sites lie within {max_distance:g} of each other. Raise max_distance.")
    which = np.minimum((distance * ((1 - TIE) * bins / max_distance)).astype(int), bins - 1)
    return BinnedPairs(Pairs(first, second, distance), which, np.linspace(0, max_distance, bins + 1))


def log_cross_ratios(y: np.ndarray, binned: BinnedPairs, level: float = 0.95) -> Bins:
    """Pool the pairs of each distance bin into one symmetric 2×2 table."""
    (first, second, distance), which, edges = binned
    bins = len(edges) - 1
    pairs = np.bincount(which, minlength=bins)
    used = pairs > 0
    both, ones, total = (
        np.bincount(which, values, bins)[used] for values in (y[first] * y[second], y[first] + y[second], distance)
    )
    pairs = pairs[used]

    def log_ratio(both: np.ndarray) -> np.ndarray:
        # Half a pair in each cell keeps sparse tables finite.
        return np.log((both + 0.5) * (pairs - ones + both + 0.5) / (ones / 2 - both + 0.5) ** 2)

    # Under independence the pairs' products are uncorrelated once the bin's own margin is taken out.
    share = ones / (2 * pairs)
    spread = special.ndtri((1 + level) / 2) * np.sqrt(pairs) * share * (1 - share)
    expected = pairs * (share**2 - share * (1 - share) / len(y))
    lower, upper = (
        log_ratio(np.clip(expected + side, np.maximum(ones - pairs, 0), ones / 2)) for side in (-spread, spread)
    )
    return Bins(edges[:-1][used], edges[1:][used], total / pairs, pairs, log_ratio(both), lower, upper)
