"""Recognising a lattice in coordinates, and finding cells on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.surfaces import Geometry

ROOK = ((-1, 0), (1, 0), (0, -1), (0, 1))
QUEEN = (*ROOK, (-1, -1), (1, 1), (-1, 1), (1, -1))

# How far off its cell a coordinate may be, in cells: enough for coordinates that were rounded for printing.
_SLACK = 0.05
_MOST_CELLS = 200_000_000
_ELSEWHERE = "SpatialLogit, SpatialProbit and CrossRatio fit sites anywhere."


class Cells:
    """Distinct integer (x, y) positions, and a way to look them up."""

    def __init__(self, positions: np.ndarray) -> None:
        self.positions = positions
        keys = self._keys(positions)
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def __len__(self) -> int:
        return len(self.positions)

    @staticmethod
    def _keys(positions: np.ndarray) -> np.ndarray:
        return positions[..., 0] * 2**32 + positions[..., 1]

    def find(self, positions: np.ndarray) -> np.ndarray:
        """The number of each position among the cells, or len(self) where it is absent."""
        keys = self._keys(positions)
        if not len(self):
            return np.zeros(keys.shape, int)
        at = np.minimum(np.searchsorted(self._sorted, keys), len(self) - 1)
        return np.where(self._sorted[at] == keys, self._order[at], len(self))

    def neighbours(self, moves: tuple[tuple[int, int], ...]) -> np.ndarray:
        """(cells, moves) numbers, as from `find`."""
        return self.find(self.positions[:, None] + np.array(moves))

    def joined(self, positions: np.ndarray) -> tuple["Cells", np.ndarray]:
        """These cells followed by the others among `positions`, and the row of `positions` behind each added one."""
        absent = np.flatnonzero(self.find(positions) == len(self))
        added = absent[np.unique(self._keys(positions[absent]), return_index=True)[1]]
        return Cells(np.concatenate([self.positions, positions[added]])), added


class Outline(NamedTuple):
    interior: np.ndarray  # a mask of the cells that are off the perimeter
    corner: np.ndarray


@dataclass(frozen=True)
class Lattice:
    corner: np.ndarray  # the coordinates of cell (0, 0)
    step: np.ndarray
    cells: Cells
    geometry: Geometry
    # If these cells are part of a field: its mask of `interior` cells, and the position in it of cell (0, 0).
    within: tuple[np.ndarray, np.ndarray] | None = None

    def locate(self, coords: np.ndarray, what: str) -> np.ndarray:
        """The integer positions of coordinates, which must lie on the lattice or its continuation."""
        offset = self.geometry.map_coordinates(coords) - self.corner
        if self.geometry is Geometry.GLOBE:
            middle = self.step[0] * self.cells.positions[:, 0].max() / 2
            offset[:, 0] = (offset[:, 0] - middle + 180) % 360 - 180 + middle
        exact = offset / self.step
        if np.any(
            off := np.any(np.abs(exact - np.round(exact)) > _SLACK, axis=1) | (np.abs(exact).max(axis=1) > 2**30)
        ):
            x, y = self.geometry.map_coordinates(coords)[np.argmax(off)]
            raise InputError(
                f"{what} at ({x:.10g}, {y:.10g}) is not on the lattice, which has steps of {self.step[0]:g} and "
                f"{self.step[1]:g} from ({self.corner[0]:.10g}, {self.corner[1]:.10g}). Use the centre of a cell."
            )
        return np.round(exact).astype(np.int64)

    def coordinates(self, position: np.ndarray) -> tuple[float, float]:
        x, y = self.corner + self.step * position
        return float(x), float(y)

    def filled(self) -> np.ndarray:
        """A mask of the cells and the holes among them."""
        from scipy import ndimage

        present = np.zeros(self.cells.positions.max(axis=0) + 1, dtype=bool)
        present[tuple(self.cells.positions.T)] = True
        return ndimage.binary_fill_holes(present)

    @cached_property
    def interior(self) -> np.ndarray:
        from scipy import ndimage

        return ndimage.binary_erosion(self.filled())

    @property
    def outline(self) -> Outline:
        return Outline(self.interior, self.corner)

    def inside(self, outline: Outline) -> "Lattice":
        """These cells, with the perimeter of the field that they were taken from."""
        gap = self.corner - outline.corner
        gap[0] = (gap[0] + self.step[0]) % 360 - self.step[0] if self.geometry is Geometry.GLOBE else gap[0]
        return replace(self, within=(outline.interior, np.round(gap / self.step).astype(np.int64)))

    def off_perimeter(self, positions: np.ndarray) -> np.ndarray:
        """Whether each position has the lattice on all four sides. A hole is part of the lattice."""
        interior, shift = self.within or (self.interior, 0)
        return interior[tuple(np.clip(positions + shift, 0, np.array(interior.shape) - 1).T)]


def _axis(values: np.ndarray) -> tuple[float, float]:
    """The first coordinate and the step of evenly spaced values, some perhaps absent."""
    levels = np.unique(values)
    levels = levels[np.r_[True, np.diff(levels) > 1e-7 * (levels[-1] - levels[0])]]
    if len(levels) == 1:
        return float(levels[0]), 1.0
    gaps = np.diff(levels)
    return float(levels[0]), float(gaps.sum() / np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum())


def find_lattice(coords: np.ndarray, geometry: Geometry) -> Lattice:
    """The rectangular lattice, parallel to the axes, that has one site a cell."""
    planar = geometry.map_coordinates(coords)
    corner, step = np.array([_axis(values) for values in planar.T]).T
    exact = (planar - corner) / step
    positions = np.round(exact).astype(np.int64)
    cells = Cells(positions)
    even = np.abs(exact - positions).max() <= _SLACK and np.prod(exact.max(axis=0) + 1) <= _MOST_CELLS
    # Any rounded coordinates lie on some fine lattice, but not with their neighbours beside them.
    if not even or np.mean(np.any(cells.neighbours(ROOK) < len(cells), axis=1)) < 0.5:
        raise InputError(f"The sites are not a lattice of evenly spaced rows and columns. {_ELSEWHERE}")
    if np.any(repeated := cells.find(positions) != np.arange(len(cells))):
        x, y = planar[np.argmax(repeated)]
        raise InputError(
            f"A lattice has one row a cell, but ({x:.10g}, {y:.10g}) has several. "
            f"Fit each field or year apart. {_ELSEWHERE}"
        )
    return Lattice(corner, step, cells, geometry)
