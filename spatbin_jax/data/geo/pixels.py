"""A raster's grid. A pixel coordinate counts cells from its top left corner, so the first centre is at (0.5, 0.5)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatbin_jax.data.geo.reference_systems import as_system, converted, extent_in_words, same_system
from spatbin_jax.geometry.lattice import find_lattice
from spatbin_jax.geometry.surfaces import Geometry, positions

# How far, in cells, two grids may differ anywhere and still be one.
_SLACK = 1e-3


@dataclass(frozen=True)
class PixelGrid:
    transform: tuple[float, ...]  # x = a column + b row + c, and y = d column + e row + f
    width: int
    height: int
    system: str | None

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.reshape([*self.transform[:6], 0, 0, 1], (3, 3))

    @cached_property
    def in_degrees(self) -> bool:
        return self.system is not None and as_system(self.system).is_geographic

    def places(self, columns: np.ndarray, rows: np.ndarray, system: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The x and y in `system` of these pixel coordinates."""
        a, b, c, d, e, f = self.transform[:6]
        return converted(a * columns + b * rows + c, d * columns + e * rows + f, self.system, system)

    def pixels(self, x: np.ndarray, y: np.ndarray, system: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `places`, with NaN for a place that the grid's own system does not reach."""
        x, y = (np.where(np.isfinite(one), one, np.nan) for one in converted(x, y, system, self.system))
        if self.in_degrees:
            middle = self._matrix[0] @ [self.width / 2, self.height / 2, 1]
            x = x - 360 * np.round((x - middle) / 360)
        return self.own_pixels(x, y)

    def own_pixels(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For coordinates in the grid's own system, with longitudes taken as they are."""
        (a, b), (d, e) = np.linalg.inv(self._matrix[:2, :2])
        x, y = x - self.transform[2], y - self.transform[5]
        return a * x + b * y, d * x + e * y

    def of_other(self, other: "PixelGrid", columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """This grid's pixel coordinates of another's."""
        return self.pixels(*other.places(columns, rows, other.system), other.system)

    def holds(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (columns >= 0) & (columns < self.width) & (rows >= 0) & (rows < self.height)

    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Pixel coordinates all over the grid, its edges included."""
        columns, rows = np.meshgrid(np.linspace(0, self.width, 21), np.linspace(0, self.height, 21))
        return columns.ravel(), rows.ravel()

    @property
    def extent(self) -> str:
        return extent_in_words(*self.places(*self.probes(), self.system), self.system)

    def lines_up_with(self, other: "PixelGrid") -> bool:
        """Whether the two have the same cells wherever both reach."""
        if not same_system(self.system, other.system):
            return False
        shift = np.subtract(self.of_other(other, *other.probes()), other.probes())
        return bool(np.all(np.abs(shift - np.round(shift[:, :1])) < _SLACK))

    def cells_across(self, other: "PixelGrid") -> float:
        """How many of this grid's cells typically lie along a side of one of the other's."""
        columns, rows = other.probes()
        here, *moved = (np.array(self.of_other(other, columns + i, rows + j)) for i, j in ((0, 0), (1, 0), (0, 1)))
        sides = np.linalg.norm(np.array(moved) - here, axis=1).max(axis=0)
        return float(np.median(sides[np.isfinite(sides)])) if np.isfinite(sides).any() else 1.0

    def divided(self, parts: int) -> "PixelGrid":
        """With each cell cut into `parts` by `parts`."""
        matrix = self._matrix / [parts, parts, 1]
        return PixelGrid(tuple(matrix[:2].ravel()), self.width * parts, self.height * parts, self.system)

    def windows(self, side: int) -> Iterator[tuple[slice, slice]]:
        """The rows and the columns of each square of the grid."""
        for top in range(0, self.height, side):
            for left in range(0, self.width, side):
                yield slice(top, min(top + side, self.height)), slice(left, min(left + side, self.width))

    def cell_areas(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """In km² on the ground. With no system, in the square of the coordinates' unit."""
        if self.system is None or (globe := as_system(self.system).geodetic_crs) is None:
            return np.full(len(columns), abs(np.linalg.det(self._matrix)))

        def on_earth(across: float, down: float) -> np.ndarray:
            longitude, latitude = np.radians(self.places(columns + across, rows + down, "EPSG:4326"))
            major, minor = globe.ellipsoid.semi_major_metre / 1000, globe.ellipsoid.semi_minor_metre / 1000
            radius = major**2 / np.hypot(major * np.cos(latitude), minor * np.sin(latitude))
            ring, height = radius * np.cos(latitude), radius * (minor / major) ** 2 * np.sin(latitude)
            return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), height])

        # Half the cross product of the diagonals.
        diagonals = on_earth(0.5, 0.5) - on_earth(-0.5, -0.5), on_earth(0.5, -0.5) - on_earth(-0.5, 0.5)
        return np.linalg.norm(np.cross(*diagonals), axis=1) / 2

    def upright_in(self, system: str | None, most: int) -> "PixelGrid":
        """A grid over the same ground, along the axes of `system`, with at most about `most` cells a side."""
        x, y = self.places(*self.probes(), system)
        x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
        scale = min(most / max(self.width, self.height), 1)
        width, height = max(round(self.width * scale), 1), max(round(self.height * scale), 1)
        transform = np.ptp(x) / width, 0.0, x.min(), 0.0, -np.ptp(y) / height, y.max()
        return PixelGrid(transform, width, height, system or self.system)


def grid_of_centres(coords: np.ndarray, lonlat: bool, system: str | None) -> tuple[PixelGrid, np.ndarray]:
    """The grid that has one of these sites at the centre of each of some cells, and those cells' numbers."""
    lattice = find_lattice(positions(coords, lonlat), Geometry.of(lonlat))
    (width, height), (across, up) = lattice.cells.positions.max(axis=0) + 1, lattice.cells.positions.T
    left, top = lattice.corner + lattice.step * [-0.5, height - 0.5]
    transform = lattice.step[0], 0, left, 0, -lattice.step[1], top
    return PixelGrid(transform, int(width), int(height), system), (height - 1 - up) * width + across
