"""The curves of smooths, and how much freedom each has used."""

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.inference.regression import linear_margin
from spatbin_jax.inference.structure import Smooth
from spatbin_jax.results.record import FitRecord

# Degrees of freedom are rounded up, unless they pass a whole number by less than this.
_SLACK = 0.05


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


def _p_value(fit: FitRecord, smooth: Smooth, edf: float) -> float:
    """Wald's test that the whole curve is zero, in as many of its freest directions as it has degrees of freedom.

    The penalty holds the other directions near zero whatever the data, so they would only dilute the test (Wood 2013).
    """
    contrasts = fit.design.smooth_curve(smooth.name)[2] @ fit.arrangement.basis
    own, mixture = slice(contrasts.shape[1]), fit.estimate.mixture
    covariance = fit.estimate.uncertainty.covariance[own, own]
    if not np.all(np.isfinite(covariance)):
        return np.nan
    curve = contrasts @ (fit.estimate.optimum.theta[own] if mixture is None else mixture.weights @ mixture.beta)
    values, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    rank = int(np.clip(np.ceil(edf - _SLACK), 1, np.sum(values > 1e-10 * values[-1])))
    return float(special.chdtrc(rank, np.sum((curve @ vectors[:, -rank:]) ** 2 / values[-rank:])))


def smooths_table(fit: FitRecord) -> pd.DataFrame:
    """Each smooth's effective degrees of freedom, the most that its basis allows, and a test of the whole curve."""
    rows = {}
    for one in fit.design.structure.smooths:
        columns = len(fit.design.smooth_columns(one.name))
        edf = columns - (one.stop - one.start) + float(fit.estimate.details["penalised_edf"][one.name])
        rows[one.name] = edf, columns, _p_value(fit, one, edf)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "max_edf", "p_value"])
