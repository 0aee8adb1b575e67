"""The regression coefficients and their uncertainty, by the formula's terms.

Models are fitted to an orthonormalised design. `Arrangement.basis` turns their coefficients into the user's.
The penalised coefficients of smooths mean nothing one by one, so they are left out.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.inference.regression import critical_value
from spatbin_jax.options import LEVEL
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.saved.old_intervals import stretch


def estimates(fit: FitRecord) -> pd.Series:
    return _by_term(fit, _basis(fit) @ fit.estimate.optimum.theta[: len(fit.design.terms)], "estimate")


def covariance(fit: FitRecord) -> pd.DataFrame:
    basis, terms = _basis(fit), _terms(fit)
    working = fit.estimate.uncertainty.covariance[: basis.shape[1], : basis.shape[1]]
    if not np.all(np.isfinite(working)):
        return pd.DataFrame(np.diag(np.full(len(terms), np.inf)), index=terms, columns=terms)
    return pd.DataFrame(basis @ working @ basis.T, index=terms, columns=terms)


def standard_errors(fit: FitRecord) -> pd.Series:
    return _by_term(fit, np.sqrt(np.diag(covariance(fit))), "std_error")


def degrees_of_freedom(fit: FitRecord) -> pd.Series:
    return _by_term(fit, _t_scale_and_df(fit)[1], "df")


def p_values(fit: FitRecord) -> pd.Series:
    if (draws := _coefficient_draws(fit)) is not None:
        smaller_tail = np.minimum(np.mean(draws > 0, axis=(0, 1)), np.mean(draws < 0, axis=(0, 1)))
        return _by_term(fit, 2 * smaller_tail, "p_value")
    if (mixture := fit.estimate.mixture) is not None and _has_errors(fit):
        return _by_term(fit, mixture.of(_basis(fit)).p_values, "p_value")
    scale, df = _t_scale_and_df(fit)
    return _by_term(fit, 2 * special.stdtr(df, -np.abs(estimates(fit) / scale)), "p_value")


def intervals(fit: FitRecord, alpha: float = 0.05) -> pd.DataFrame:
    LEVEL.check("alpha", alpha)
    if (draws := _coefficient_draws(fit)) is not None:
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=(0, 1))
        return pd.DataFrame(ends.T, index=_terms(fit), columns=["lower", "upper"])
    if (mixture := fit.estimate.mixture) is not None and _has_errors(fit):
        lower, upper = mixture.of(_basis(fit)).interval(1 - alpha)
        return pd.DataFrame({"lower": lower, "upper": upper}, _terms(fit))
    scale, df = _t_scale_and_df(fit)
    centre, margin = estimates(fit), critical_value(1 - alpha, df) * scale
    factors = stretch(fit.estimate, 1 - alpha)
    lower, upper = np.outer(centre - margin, factors).min(axis=1), np.outer(centre + margin, factors).max(axis=1)
    return pd.DataFrame({"lower": lower, "upper": upper}, _terms(fit))


def posterior_draws(fit: FitRecord) -> dict[str, np.ndarray] | None:
    """(chains, draws) arrays by term and by free spatial parameter; None unless the fit is by MCMC."""
    space, draws, coefficients = fit.estimate.space, fit.estimate.uncertainty.draws, _coefficient_draws(fit)
    if draws is None or coefficients is None:
        return None
    spatial = {one.name: one.natural(draws[..., space.index(one.name)]) for one in space.spatial if not one.fixed}
    terms = [f"{term} (coefficient)" if term in spatial else term for term in _terms(fit)]
    return dict(zip(terms, np.moveaxis(coefficients, 2, 0), strict=True)) | spatial


def _coefficient_draws(fit: FitRecord) -> np.ndarray | None:
    draws = fit.estimate.uncertainty.draws
    return None if draws is None else draws[..., : len(fit.design.terms)] @ _basis(fit).T


def _has_errors(fit: FitRecord) -> bool:
    return bool(np.all(np.isfinite(standard_errors(fit))))


def _t_scale_and_df(fit: FitRecord) -> tuple[np.ndarray, np.ndarray]:
    """The scale can exceed the standard error, since it allows for the spatial parameters being estimated."""
    errors = standard_errors(fit).to_numpy()
    if not _has_errors(fit) or fit.estimate.mixture is not None:
        return errors, np.full(len(errors), np.inf)
    return fit.estimate.uncertainty.errors_of(_basis(fit))


def _terms(fit: FitRecord) -> list[str]:
    return list(fit.design.terms[: len(fit.design.terms) - fit.design.structure.penalised_columns])


def _basis(fit: FitRecord) -> np.ndarray:
    """(shown terms, all of the model's coefficients)."""
    return fit.arrangement.basis[: len(_terms(fit))]


def _by_term(fit: FitRecord, values: Any, name: str) -> pd.Series:
    return pd.Series(np.asarray(values), index=_terms(fit), name=name)
