"""Weighted shares of yes by area, and their standard errors under the survey's design."""

import numpy as np
from scipy import sparse, special


def by_design(
    y: np.ndarray,
    trials: np.ndarray,
    weights: np.ndarray,
    area: np.ndarray,
    stratum: np.ndarray,
    unit: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """`unit` numbers each row's sampling unit. With none, every trial is one."""
    shares = weights / np.bincount(area, weights * trials)[area]
    mean = np.bincount(area, shares * y).clip(max=1)
    influence = shares * (y - trials * mean[area])
    if unit is None:
        sizes = np.bincount(stratum, trials)
        each = shares**2 * (y * (1 - mean[area]) ** 2 + (trials - y) * mean[area] ** 2)
        squares = sparse.csr_array((each, (stratum, area)))
    else:
        _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
        sizes = np.bincount(stratum[first])
        of_strata = sparse.csr_array((np.ones(len(first)), (stratum[first], np.arange(len(first)))))
        squares = of_strata @ sparse.csr_array((influence, (unit, area))).power(2)
    # An area's sample size is itself random, so the units outside it count too, as zeros.
    sums = sparse.csr_array((influence, (stratum, area)))
    variance = (sizes / (sizes - 1)) @ squares - (1 / (sizes - 1)) @ sums.power(2)
    return mean, np.sqrt(variance.clip(0))


def logit_interval(mean: np.ndarray, error: np.ndarray, level: float) -> dict[str, np.ndarray]:
    inside = np.where((mean > 0) & (mean < 1 - 1e-12), mean, np.nan)
    margin = special.ndtri((1 + level) / 2) * error / (inside * (1 - inside))
    return {
        "lower": special.expit(special.logit(inside) - margin),
        "upper": special.expit(special.logit(inside) + margin),
    }
