"""The logistic function, its logarithm, and its average over a normal argument."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.numerics.elementary import log
from spatbin_jax.numerics.normal import cdf_and_pdf

# The mixture of six centred normals whose distribution function is nearest to the logistic's, with more weight on the
# tails. It is within 2e-6 everywhere.
_VARIANCES = np.array([0.8208875263, 1.5776685997, 2.9492749796, 5.4084257386, 9.6617584799, 17.1740400166])
_WEIGHTS = np.array([0.051408451013, 0.291371563005, 0.396881551222, 0.214470805825, 0.043956624708, 0.001911004227])


@jax.custom_jvp
def log_sigmoid(x: Array) -> Array:
    """With derivatives of every order that keep their relative accuracy in both tails."""
    return -jnp.logaddexp(0, -x)


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    return 1 / (1 + jnp.exp(-x))


log_sigmoid.defjvps(lambda tangent, _, x: tangent * sigmoid(-x))
sigmoid.defjvps(lambda tangent, value, x: tangent * (value * sigmoid(-x)))


def _mixture(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The average logistic; and the slope of its logarithm in the mean, and minus the curvature."""
    scale, weights = lax.rsqrt(variance + _VARIANCES[:, None].astype(mean.dtype)), _WEIGHTS[:, None].astype(mean.dtype)
    z = mean * scale
    cdf, pdf = cdf_and_pdf(z)
    total, rising = jnp.sum(weights * cdf, axis=0), weights * pdf * scale
    slope = jnp.sum(rising, axis=0) / total
    return total, slope, slope**2 + jnp.sum(rising * scale * z, axis=0) / total


@jax.jit  # so that its many uses are traced once
def log_logistic_normal(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """log E sigmoid(x) for a vector of normal x; its slope in the mean; and minus its curvature.

    The rarer outcome keeps its relative accuracy however rare it is. For sigmoid(x) = exp(x) sigmoid(-x), so the
    average at a mean m is exp(m + variance / 2) times that at -m - variance, where the mixture is not in its tail.
    """
    common = mean > 0
    low = jnp.where(common, -mean, mean)
    mirrored = low < -variance / 2
    total, slope, curvature = _mixture(jnp.where(mirrored, -low - variance, low), variance)
    exponent, slope = jnp.where(mirrored, low + variance / 2, 0), jnp.where(mirrored, 1 - slope, slope)
    rare = total * jnp.exp(exponent)
    odds, logarithm = rare / (1 - rare), log(jnp.where(common, 1 - rare, total))
    # The last term restores what rounding took from 1 - rare.
    value = logarithm + jnp.where(common, (1 - (1 - rare)) - rare, exponent)
    bend = jnp.maximum(jnp.where(common, odds * ((1 + odds) * slope**2 - curvature), curvature), 0)
    return value, jnp.where(common, odds * slope, slope), bend
