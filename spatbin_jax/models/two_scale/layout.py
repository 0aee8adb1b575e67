"""Which cells are the Grid, and the search for its spacing and origin."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spatbin_jax.geometry.lattice import Cells, Lattice
from spatbin_jax.models.lattice.odds import lag_pairs, log_odds_ratio

FEWEST_SUGGESTED = 25


@dataclass(frozen=True)
class Layout:
    lattice: Lattice
    spacing: np.ndarray  # (x, y), in cells
    origin: np.ndarray  # the position of any Grid cell

    def on_grid(self, positions: np.ndarray) -> np.ndarray:
        return np.all((positions - self.origin) % self.spacing == 0, axis=1) & self.lattice.off_perimeter(positions)

    def coarse(self, positions: np.ndarray) -> np.ndarray:
        """Grid cells' positions on the Grid's own lattice."""
        return (positions - self.origin) // self.spacing

    def background_near(self, positions: np.ndarray) -> np.ndarray:
        """(moves, positions): the Background's cells within a spacing of each position, with -1 for any other."""
        cells = self.lattice.cells
        counted = np.append(~self.on_grid(cells.positions), False)
        moves = itertools.product(*(range(-reach, reach + 1) for reach in self.spacing))
        near = np.array([cells.find(positions + move) for move in moves])
        return np.where(counted[near], near, -1)

    def background_share(self, y: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return share_among(y, self.background_near(positions), np)


def share_among(y: Any, near: Any, xp: Any) -> Any:
    """V: the share of yes among the cells that `Layout.background_near` lists, for (..., cells) responses."""
    count = xp.sum(near >= 0, axis=0)
    total = xp.sum(y[..., near] * (near >= 0), axis=-2)
    return xp.where(count > 0, total / xp.maximum(count, 1), 0.5)


class Placement(NamedTuple):
    spacing_x: int
    spacing_y: int
    origin_x: float
    origin_y: float
    sites: int
    odds_ratio: float  # between Grid neighbours, pooling both directions
    z: float  # its logarithm against that of all other pairs at these lags
    p_value: float  # allowing for the search over origins


def placements(lattice: Lattice, y: np.ndarray, spacing: tuple[int, int]) -> list[Placement]:
    """The Grid of this spacing at each of its origins."""
    positions, count = lattice.cells.positions, spacing[0] * spacing[1]
    inner = np.flatnonzero(lattice.off_perimeter(positions))
    cells, origin = Cells(positions[inner]), (positions[inner] % spacing) @ [spacing[1], 1]
    first, second = np.concatenate([lag_pairs(cells, move) for move in ((spacing[0], 0), (0, spacing[1]))], axis=1)
    kind = (2 * y[inner][first] + y[inner][second]).astype(int)
    tables = np.bincount(4 * origin[first] + kind, minlength=4 * count).reshape(count, 4).T
    (own, own_variance), (others, variance) = (
        log_odds_ratio(tables),
        log_odds_ratio(tables.sum(axis=1)[:, None] - tables),
    )
    z = (own - others) / np.sqrt(own_variance + variance)
    p_value = np.minimum(2 * count * special.ndtr(-np.abs(z)), 1)
    # A Grid whose responses never vary has no odds ratio.
    defined = np.all(tables[[0, 0, 3, 3]] + tables[[1, 2, 1, 2]] > 0, axis=0)
    order = np.lexsort(cells.positions.T)
    present, lowest, sites = np.unique(origin[order], return_index=True, return_counts=True)
    return [
        Placement(
            *spacing,
            *lattice.coordinates(cells.positions[order[at]]),
            int(size),
            np.exp(own[one]),
            z[one],
            p_value[one],
        )
        for one, at, size in zip(present, lowest, sites, strict=True)
        if defined[one]
    ]


def suggestions(lattice: Lattice, y: np.ndarray, widest: int = 8) -> list[Placement]:
    """For each spacing, the Grid that stands out most from the rest of the map; the clearest first."""
    found = []
    for spacing in itertools.product(range(2, widest + 1), repeat=2):
        large = [one for one in placements(lattice, y, (spacing[0], spacing[1])) if one.sites >= FEWEST_SUGGESTED]
        found += [max(large, key=lambda one: abs(one.z))] if large else []
    return sorted(found, key=lambda one: (one.p_value, -abs(one.z)))
