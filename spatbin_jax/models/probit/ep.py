"""The probit likelihood by expectation propagation."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from spatbin_jax.latent.data import LatentData
from spatbin_jax.latent.engine import Engine, Params
from spatbin_jax.latent.ep import cold, condition, evidence, nugget_of
from spatbin_jax.numerics.normal import hazard, log_cdf


def probit_link(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    scale = lax.rsqrt(variance)
    z = mean * scale
    pull = hazard(z)
    return log_cdf(z), scale * pull, scale**2 * pull * (z + pull)


def _probability(params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
    return special.ndtr(mean / np.sqrt(np.maximum(nugget_of(params) + variance, 1e-300)))


EP = Engine(
    variance=lambda params: 1 - nugget_of(params),
    cold=cold,
    evidence=partial(evidence, probit_link),
    condition=partial(condition, probit_link),
    probability=_probability,
    log_chance=lambda params, predictor: log_cdf(predictor * nugget_of(params) ** -0.5),
)


@jax.jit
def probit_ep(params: Params, data: LatentData) -> Array:
    """The spatial probit's log-likelihood by expectation propagation; NaN if that does not settle.

    `params` has `beta` and `range`, and may have `nugget`, `smoothness`, and `angle` with `ratio`.
    """
    return EP(params, data, jnp.asarray(EP.cold(data)))[0]
