"""Merging sites that the data cannot tell apart into cells, each with one latent value.

Where the range is long and each response says little, a block's few neighbours cannot stand for the rest of the data.
As many cells can. What the field varies inside a cell is given to the link as noise.

A cell's error is the field's variance inside it, over the variance with which its responses measure its value.
"""

from typing import NamedTuple

import numpy as np

from spatbin_jax.geometry.halving import halving_order, levels, sums_by_level
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.layout.data import EXTENT_SHARE, Responses
from spatbin_jax.latent.layout.units import Params

# Cells are cut to this error. They are cut again if the fit shows their average error to be over twice as much.
ERROR = 0.03

# A cell holds at most this many locations, and hides at most this share of the field's variance.
_MOST_MEMBERS, _MOST_HIDDEN, _MOST_UNEVEN = 64, 0.2, 5

# Cells cost more than as many plain locations, so they must be at most this share of the locations.
_WORTHWHILE = 0.6


class Pilot(NamedTuple):
    """A rough exponential field, on the marginal scale of the link."""

    variance: float
    range: float


class Halves:
    """The locations in cells that halve from level to level."""

    def __init__(self, data: Responses) -> None:
        self.data, position = data, data.inputs["position"]
        self.order = halving_order(position)
        self.levels = levels(self.order, position, np.bincount(data.which, data.times))

    def _sums(self, by_entry: np.ndarray) -> list[np.ndarray]:
        return sums_by_level(self.order, np.bincount(self.data.which, self.data.times * by_entry))

    def pilot(self, score: np.ndarray, weight: np.ndarray) -> Pilot:
        """From an ordinary regression's score and weight at each entry, by how much the halves of cells differ."""
        sums = [self._sums(values) for values in (score, weight, weight**2)]
        widest, typical = np.sqrt(self.levels[-1].spread[0]), np.sqrt(np.median(self.levels[2].spread))
        ranges, variances = np.geomspace(max(typical, 1e-9 * widest) / 2, widest, 40), np.geomspace(0.02, 20, 50)
        misfit = np.zeros((len(ranges), len(variances)))
        for level, scores, weights, squares in zip(self.levels[:-1], *sums, strict=False):
            left = 2 * np.flatnonzero((weights[::2] > 1e-100) & (weights[1::2] > 1e-100))
            if not len(left):
                continue
            right, total = left + 1, weights[left] + weights[left + 1]
            # The difference of the halves' mean residuals, in units of its variance under independence.
            information = weights[left] * weights[right] / total
            found = information * (scores[left] / weights[left] - scores[right] / weights[right]) ** 2
            some = np.linspace(0, len(left) - 1, min(len(left), 200)).astype(int)
            halves = left[some], right[some]
            extents = [EXTENT_SHARE * level.spread[half] for half in halves]
            apart = np.sqrt(np.sum((level.centre[halves[0]] - level.centre[halves[1]]) ** 2, axis=1) + sum(extents))
            gained = -2 * np.exp(-apart / ranges[:, None])
            for half, extent in zip(halves, extents, strict=True):
                # A trial's covariance with itself is in its weight already.
                gained += np.exp(-np.sqrt(2 * extent) / ranges[:, None]) - squares[half] / weights[half] ** 2
            expected = np.maximum(1 + np.outer(gained @ information[some] / len(some), variances), 0.05)
            misfit += len(left) * (np.log(expected) + found.mean() / expected)
        best = np.unravel_index(np.argmin(misfit), misfit.shape)
        return Pilot(float(variances[best[1]]), float(ranges[best[0]]))

    def cut(self, field: Field, params: Params, precision: np.ndarray) -> np.ndarray | None:
        """Each location's cell, for this `precision` of each entry; or None if too few would merge."""
        tallest, sums, used = min(_MOST_MEMBERS.bit_length(), len(self.levels)), self._sums(precision), self.order >= 0
        heights, starts = np.zeros(len(self.order), np.int64), np.ones(len(self.order), bool)
        for height in range(1, tallest):
            hidden = hidden_share(field, params, EXTENT_SHARE * self.levels[height].spread)
            fits = (hidden <= _MOST_HIDDEN) & (sums[height] * field.variance(params) * hidden <= ERROR)
            heights[np.repeat(fits, 1 << height)] = height
            merged = np.arange(len(heights)) % (1 << heights) == 0
            # Every block is padded to the largest, so no cell may be many times the average.
            if (1 << height) * merged.sum() > _MOST_UNEVEN * len(heights):
                break
            starts = merged
        numbers = np.cumsum(starts & used) - 1
        if numbers[-1] + 1 > _WORTHWHILE * used.sum():
            return None
        cells = np.empty(used.sum(), np.int32)
        cells[self.order[used]] = numbers[used]
        return cells


def hidden_share(field: Field, params: Params, extent: np.ndarray) -> np.ndarray:
    """The share of the field's variance that lies inside cells of these extents."""
    return 1 - field.correlation_at(params, [0.0, 0.0], 2 * extent)


def merging_error(field: Field, params: Params, cells: Responses, precision: np.ndarray) -> float:
    """The cells' average error, each counted by its precision."""
    sums = np.bincount(cells.which, cells.times * precision)
    errors = sums * field.variance(params) * hidden_share(field, params, cells.inputs["extent"])
    return float(sums @ errors / sums.sum())
