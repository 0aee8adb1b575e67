"""The dependence that a fit implies, set against the data's."""

from typing import NamedTuple

import numpy as np

from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.lorelogram import Bins, bin_pairs, log_cross_ratios
from spatbin_jax.results.checks.replicas import replicas
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing


class Dependence(NamedTuple):
    observed: Bins
    simulated: np.ndarray  # (data sets, bins) log cross-ratios
    scope: str  # the part of the data that this rests on, if not all


def fitted_dependence(fit: FitRecord, count: int = 99, seed: int = 0) -> Dependence:
    """The lorelogram of the data and of simulations from the fit, both of which include the covariates' effects."""
    with computing():
        sites, draws, scope = replicas(fit.model, fit.estimate, fit.arrangement.sites, count, seed)
    binned = bin_pairs(PairFinder(sites.coords), bins=12)
    simulated = np.array([log_cross_ratios(y, binned).log_cross_ratio for y in draws])
    return Dependence(log_cross_ratios(sites.y, binned), simulated, scope)
