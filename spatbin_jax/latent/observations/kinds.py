"""The kinds of observation: what an entry's response says about its latent value, given the link."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spatbin_jax.latent.observations.links import Link
from spatbin_jax.numerics.logistic import sigmoid

# Stands for the logarithm of zero, with derivatives that stay finite.
NEVER = -1e30


class Expected(NamedTuple):
    """Of a response, if its predictor is normal."""

    value: Array  # the logarithm of its chance
    slope: Array  # of that, in the predictor's mean
    curvature: Array  # minus the second derivative
    present: Array  # the chance that the true state is yes, given the response
    rising: Array  # the slope of that chance in the predictor's mean


class Exact(NamedTuple):
    """The response is the true state. Its likelihood is log-concave, so its factor's precision is never negative."""

    @property
    def signed(self) -> bool:
        """Whether a factor's precision can be negative."""
        return False

    def expected(self, link: Link, sign: Array, mean: Array, variance: Array) -> Expected:
        value, slope, curvature = link.smoothed(sign * mean, variance)
        return Expected(value, sign * slope, curvature, (1 + sign) / 2, jnp.zeros_like(value))

    def usable(self, factors: Array) -> Array:
        """Acceleration can overshoot to a negative precision."""
        return factors.at[0].set(jnp.where(factors[0] < 0, 0, factors[0]))


class Imperfect(NamedTuple):
    """The response has the chance Aψ + B(1 - ψ), where ψ is the chance that the true state is yes."""

    if_present: Array  # log A
    if_absent: Array  # log B

    @property
    def signed(self) -> bool:
        return True

    def expected(self, link: Link, sign: Array, mean: Array, variance: Array) -> Expected:
        yes, no = (Exact().expected(link, side * jnp.ones_like(mean), mean, variance) for side in (1, -1))
        by_yes, by_no = self.if_present + yes.value, self.if_absent + no.value
        present, absent = sigmoid(by_yes - by_no), sigmoid(by_no - by_yes)
        rising = present * absent * (yes.slope - no.slope)
        return Expected(
            value=jnp.logaddexp(by_yes, by_no),
            slope=present * yes.slope + absent * no.slope,
            curvature=present * yes.curvature + absent * no.curvature - rising * (yes.slope - no.slope),
            present=present,
            rising=rising,
        )

    def usable(self, factors: Array) -> Array:
        # Clipping a negative precision would leave the evidence not stationary, and its gradient wrong.
        return factors

    def change(self, present: Array, tangent: "Imperfect") -> Array:
        """How the response's log-chance follows a change in this observation's own fields."""
        return present * tangent.if_present + (1 - present) * tangent.if_absent


Observation = Exact | Imperfect


class Coupling(NamedTuple):
    """How an entry's normal factor extends to a change s in log A.

    With f the latent value less its mean, the factor gains exp(present s - cross s f - own s² / 2).
    """

    present: Any
    cross: Any
    own: Any

    @classmethod
    def of(cls, expected: Expected, precision: Array, cavity_variance: Array) -> "Coupling":
        """It gives the cavity's expectation of the factor the true first and second derivatives."""
        growth = 1 + precision * cavity_variance
        own = expected.rising**2 * cavity_variance * growth - expected.present * (1 - expected.present)
        return cls(expected.present, -expected.rising * growth, own)
