"""Intervals from simulated scores that hold when the events are few, and come in a few pockets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.inference.sandwich import sandwich
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import LEAST_DF, Uncertainty
from spatbin_jax.models.max_stable.scores import Tabled

# Below the first value of alpha, its standard error is found again at an alpha that is higher by the second.
_STRONG, _STEP = 0.5, 0.25


def for_few_events(
    found: Uncertainty, theta: np.ndarray, space: Space, sites: Sites, simulated: Callable[[np.ndarray], Tabled]
) -> Uncertainty:
    if found.method != "simulation" or not np.all(np.isfinite(found.covariance)):
        return found
    # The variance of the events' log rate is about one over the number of independent pockets, and the errors are
    # known only as well as that many pockets can show the dependence.
    n_coefficients, place = space.coefficients, space.index("alpha")
    typical = np.average(sites.X, axis=0, weights=sites.y + 1e-9)
    pockets = 1 / max(float(typical @ found.covariance[:n_coefficients, :n_coefficients] @ typical), 1e-12)
    found = replace(found, df=min(found.df, max(pockets, LEAST_DF)))
    if not space.free[place] or found.undetermined[place] or theta[place] >= _STRONG:
        return found
    # The error of alpha shrinks with alpha itself, so a low estimate would seem precise. The interval ends instead
    # where the estimate is as many errors away as the errors are there.
    higher, known = simulated(theta + _STEP * (np.arange(len(theta)) == place)), space.free & ~found.undetermined
    own = np.ix_(known, known)
    there = sandwich(np.linalg.pinv(higher.information[own]), np.atleast_2d(np.cov(higher.scores.T))[own]).covariance
    critical, at = critical_value(0.95, found.df), known[:place].sum()
    near, far = critical * np.sqrt([found.covariance[place, place], there[at, at]])
    reach = max(near, far) if max(near, far) >= _STEP else max(near / (1 - (far - near) / _STEP), near)
    ends = np.clip([theta[place] - near, theta[place] + reach], *(limit[place] for limit in space.bounds))
    return replace(found, intervals={**found.intervals, "alpha": tuple(ends.tolist())})
