"""2×2 tables of cells a lag apart. A table's counts are in the order 00, 01, 10, 11."""

import numpy as np

from spatbin_jax.geometry.lattice import Cells


def lag_pairs(cells: Cells, move: tuple[int, int]) -> np.ndarray:
    """(2, pairs): each cell, and the cell that is this move away."""
    second = cells.find(cells.positions + move)
    first = np.flatnonzero(second < len(cells))
    return np.stack([first, second[first]])


def without_zeros(tables: np.ndarray) -> np.ndarray:
    """Add a half to each count of a table that has an empty one."""
    return tables + 0.5 * np.any(tables == 0, axis=0)


def log_odds_ratio(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (4, ...) counts, the logarithm and Woolf's estimate of its variance."""
    counts = without_zeros(tables)
    return np.log(counts[0] * counts[3] / (counts[1] * counts[2])), np.sum(1 / counts, axis=0)
