"""The regression coefficients and their uncertainty, by the formula's terms.

Models are fitted to an orthonormalised design. `Arrangement.basis` turns their coefficients into the user's.
The penalised coefficients of smooths mean nothing one by one, so they are left out. With `detection`, a function is
about the coefficients of an occupancy model's detection.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.inference.regression import critical_value
from spatbin_jax.inference.structure import OF_DETECTION
from spatbin_jax.options import LEVEL
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.saved.old_intervals import stretch


def estimates(fit: FitRecord, detection: bool = False) -> pd.Series:
    return _by_term(
        fit, detection, _basis(fit, detection) @ fit.estimate.optimum.theta[: len(fit.design.terms)], "estimate"
    )


def covariance(fit: FitRecord, detection: bool = False) -> pd.DataFrame:
    basis, terms = _basis(fit, detection), _terms(fit, detection)
    working = fit.estimate.uncertainty.covariance[: basis.shape[1], : basis.shape[1]]
    if not np.all(np.isfinite(working)):
        return pd.DataFrame(np.diag(np.full(len(terms), np.inf)), index=terms, columns=terms)
    return pd.DataFrame(basis @ working @ basis.T, index=terms, columns=terms)


def standard_errors(fit: FitRecord, detection: bool = False) -> pd.Series:
    return _by_term(fit, detection, np.sqrt(np.diag(covariance(fit, detection))), "std_error")


def degrees_of_freedom(fit: FitRecord, detection: bool = False) -> pd.Series:
    return _by_term(fit, detection, _t_scale_and_df(fit, detection)[1], "df")


def p_values(fit: FitRecord, detection: bool = False) -> pd.Series:
    if (draws := _coefficient_draws(fit)) is not None:
        smaller_tail = np.minimum(np.mean(draws > 0, axis=(0, 1)), np.mean(draws < 0, axis=(0, 1)))
        return _by_term(fit, detection, 2 * smaller_tail, "p_value")
    if (mixture := fit.estimate.mixture) is not None and _has_errors(fit, detection):
        return _by_term(fit, detection, mixture.of(_basis(fit, detection)).p_values, "p_value")
    scale, df = _t_scale_and_df(fit, detection)
    return _by_term(fit, detection, 2 * special.stdtr(df, -np.abs(estimates(fit, detection) / scale)), "p_value")


def intervals(fit: FitRecord, alpha: float = 0.05, detection: bool = False) -> pd.DataFrame:
    LEVEL.check("alpha", alpha)
    if (draws := _coefficient_draws(fit)) is not None:
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=(0, 1))
        return pd.DataFrame(ends.T, index=_terms(fit, detection), columns=["lower", "upper"])
    if (mixture := fit.estimate.mixture) is not None and _has_errors(fit, detection):
        lower, upper = mixture.of(_basis(fit, detection)).interval(1 - alpha)
        return pd.DataFrame({"lower": lower, "upper": upper}, _terms(fit, detection))
    scale, df = _t_scale_and_df(fit, detection)
    centre, margin = estimates(fit, detection), critical_value(1 - alpha, df) * scale
    factors = stretch(fit.estimate, 1 - alpha)
    lower, upper = np.outer(centre - margin, factors).min(axis=1), np.outer(centre + margin, factors).max(axis=1)
    return pd.DataFrame({"lower": lower, "upper": upper}, _terms(fit, detection))


def table(fit: FitRecord, detection: bool = False) -> pd.DataFrame:
    parts = estimates(fit, detection), standard_errors(fit, detection), intervals(fit, 0.05, detection)
    return pd.concat([*parts, p_values(fit, detection)], axis=1)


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


def _has_errors(fit: FitRecord, detection: bool = False) -> bool:
    return bool(np.all(np.isfinite(standard_errors(fit, detection))))


def _t_scale_and_df(fit: FitRecord, detection: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The scale can exceed the standard error, since it allows for the spatial parameters being estimated."""
    errors = standard_errors(fit, detection).to_numpy()
    if not _has_errors(fit, detection) or fit.estimate.mixture is not None:
        return errors, np.full(len(errors), np.inf)
    return fit.estimate.uncertainty.errors_of(_basis(fit, detection))


def _columns(fit: FitRecord, detection: bool) -> slice:
    own = fit.design.structure.detection
    return slice(own.start, own.stop) if detection and own else slice(fit.design.unpenalised)


def _terms(fit: FitRecord, detection: bool = False) -> list[str]:
    terms = fit.design.terms[_columns(fit, detection)]
    return [term.removeprefix(OF_DETECTION) for term in terms] if detection else list(terms)


def _basis(fit: FitRecord, detection: bool = False) -> np.ndarray:
    """(shown terms, all of the model's coefficients)."""
    return fit.arrangement.basis[_columns(fit, detection)]


def _by_term(fit: FitRecord, detection: bool, values: Any, name: str) -> pd.Series:
    return pd.Series(np.asarray(values), index=_terms(fit, detection), name=name)
