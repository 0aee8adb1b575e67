"""Weighted shares of yes by area, with standard errors and intervals under the survey's design."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special


class Shares(NamedTuple):
    """Each field has a value for each area. One that lies in a single sampling unit has no error."""

    mean: np.ndarray
    error: np.ndarray
    df: np.ndarray
    size: np.ndarray  # the trials that have a weight


def by_design(
    y: np.ndarray,
    trials: np.ndarray,
    weights: np.ndarray,
    area: np.ndarray,
    stratum: np.ndarray,
    unit: np.ndarray | None,
) -> Shares:
    """`unit` numbers each row's sampling unit. With none, every trial is one.

    A row with no weight adds nothing to its area, but its sampling unit still counts in its stratum.
    """
    total = np.bincount(area, weights * trials)
    mean = np.bincount(area, weights * y) / total
    shares = weights / total[area]
    influence = shares * (y - trials * mean[area])
    size = np.bincount(area, trials * (weights > 0))
    if unit is None:
        sizes, units = np.bincount(stratum, trials), size
        each = shares**2 * (y * (1 - mean[area]) ** 2 + (trials - y) * mean[area] ** 2)
        squares = sparse.csr_array((each, (stratum, area)))
    else:
        _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
        sizes, units = np.bincount(stratum[first]), _count_in_areas(unit, area, weights)
        of_strata = sparse.csr_array((np.ones(len(first)), (stratum[first], np.arange(len(first)))))
        squares = of_strata @ sparse.csr_array((influence, (unit, area))).power(2)
    # An area's sample size is itself random, so the units outside it count too, as zeros.
    sums = sparse.csr_array((influence, (stratum, area)))
    # A stratum's only unit is measured from the mean of all units, which is zero.
    centring = (sizes > 1) / np.maximum(sizes - 1, 1)
    variance = (1 + centring) @ squares - centring @ sums.power(2)
    error = np.where(units > 1, np.sqrt(variance.clip(0)), np.nan)
    df = np.maximum(units - _count_in_areas(stratum, area, weights), units > 1)
    return Shares(mean=mean, error=error, df=df.astype(int), size=size)


def _count_in_areas(codes: np.ndarray, area: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How many different codes have any weight in each area."""
    return (sparse.csr_array((weights, (codes, area))) > 0).sum(axis=0)


def interval(shares: Shares, level: float) -> dict[str, np.ndarray]:
    """By Student's t on the logit's scale; or Korn and Graubard's where the error is zero, as it is with no yes."""
    mean, error, df, size = shares
    tail = (1 - level) / 2
    t = special.stdtrit(df, 1 - tail)
    with np.errstate(divide="ignore", invalid="ignore"):
        margin = t * error / (mean * (1 - mean))
        on_logit = special.expit(special.logit(mean) + np.array([-margin, margin]))
    effective = size * (special.stdtrit(size - 1, 1 - tail) / t) ** 2
    yes, no = effective * mean, effective * (1 - mean)
    exact = [
        np.where(yes == 0, 0, special.betaincinv(yes, no + 1, tail)),
        np.where(no == 0, 1, special.betaincinv(yes + 1, no, 1 - tail)),
    ]
    is_zero = error**2 <= np.finfo(float).eps * mean * (1 - mean)
    lower, upper = np.where(is_zero, exact, on_logit)
    return {"lower": lower, "upper": upper}
