"""The dependence that a fit implies, set against the data's."""

from typing import NamedTuple

import numpy as np

from spatbin_jax.geometry.distances import clusters
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.devices import computing
from spatbin_jax.models.base import Sites
from spatbin_jax.models.lorelogram import Bins, bin_pairs, log_cross_ratios
from spatbin_jax.results.fit import Fit

_MOST_TRIALS = 3000


class Dependence(NamedTuple):
    observed: Bins
    simulated: np.ndarray  # (data sets, bins) log cross-ratios
    sites: int  # how many rows this rests on


def _window(sites: Sites) -> Sites:
    """All sites, or if they are too many to simulate quickly, the compact part with the most variation."""
    parts = int(np.ceil(sites.trials.sum() / _MOST_TRIALS))
    if parts == 1:
        return sites
    labels = clusters(sites.coords, parts)
    events, trials = np.bincount(labels, sites.y), np.bincount(labels, sites.trials)
    return sites[labels == np.argmax(events * (trials - events) / trials**2)]


def fitted_dependence(fit: Fit, count: int = 99, seed: int = 0) -> Dependence:
    """The lorelogram of the data and of simulations from the fit, which carry the covariates' pattern too."""
    sites, estimate = _window(fit.arrangement.sites), fit.estimate
    single = sites.one_trial_each()
    with computing():
        draws = fit.model.simulate(estimate.params, estimate.details, single, count, np.random.default_rng(seed))
    binned = bin_pairs(PairFinder(single.coords), bins=12)
    simulated = np.array([log_cross_ratios(y, binned).log_cross_ratio for y in draws])
    return Dependence(log_cross_ratios(single.y, binned), simulated, len(sites))
