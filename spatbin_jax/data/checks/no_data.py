"""Finding the numbers that rasters and loggers write for no data, which would pass for measurements."""

from itertools import product

import numpy as np

# Numbers made of nines, such as -9999, and the limits of the integer types.
_CODES = (
    *(sign * (10.0**digits - 1) for sign in (-1, 1) for digits in range(2, 10)),
    *(-999.9, 999.9, -9999.9, 9999.9, -99.9, -99.99),
    *(255.0, -32768.0, -32767.0, 32767.0, 65535.0, -(2.0**31), 1 - 2.0**31, 2.0**31 - 1, 2.0**32 - 1),
)
_NEGATIVE_CODES = (-999.0, -9999.0, -99999.0, -32768.0)
# The ends of float32, and netCDF's 9.97e36, are beyond this however they were rounded or resampled.
_HUGE = 1e30
# Gaps are measured in multiples of the other values' range. In skewed data, such as densities, ten is common.
_ABSURD = 100
_MOST_AT_AN_END = 4
# A cell can well hold 255 or 9,999 people, far more than its neighbours. It hardly holds just 32,767, or a larger code.
LEAST_SURE_CODE = 32767


def suspect_values(values: np.ndarray, codes_only: bool = False) -> np.ndarray:
    """The distinct values that are far from all the others. A well-known code need not be as far as other numbers."""
    found, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    suspect = np.abs(found) >= _HUGE
    if suspect.all():
        # A huge value is no code if the whole column is huge, as the masses of stars are.
        suspect[:] = False
    ordinary = np.flatnonzero(~suspect)
    suspect[ordinary] = _far_ends(found[ordinary], counts[ordinary], codes_only)
    # A column of positive values may be wider than the gap down to its code.
    for i in np.flatnonzero(np.isin(found[:-1], _NEGATIVE_CODES)):
        suspect[i] |= suspect[:i].all() and found[i + 1] > found[i] / 2
    return found[suspect]


def could_be_codes(counts: np.ndarray) -> np.ndarray:
    """Which of these counts, such as people in cells, are well-known codes for no data."""
    positive = np.array([code for code in _CODES if code > 0])
    # A code may have been stored in float32.
    return np.isin(counts, [positive, positive.astype(np.float32)]) | (counts >= _HUGE)


def far_above(codes: np.ndarray, largest: float) -> np.ndarray:
    """Which of these codes stand far above counts that run from zero to `largest`."""
    # Among nothing but zeros, a small code is a weight: a mask of 0 and 255, for example.
    stands_out = (codes >= LEAST_SURE_CODE) | (largest > 0)
    return stands_out & (codes > largest * np.where(codes < 100, 6, 2))


def _far_ends(found: np.ndarray, counts: np.ndarray, codes_only: bool) -> np.ndarray:
    """Which of these sorted values are far from the rest. Ends are tried together, since one code can hide another."""
    far, size, rows = np.zeros(len(found), dtype=bool), len(found), counts.sum()
    # Nearly always, no end is as far from the innermost values as those are wide.
    if size > 2 * _MOST_AT_AN_END + 1:
        least, most = found[_MOST_AT_AN_END], found[-1 - _MOST_AT_AN_END]
        if max(least - found[0], found[-1] - most) <= most - least:
            return far
    for low, high in product(range(_MOST_AT_AN_END + 1), repeat=2):
        if (rest := size - low - high) < 2:
            continue
        ends, least, most = np.r_[:low, size - high : size], found[low], found[size - high - 1]
        widths = np.maximum(least - found[ends], found[ends] - most) / (most - least)
        # The tolerance allows for a code that was stored in float32.
        is_code = np.isclose(found[ends, None], _CODES, rtol=1e-7, atol=0).any(axis=1)
        # A percentage can well be 99.
        enough = np.where(is_code, np.where(np.abs(found[ends]) < 100, 5, 1), np.inf)
        # A few levels of a dose may be orders of magnitude apart, but then each has many rows.
        if not codes_only and (rest >= 10 or counts[ends].sum() <= rows / 10):
            enough = np.minimum(enough, _ABSURD)
        if np.all(widths > enough):
            far[ends] = True
    return far
