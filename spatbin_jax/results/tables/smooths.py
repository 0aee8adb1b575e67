"""The curves of smooths, and how much freedom each has used."""

import numpy as np
import pandas as pd

from spatbin_jax.inference.regression import linear_margin
from spatbin_jax.inference.structure import Smooth
from spatbin_jax.results.record import FitRecord


def smooth_curves(fit: FitRecord) -> dict[str, pd.DataFrame]:
    """By smooth, its centred curve on the link's scale with a pointwise 95% band, indexed by the covariate."""
    return {one.name: _curve(fit, one) for one in fit.design.structure.smooths}


def _curve(fit: FitRecord, smooth: Smooth) -> pd.DataFrame:
    covariate, values, X = fit.design.smooth_curve(smooth.name)
    contrasts, n_coefficients = X @ fit.arrangement.basis, X.shape[1]
    mean = contrasts @ fit.estimate.optimum.theta[:n_coefficients]
    covariance = fit.estimate.uncertainty.covariance[:n_coefficients, :n_coefficients]
    if not np.all(np.isfinite(covariance)):
        error, lower, upper = np.outer([1, -1, 1], np.full(len(mean), np.inf))
    elif fit.estimate.mixture is not None:
        curve = fit.estimate.mixture.of(contrasts)
        mean, error = curve.mean, curve.std
        lower, upper = curve.interval(0.95)
    else:
        error = np.sqrt(np.einsum("ij,ij->i", contrasts @ covariance, contrasts))
        margin = linear_margin(fit.estimate, contrasts, 0.95)
        lower, upper = mean - margin, mean + margin
    columns = {"estimate": mean, "std_error": error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(values, name=covariate))


def smooths_table(fit: FitRecord) -> pd.DataFrame:
    """Each smooth's effective degrees of freedom, and the most that its basis allows. A straight line has one."""
    rows = {}
    for one in fit.design.structure.smooths:
        columns = len(fit.design.smooth_columns(one.name))
        rows[one.name] = (
            columns - (one.stop - one.start) + float(fit.estimate.details["penalised_edf"][one.name]),
            columns,
        )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "max_edf"])
