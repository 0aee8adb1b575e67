"""The extremal coefficient, χ and Cohen's κ of pairs of sites."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.models.max_stable.data import KnotData, Params, log_rates
from spatbin_jax.models.max_stable.pairwise import exponents, knot_features, log_peaks


@jax.jit
def _measures(params: Params, data: KnotData, first: Array, second: Array, features: Any) -> dict[str, Array]:
    logs, excess = log_rates(params, data)[0], data.near.excess
    peaks, rates = log_peaks(params, logs, excess), jnp.exp(logs)
    chi = exponents(params, (peaks - logs)[first], (peaks - logs)[second], features).overlap
    found, yes = exponents(params, peaks[first], peaks[second], features), -jnp.expm1(-rates)
    covariance = -jnp.exp(-rates[second] - found.first_only) * jnp.expm1(-found.overlap)
    kappa = 2 * covariance / (yes[first] * (1 - yes[second]) + yes[second] * (1 - yes[first]))
    return {"extremal_coefficient": 2 - chi, "chi": chi, "kappa": kappa}


def pair_dependence(params: Params, data: KnotData, pairs: Pairs) -> dict[str, np.ndarray]:
    features = knot_features(data.near, pairs.first, pairs.second)
    return jax.device_get(_measures(params, data, pairs.first, pairs.second, features))
