"""The latent logit's likelihood by Laplace's approximation."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from spatbin_jax.latent.data import LatentData, Observed
from spatbin_jax.latent.engine import Conditioned, Engine, Params
from spatbin_jax.latent.laplace import find_mode, log_evidence, score_and_weight
from spatbin_jax.numerics.elementary import added
from spatbin_jax.numerics.logistic import log_sigmoid, sigmoid
from spatbin_jax.numerics.posterior import posterior


def terms(field: Array, observed: Observed) -> Array:
    return observed.by_location(log_sigmoid(observed.sign * (observed.predictor + observed.at(field))), len(field))


def _evidence(params: Params, covariance: Array, observed: Observed, warm: Array, through_mode: bool = True) -> Any:
    return log_evidence(terms, covariance, observed, warm, through_mode)


def _condition(params: Params, covariance: Array, observed: Observed, warm: Array) -> Conditioned:
    field, weights, settled = find_mode(terms, covariance, observed, warm)
    weight, predictor = score_and_weight(terms, field, observed)[1], observed.predictor + observed.at(field)
    found = posterior(covariance, weight, weights + weight * field)
    return Conditioned(found, sigmoid(predictor) * sigmoid(-predictor), settled)


def _probability(params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
    """The logistic-normal integral by the trapezoidal rule, to about 1e-9."""
    spread = np.sqrt(variance)
    if not np.any(spread):
        return special.expit(mean)
    step = min(0.7, 0.8 / float(np.max(spread)))
    nodes = step * np.arange(-int(7.5 / step), int(7.5 / step) + 1)
    weights = special.softmax(-(nodes**2) / 2)
    return added(weight * special.expit(mean + spread * node) for node, weight in zip(nodes, weights, strict=True))


LAPLACE = Engine(
    variance=lambda params: params["variance"],
    cold=lambda data: np.zeros(data.coords.shape[:-1], data.coords.dtype),
    evidence=_evidence,
    condition=_condition,
    probability=_probability,
    log_chance=lambda params, predictor: log_sigmoid(predictor),
)

# The same value, with EM's residual in place of the gradient.
EM_RESIDUAL = replace(LAPLACE, evidence=partial(_evidence, through_mode=False))


@jax.jit
def logit_laplace(params: Params, data: LatentData) -> Array:
    """The latent logit's log-likelihood by Laplace's approximation; NaN if no mode is found.

    `params` has `beta`, `variance` and `range`, and may have `smoothness`, and `angle` with `ratio`.
    """
    return LAPLACE(params, data, jnp.asarray(LAPLACE.cold(data)))[0]
