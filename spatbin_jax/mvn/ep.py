"""Parallel expectation propagation: each factor of a normal is replaced by exp(νf - τf²/2).

`sites` is the (2, factors) array of τ and ν.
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
_FIRMNESS = 0.7


class Cavity(NamedTuple):
    """A factor's variable, with that factor's own site left out."""

    mean: Array
    variance: Array


def cavities(sites: Array, mean: Array, variance: Array) -> Cavity:
    remaining = 1 - sites[0] * variance
    return Cavity((mean - variance * sites[1]) / remaining, variance / remaining)


def matched_sites(cavity: Cavity, slope: Array, curvature: Array) -> Array:
    """Sites that match moments, from the derivatives of a factor's log expectation in the cavity's mean.

    `curvature` is minus the second derivative.
    """
    return jnp.stack([curvature, slope + cavity.mean * curvature]) / (1 - cavity.variance * curvature)


def usable(sites: Array) -> Array:
    """Acceleration can overshoot to a negative precision, which no log-concave factor has."""
    return sites.at[0].set(jnp.where(sites[0] < 0, 0, sites[0]))


def rectangle_sites(lower: Array | None, upper: Array, cov: Array) -> Array:
    """Rough sites for the indicator of a rectangle. They only guide a sampler, so any values are valid."""
    # A sharper site than this would leave the sampler's arithmetic no digits.
    sharpest = float(jnp.finfo(cov.dtype).eps) ** 0.3

    def step(sites: Array) -> Step:
        sites = usable(sites)
        found = posterior(cov, *sites)
        cavity = cavities(sites, found.mean, found.variance)
        spread = jnp.sqrt(cavity.variance)
        low = None if lower is None else (lower - cavity.mean) / spread
        mean, variance = truncated_moments(low, (upper - cavity.mean) / spread)
        proposal = matched_sites(cavity, mean / spread, (1 - jnp.clip(variance, sharpest, 1)) / cavity.variance)
        return Step(proposal, jnp.stack([found.variance, jnp.sqrt(found.variance)]), found.mean)

    sites, mean, residual = iterate(step, jnp.zeros((2, len(upper)), cov.dtype), 3e-3, 50, DAMPING)
    precision, shift = usable(sites)
    softened = jnp.stack([_FIRMNESS * precision, shift - (1 - _FIRMNESS) * precision * mean])
    return jnp.where(jnp.isfinite(residual), softened, 0)
