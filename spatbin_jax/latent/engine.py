"""What a link function brings to a latent field: its approximation of the field given the responses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.latent.data import LatentData, Observed
from spatbin_jax.numerics.posterior import Posterior

Params = Mapping[str, Any]


class Conditioned(NamedTuple):
    posterior: Posterior
    precision: Array  # what one count of each entry adds
    settled: Array


@dataclass(frozen=True)
class Engine:
    variance: Callable[[Params], Any]  # of the field
    cold: Callable[[LatentData], np.ndarray]  # a warm start that knows nothing
    evidence: Callable[[Params, Array, Observed, Array], tuple[Array, Array]]  # from K: log-likelihood, warm start
    condition: Callable[[Params, Array, Observed, Array], Conditioned]
    # P(yes) for a latent predictor that is normal with this mean and variance, in NumPy.
    probability: Callable[[Params, np.ndarray, Any], np.ndarray]
    log_chance: Callable[[Params, Array], Array]  # log P(yes) given the latent predictor, in JAX

    def __call__(self, params: Params, data: LatentData, warm: Array) -> tuple[Array, Array]:
        """The dense log-likelihood, and the next warm start."""
        value, warm = self.evidence(params, self.covariance(params, data), data.observed(params), warm)
        return value + data.constant, warm

    def covariance(self, params: Params, data: LatentData) -> Array:
        return self.variance(params) * data.correlation(params)

    def conditioned(self, params: Params, data: LatentData, warm: Array) -> tuple[Conditioned, Array]:
        """The field given the responses; and its drag: raising the coefficients lowers its mean by K @ drag."""
        covariance, observed = self.covariance(params, data), data.observed(params)
        found = self.condition(params, covariance, observed, warm)
        pull, whitener = observed.by_location(found.precision * data.X.T, len(covariance)).T, found.posterior.whitener
        total = observed.by_location(found.precision, len(covariance))[:, None]
        return found, whitener.T @ (whitener @ (pull / jnp.maximum(total, jnp.finfo(total.dtype).eps ** 2)))
