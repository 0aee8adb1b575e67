"""How much each pair says of its cross-ratio."""

from typing import NamedTuple

import numpy as np

from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.models.cross_ratio.copula import pair_covariance

_CLOSEST, _OTHERS = 2000, 50_000


class PairSample(NamedTuple):
    """The closest pairs, and then a sample of the rest, in order of distance."""

    pairs: Pairs
    weights: np.ndarray  # each pair's own weight, times the number of pairs that it stands for

    @classmethod
    def of(cls, pairs: Pairs, weights: np.ndarray | None) -> "PairSample":
        count, chosen, stands_for = len(pairs.first), np.arange(len(pairs.first)), np.ones(len(pairs.first), np.float32)
        if count > _CLOSEST + _OTHERS:
            closest = np.argpartition(pairs.distance, _CLOSEST)[:_CLOSEST]
            others = np.setdiff1d(np.random.default_rng(0).integers(count, size=_OTHERS), closest)
            chosen, stands_for[others] = np.r_[closest, others], (count - _CLOSEST) / len(others)
        chosen = chosen[np.argsort(pairs.distance[chosen], kind="stable")]
        own = 1.0 if weights is None else weights[chosen]
        return cls(Pairs(*(column[chosen] for column in pairs)), own * stands_for[chosen].astype(float))

    def information(self, chance: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
        """In each pair's log cross-ratio: one over the sum of its four cells' reciprocals, times its weight."""
        a, b = chance[self.pairs.first], chance[self.pairs.second]
        shift = pair_covariance(a, b, log_ratio)
        cells = np.array([a * b + shift, a * (1 - b) - shift, (1 - a) * b - shift, (1 - a) * (1 - b) + shift])
        return self.weights / np.sum(1 / np.maximum(cells, 1e-300), axis=0)

    def deciding_alpha(self, chance: np.ndarray, alpha: float) -> tuple[int, float]:
        """Under inverse decay, how many of the closest pairs hold half the information, and their greatest distance.

        The count is exact up to the number of closest pairs that are kept.
        """
        running = np.cumsum(self.information(chance, alpha / self.pairs.distance) / self.pairs.distance**2)
        last = int(np.searchsorted(running, running[-1] / 2))
        return min(last + 1, _CLOSEST), float(self.pairs.distance[last])
