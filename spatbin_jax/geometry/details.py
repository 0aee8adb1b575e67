"""The detail that each site adds to a coarser picture of the region, as in a Haar wavelet transform.

Cells of a grid are joined in pairs, from the finest to the whole region. One site stands for each cell. When two cells
join, one of their two sites stands for both, and the other is left with the difference between them.
"""

from typing import NamedTuple

import numpy as np

from spatbin_jax.geometry.dissection import turned
from spatbin_jax.geometry.distances import grid_cells

# In radians. The grid's lines then keep clear of a dissection's cuts, and of a lattice's rows.
_GRID_ANGLE = 0.5


class Details(NamedTuple):
    scale: np.ndarray  # the distance to the site that took over
    information: np.ndarray  # the precision with which the two cells' data measure the difference between them


def _morton_codes(positions: np.ndarray) -> np.ndarray:
    """The cells' binary digits, interleaved. Dropping a code's last digit joins two cells."""
    cells = grid_cells(turned(positions, _GRID_ANGLE))[0]
    axes = cells.shape[1]
    byte = np.arange(256)
    spread = np.sum([((byte >> digit) & 1) << (axes * digit) for digit in range(8)], axis=0)
    codes = np.zeros(len(cells), np.int64)
    for axis, values in enumerate(cells.T):
        for first in (0, 8, 16):
            codes |= spread[(values >> first) & 255] << (axes * first + axis)
    return codes


def details_of(positions: np.ndarray, information: np.ndarray) -> Details:
    """`information` is the precision with which each site's data measure its own value. It must be positive."""
    codes = _morton_codes(positions)
    sites = np.argsort(codes, kind="stable")
    codes, weight, centre = codes[sites], information[sites], positions[sites]
    details = Details(np.zeros(len(sites)), np.zeros(len(sites)))
    while len(sites) > 1:
        joins = codes[1:] == codes[:-1]
        if not joins.any():
            codes >>= 1
            continue
        # Sites within one finest cell can come in longer runs than two. Each turn halves such a run.
        places = np.arange(len(joins))
        run_start = np.maximum.accumulate(np.where(joins, 0, places + 1))
        left = np.flatnonzero(joins & ((places - run_start) % 2 == 0))
        right = left + 1
        share = weight[right] / (weight[left] + weight[right])
        centre[left] += share[:, None] * (centre[right] - centre[left])
        one, other = positions[sites[left]], positions[sites[right]]
        scale = np.linalg.norm(one - other, axis=1)
        # Two like sites are equally near their centre. Rounding, which depends on the units, must not choose.
        left_is_nearer = np.sum((one - other) * (2 * centre[left] - one - other), axis=1) > -1e-6 * scale**2
        leaving = sites[np.where(left_is_nearer, right, left)]
        details.scale[leaving] = scale
        details.information[leaving] = weight[left] * share
        sites[left] = sites[np.where(left_is_nearer, left, right)]
        weight[left] += weight[right]
        staying = np.delete(np.arange(len(sites)), right)
        sites, codes, weight, centre = sites[staying], codes[staying], weight[staying], centre[staying]
    details.scale[sites] = np.linalg.norm(np.ptp(positions, axis=0))
    details.information[sites] = weight
    return details
