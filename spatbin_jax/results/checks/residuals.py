"""Dunn and Smyth's randomised quantile residuals, from each row's distribution given the responses around it."""

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.protocol import Model
from spatbin_jax.options import integer_from
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing

_PARTS, _ONE_DEVIATION = 10, special.erf(np.sqrt(0.5))
_NODES = np.linspace(-7, 7, 561)


def _predictive(model: Model, estimate: Estimate, known: Sites, new: Sites) -> tuple[np.ndarray, np.ndarray]:
    """The probability of yes; and the standard deviation, on the probit scale, of what a row's trials share."""
    if new.trials.max() == 1:
        return model.predict(estimate, known, new, 0.0, False).probability, np.zeros(len(new))
    found = model.predict(estimate, known, new, _ONE_DEVIATION, False)
    if (spread := model.trial_spread(estimate, known, new)) is not None:
        return found.probability, spread
    lower, upper = special.ndtri(np.clip([found.lower, found.upper], 1e-15, 1 - 1e-15))
    return found.probability, (upper - lower) / 2


def tails(y: np.ndarray, trials: np.ndarray, probability: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """P(count < y) and P(count > y), for a binomial whose probability is probit-normal with this mean."""
    found = np.array([(1 - probability) * (y > 0), probability * (y < trials)])
    several, weights = np.flatnonzero(trials > 1), special.softmax(-(_NODES**2) / 2)
    for rows in np.array_split(several, 1 + len(several) // 2000):
        k, n, sd = y[rows, None], trials[rows, None], spread[rows, None]
        probit = special.ndtri(probability[rows, None]) * np.hypot(1, sd) + sd * _NODES
        found[0, rows] = np.where(k > 0, special.betainc(n - k + 1, k.clip(1), special.ndtr(-probit)), 0) @ weights
        found[1, rows] = np.where(k < n, special.betainc(k + 1, (n - k).clip(1), special.ndtr(probit)), 0) @ weights
    return found


def _at_sites(model: Model, estimate: Estimate, sites: Sites, seed: int) -> np.ndarray:
    """The rows are split at random into ten parts, and each is predicted from the rest at the fitted parameters."""
    # The seed is extended because data simulated with the same seed would be correlated with these random numbers.
    rng, (probability, spread) = np.random.default_rng([seed, _PARTS]), np.empty((2, len(sites)))
    parts = rng.permutation(len(sites)) % _PARTS
    for part in np.unique(parts):
        progress.report(f"Residuals: part {part + 1} of {_PARTS}")
        held = parts == part
        given = model.given(estimate, sites, ~held)
        probability[held], spread[held] = _predictive(model, given, sites[~held], sites[held])
    below, above = tails(sites.y, sites.trials, probability, spread)
    at, share = np.maximum(1 - below - above, 0), rng.random(len(sites))
    below, above = below + share * at, above + (1 - share) * at
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def quantile_residuals(fit: FitRecord, seed: int = 0) -> pd.Series:
    integer_from(0).check("seed", seed)
    with showing(None), computing():
        found = _at_sites(fit.model, fit.estimate, fit.arrangement.sites, seed)
    return pd.Series(fit.arrangement.in_row_order(found), index=fit.index, name="residual")
