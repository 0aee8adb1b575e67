"""The standard normal in logs, accurate however far into the tails, and without branches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import special

from spatbin_jax.numerics.elementary import log, polynomial

_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)
_LOG_HALF = float(np.log(0.5))


def _interpolate(function: Callable[..., Any], degree: int) -> list[float]:
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)).tolist()


# (x + 4) exp(x²/2) Φ(-x) is smooth in t = (x - 4) / (x + 4) all the way to infinity: 1e-14 relative.
_TAIL = _interpolate(lambda t: special.erfcx(np.sqrt(8) * (1 + t) / (1 - t)) * 4 / (1 - t), 21)

# With r = √(-2 log p), the quantile plus r is smooth in the inverse fourth root of r: 1e-12 up to r = 1,000.
_NEAR, _FAR = float((-2 * _LOG_HALF) ** -0.125), 1000**-0.25


def _quantile_gap(t: np.ndarray) -> np.ndarray:
    r = (_FAR + (_NEAR - _FAR) * (1 + t) / 2) ** -4
    return r + special.ndtri_exp(-r * r / 2)


_QUANTILE = _interpolate(_quantile_gap, 25)


def _scaled_tail(size: Array) -> Array:
    """exp(x²/2) Φ(-x), for x ≥ 0."""
    inverse = 1 / (size + 4)
    return polynomial(_TAIL, 1 - 8 * inverse) * inverse


def _log_of_one_minus(small: Array, logarithm: Array) -> Array:
    """log(1 - small), given the logarithm of 1 - small as rounded."""
    return logarithm + ((1 - (1 - small)) - small)


def log_pdf(x: Array) -> Array:
    return -x * x / 2 - _LOG_ROOT_TWO_PI


@jax.custom_jvp
def log_cdf(x: Array) -> Array:
    scaled, exponent = _scaled_tail(jnp.abs(x)), -x * x / 2
    tail = scaled * jnp.exp(exponent)
    logarithm = log(jnp.where(x < 0, scaled, 1 - tail))
    return jnp.where(x < 0, logarithm + exponent, _log_of_one_minus(tail, logarithm))


@jax.custom_jvp
def hazard(x: Array) -> Array:
    """φ(x) / Φ(x), the derivative of `log_cdf`."""
    scaled, bell = _scaled_tail(jnp.abs(x)), jnp.exp(-x * x / 2)
    return jnp.where(x < 0, 1, bell) / (jnp.where(x < 0, scaled, 1 - scaled * bell) * float(np.sqrt(2 * np.pi)))


log_cdf.defjvps(lambda tangent, _, x: tangent * hazard(x))
hazard.defjvps(lambda tangent, value, x: tangent * (-value * (x + value)))


def cdf_and_pdf(x: Array) -> tuple[Array, Array]:
    """With no logarithm, for arguments at which neither underflows."""
    bell = jnp.exp(-x * x / 2)
    tail = _scaled_tail(jnp.where(x < 0, -x, x)) * bell
    return jnp.where(x < 0, tail, 1 - tail), bell * float(np.exp(-_LOG_ROOT_TWO_PI))


def quantile(log_p: Array) -> Array:
    """The inverse of `log_cdf`."""
    upper = log_p > _LOG_HALF
    smaller = jnp.where(upper, log(-jnp.expm1(log_p)), log_p)
    r = jnp.sqrt(-2 * smaller)
    t = (jax.lax.rsqrt(jnp.sqrt(r)) - _FAR) * (2 / (_NEAR - _FAR)) - 1
    gap = jnp.where(t < -1, (log(r) + _LOG_ROOT_TWO_PI) / r, polynomial(_QUANTILE, t))
    return jnp.where(upper, r - gap, gap - r)


def _lower_tail(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """Mirror an interval so that it lies mostly below zero, where the distribution function is precise.

    Returns whether it was mirrored, log Φ at its top, the share of that below it, and the interval's log mass.
    """
    mirrored = lower > -upper
    bottom, top = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    at_top = log_cdf(top)
    below = jnp.exp(log_cdf(bottom) - at_top)
    # Across a narrow interval the two values cancel, and the midpoint rule is better.
    width, middle = top - bottom, (top + bottom) / 2
    narrow = width * (1 - middle) < float(jnp.finfo(width.dtype).eps) ** 0.2
    logarithm = log(jnp.where(narrow, width * (1 + width**2 * (middle**2 - 1) / 24), 1 - below))
    mass = jnp.where(narrow, log_pdf(middle) + logarithm, at_top + _log_of_one_minus(below, logarithm))
    return mirrored, at_top, below, mass


def truncated_draw(lower: Array | None, upper: Array, uniform: Array) -> tuple[Array, Array]:
    """The `uniform` quantile of the normal on an interval, and the interval's log mass. Values only."""
    if lower is None:
        mass = log_cdf(upper)
        return quantile(mass + log(uniform)), mass
    mirrored, at_top, below, mass = _lower_tail(lower, upper)
    uniform = jnp.where(mirrored, 1 - uniform, uniform)
    draw = quantile(at_top + log(uniform + (1 - uniform) * below))
    return jnp.clip(jnp.where(mirrored, -draw, draw), lower, upper), mass


def density_ratio(x: Array, log_reference: Array) -> Array:
    """φ(x) / exp(log_reference); zero, with zero derivatives, at infinite x."""
    finite = jnp.isfinite(x)
    return jnp.exp(jnp.where(finite, log_pdf(jnp.where(finite, x, 0)) - log_reference, -jnp.inf))


def truncated_moments(lower: Array | None, upper: Array) -> tuple[Array, Array]:
    """Mean and variance of the normal on an interval. The variance cancels badly where it is tiny."""
    if lower is None:
        pull = hazard(upper)
        return -pull, 1 - pull * (upper + pull)
    mass = _lower_tail(lower, upper)[3]
    at_lower, at_upper = density_ratio(lower, mass), density_ratio(upper, mass)
    mean = jnp.clip(at_lower - at_upper, lower, upper)
    low, high = (jnp.where(jnp.isfinite(end), end - mean, 0) for end in (lower, upper))
    return mean, jnp.minimum(1 + low * at_lower - high * at_upper, (upper - lower) ** 2 / 12)
