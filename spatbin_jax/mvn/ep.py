"""Parallel expectation propagation: each true factor of a normal is replaced by a normal one, exp(νf - τf²/2).

`factors` is the (2, count) array of τ and ν.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spatbin_jax.numerics.fixed_point import Step, iterate
from spatbin_jax.numerics.normal import truncated_moments
from spatbin_jax.numerics.posterior import posterior

DAMPING = 0.7

# A guide keeps EP's mean and this share of its precisions. The sampler's tails are then heavier, which on
# probit likelihoods takes a third off its error.
_PRECISION_SHARE = 0.7


class Cavity(NamedTuple):
    """A factor's variable, with that factor left out."""

    mean: Array
    variance: Array


def cavities(factors: Array, mean: Array, variance: Array) -> Cavity:
    remaining = 1 - factors[0] * variance
    return Cavity((mean - variance * factors[1]) / remaining, variance / remaining)


def matched_factors(cavity: Cavity, slope: Array, curvature: Array) -> Array:
    """Normal factors that match moments, from the derivatives of a true factor's log expectation in the cavity's mean.

    `curvature` is minus the second derivative.
    """
    return jnp.stack([curvature, slope + cavity.mean * curvature]) / (1 - cavity.variance * curvature)


def usable(factors: Array) -> Array:
    """Acceleration can overshoot to a negative precision, which no log-concave factor has."""
    return factors.at[0].set(jnp.where(factors[0] < 0, 0, factors[0]))


def rectangle_factors(lower: Array | None, upper: Array, cov: Array) -> Array:
    """Rough factors for the indicator of a rectangle. They only guide a sampler, so any values are valid."""
    # A sharper factor than this would leave the sampler's arithmetic no digits.
    sharpest = float(jnp.finfo(cov.dtype).eps) ** 0.3

    def step(factors: Array) -> Step:
        factors = usable(factors)
        found = posterior(cov, *factors)
        cavity = cavities(factors, found.mean, found.variance)
        spread = jnp.sqrt(cavity.variance)
        low = None if lower is None else (lower - cavity.mean) / spread
        mean, variance = truncated_moments(low, (upper - cavity.mean) / spread)
        proposal = matched_factors(cavity, mean / spread, (1 - jnp.clip(variance, sharpest, 1)) / cavity.variance)
        return Step(proposal, jnp.stack([found.variance, jnp.sqrt(found.variance)]), found.mean)

    factors, mean, residual, _ = iterate(step, jnp.zeros((2, len(upper)), cov.dtype), 3e-3, 50, DAMPING)
    precision, shift = usable(factors)
    softened = jnp.stack([_PRECISION_SHARE * precision, shift - (1 - _PRECISION_SHARE) * precision * mean])
    return jnp.where(jnp.isfinite(residual), softened, 0)
