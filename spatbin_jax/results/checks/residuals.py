"""Dunn and Smyth's randomised quantile residuals, from each row's distribution given the responses around it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import SITE
from spatbin_jax.latent.observations.entries import site_numbers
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


def tails(
    y: np.ndarray, trials: np.ndarray, probability: np.ndarray, spread: np.ndarray, errors: Any = 0.0
) -> np.ndarray:
    """P(count < y) and P(count > y), for a binomial whose probability is probit-normal with this mean.

    `errors` are each row's chances of a false yes, and of a false no.
    """
    false_yes, false_no = np.broadcast_to(errors, (2, len(y)))
    right = 1 - false_yes - false_no
    found = np.array(
        [(false_no + right * (1 - probability)) * (y > 0), (false_yes + right * probability) * (y < trials)]
    )
    several, weights = np.flatnonzero(trials > 1), special.softmax(-(_NODES**2) / 2)
    for rows in np.array_split(several, 1 + len(several) // 2000):
        k, n, sd = y[rows, None], trials[rows, None], spread[rows, None]
        probit = special.ndtri(probability[rows, None]) * np.hypot(1, sd) + sd * _NODES
        yes = false_yes[rows, None] + right[rows, None] * special.ndtr(probit)
        no = false_no[rows, None] + right[rows, None] * special.ndtr(-probit)
        found[0, rows] = np.where(k > 0, special.betainc(n - k + 1, k.clip(1), no), 0) @ weights
        found[1, rows] = np.where(k < n, special.betainc(k + 1, (n - k).clip(1), yes), 0) @ weights
    return found


def _tails_of_visits(
    sites: Sites, occupancy: np.ndarray, detection: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each visit is also given the earlier ones to its site, in a random order. That makes them independent."""
    site, y, order = site_numbers(sites)[1], sites.y, rng.permutation(len(sites))
    steps = pd.DataFrame({"y": y, "log_missed": sites.trials * np.log1p(-detection)}).iloc[order]
    before = (steps.groupby(site[order]).cumsum() - steps).sort_index()
    occupied = np.where(before.y > 0, 1, special.expit(special.logit(occupancy) + before.log_missed.to_numpy()))
    below, above = occupied * tails(y, sites.trials, detection, np.zeros(len(y)))
    return np.array([below + (1 - occupied) * (y > 0), above])


def _at_sites(model: Model, estimate: Estimate, sites: Sites, seed: int) -> np.ndarray:
    """The rows are split at random into ten parts, and each is predicted from the rest at the fitted parameters."""
    # The seed is extended because data simulated with the same seed would be correlated with these random numbers.
    rng, (probability, spread) = np.random.default_rng([seed, _PARTS]), np.empty((2, len(sites)))
    # The visits to a site share its true state, so they are held out together.
    unit = site_numbers(sites)[1] if SITE in sites.inputs else np.arange(len(sites))
    parts = (rng.permutation(unit.max() + 1) % _PARTS)[unit]
    for part in np.unique(parts):
        progress.report(f"Residuals: part {part + 1} of {_PARTS}")
        held = parts == part
        given = model.given(estimate, sites, ~held)
        probability[held], spread[held] = _predictive(model, given, sites[~held], sites[held])
    if SITE in sites.inputs:
        detection = model.observed_chance(estimate, sites, np.ones(len(sites)))
        below, above = _tails_of_visits(sites, probability, detection.clip(max=1 - 1e-15), rng)
    else:
        if_no, if_yes = (model.observed_chance(estimate, sites, np.full(len(sites), truth)) for truth in (0.0, 1.0))
        below, above = tails(sites.y, sites.trials, probability, spread, np.array([if_no, 1 - if_yes]))
    at, share = np.maximum(1 - below - above, 0), rng.random(len(sites))
    below, above = below + share * at, above + (1 - share) * at
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def quantile_residuals(fit: FitRecord, seed: int = 0) -> pd.Series:
    integer_from(0).check("seed", seed)
    with showing(None), computing():
        found = _at_sites(fit.model, fit.estimate, fit.arrangement.sites, seed)
    return pd.Series(fit.arrangement.in_row_order(found), index=fit.index, name="residual")
