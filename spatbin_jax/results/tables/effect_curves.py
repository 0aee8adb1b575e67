"""The mean probability along one covariate."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.data.messages import listing
from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.mixture import Normals
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.options import LEVEL
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.changes import Arrays, with_value
from spatbin_jax.runtime.devices import computing

_POINTS, _STEP = 41, 0.1


def _values(fit: FitRecord, name: str, given: Any) -> pd.Index:
    column = fit.source.covariates[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories
        if unknown := [one for one in ([] if given is None else np.ravel(given)) if str(one) not in levels]:
            raise InputError(f"{name!r} has no level {listing(unknown)}. Its levels are {listing(levels)}.")
        return pd.Index(levels if given is None else list(map(str, np.ravel(given))), name=name)
    if given is None:
        few = column.nunique() <= 2 or (column.nunique() <= _POINTS and not fit.design.variables[name])
        given = np.unique(column) if few else np.linspace(column.min(), column.max(), _POINTS)
    found = np.ravel(given)
    if found.dtype.kind not in "biuf" or not found.size or not np.all(np.isfinite(found)):
        raise InputError(Message("`values` must be finite numbers, since {!r} holds numbers.", name))
    return pd.Index(found.astype(float), name=name)


def _logit(fit: FitRecord, estimate: Estimate, covariance: np.ndarray, arrays: Arrays) -> tuple[float, float]:
    """The mean probability's logit, and its delta-method error. `covariance` may cover the coefficients alone."""
    sites, theta, X = fit.arrangement.sites, estimate.optimum.theta, arrays.design[:, :-1]
    sites, count = replace(sites, inputs={**sites.inputs, **arrays.multipliers}), X.shape[1]
    predictor = X @ theta[:count] + arrays.design[:, -1]

    def margin(theta: np.ndarray) -> Any:
        return fit.model.margin(estimate.space.values(theta), estimate.choices, sites)

    here = margin(theta)
    mean, gradient = here.average(predictor), np.pad(here.slopes(predictor) @ X, (0, len(covariance) - count))
    for place in range(count, len(covariance)):
        step = _STEP * min(np.sqrt(covariance[place, place]), 1) * (np.arange(len(theta)) == place)
        above, below = (np.clip(theta + side * step, *estimate.space.bounds) for side in (1, -1))
        if above[place] > below[place]:
            gradient[place] = (margin(above).average(predictor) - margin(below).average(predictor)) / (above - below)[
                place
            ]
    mean = np.clip(mean, 1e-300, 1 - 1e-15)
    return special.logit(mean), np.sqrt(max(gradient @ covariance @ gradient, 0)) / (mean * (1 - mean))


def effect_curve(fit: FitRecord, name: str, values: Any, level: float) -> pd.DataFrame:
    LEVEL.check("level", level)
    if name not in fit.design.variables:
        known = f"Its covariates are {listing(fit.design.variables)}." if fit.design.variables else "It has none."
        raise InputError(f"The formula has no covariate {name!r}. {known}")
    estimate, index = fit.estimate, _values(fit, name, values)
    if not np.all(np.isfinite(estimate.uncertainty.covariance)):
        raise InputError("This fit has no standard errors, so its effects have none. See its checks for the remedy.")
    weights, points = np.ones(1), [(estimate, estimate.uncertainty.covariance)]
    if (mixture := estimate.mixture) is not None and mixture.spatial:
        weights, points = mixture.weights, [(estimate.at_point(k), one) for k, one in enumerate(mixture.covariance)]
    with computing():
        changed = (with_value(fit, name, value) for value in index)
        found = np.array([[_logit(fit, *point, arrays) for point in points] for arrays in changed]).T
    widening = critical_value(level, estimate.uncertainty.df) / critical_value(level, np.inf)
    logits = Normals(weights, found[0], found[1] * widening)
    ends = special.expit([logits.quantile(0.5), *logits.interval(level)])
    return pd.DataFrame(ends.T, index, columns=["probability", "lower", "upper"])
