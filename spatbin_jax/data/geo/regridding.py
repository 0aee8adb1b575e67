"""A raster's values at the cells of another grid."""

import itertools

import numpy as np

from spatbin_jax.data.geo.pixels import PixelGrid
from spatbin_jax.data.reading.rasters import Raster

# A raster is averaged if its cells are at least this much finer, from at most this many points along a cell's side.
_FINER, _MOST_POINTS = 1.5, 16

_POINTS_AT_ONCE = 1_000_000


class Regridded:
    """`how` says in words what is done to the raster. It is empty if the grids line up, so that nothing is."""

    def __init__(self, raster: Raster, grid: PixelGrid, classes: bool, curved: bool = False) -> None:
        """A `curved` covariate is never averaged: the mean of 359° and 1° would face the other way."""
        self.raster, self.grid, self._points, self._interpolated = raster, grid, 1, False
        if raster.grid.lines_up_with(grid):
            self.how = ""
        elif classes:
            self.how = "each cell takes the class at its centre"
        elif curved:
            self.how = "each cell takes the value at its centre"
        elif (across := raster.grid.cells_across(grid)) >= _FINER:
            self._points = int(min(np.ceil(across - 1e-6), _MOST_POINTS))
            self.how = f"each cell takes the mean of {self._points} by {self._points} points within it"
        else:
            self._interpolated, self.how = True, "it is interpolated bilinearly to each cell's centre"

    def at(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For the cells with these whole numbers; NaN where the raster has no data."""
        pieces = np.array_split(np.arange(len(rows)), 1 + len(rows) * self._points**2 // _POINTS_AT_ONCE)
        return np.concatenate([self._at(columns[some], rows[some]) for some in pieces])

    def _at(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        across, down = (np.indices((self._points,) * 2).reshape(2, -1, 1) + 0.5) / self._points
        pixels = self.raster.grid.of_other(self.grid, columns + across, rows + down)
        values = self.raster.at(*pixels)
        if not self._interpolated:
            return _mean(values, np.ones_like(values))
        (left, top), corners, weights = (np.floor(one[0] - 0.5) + 0.5 for one in pixels), [], []
        for i, j in itertools.product((0, 1), repeat=2):
            corners.append(self.raster.at(left + i, top + j))
            weights.append((1 - np.abs(pixels[0][0] - left - i)) * (1 - np.abs(pixels[1][0] - top - j)))
        # Neighbours must not fill in a place that has no data itself.
        return np.where(np.isnan(values[0]), np.nan, _mean(np.array(corners), np.array(weights)))


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the first axis, over the values that are there."""
    total, weight = (np.where(np.isnan(values), 0, one).sum(axis=0) for one in (values * weights, weights))
    return np.divide(total, weight, np.full(len(total), np.nan), where=weight > 0)
