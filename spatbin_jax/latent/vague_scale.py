"""The logit's coefficients, where the data cannot tell a short-range field from the logistic noise.

The likelihood then has a ridge, along which the variance and all the coefficients grow together and the probabilities
stay the same. Standard errors that follow the ridge in a straight line would make every effect look like nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.uncertainty import Uncertainty

NOTE = (
    "The data can hardly tell the field's variance from the logistic noise, and the coefficients grow with it. Their "
    "intervals allow for that. Their standard errors and p-values, and predictions, take the variance as known. "
    "Marginal effects, or SpatialProbit, give effects on a scale that the data do determine."
)

# Averaged over a normal effect of variance v, a logit shrinks by about √(1 + 0.346 v).
_SHRINKAGE = 0.346

# With this standard error in the logarithm of the coefficients' common scale, a straight interval nears zero.
_VAGUE = 0.35


def _scale(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + _SHRINKAGE * variance)


def given_the_variance(
    found: Uncertainty, theta: np.ndarray, space: Space, uncertainty_in: Callable[[Space], Uncertainty]
) -> tuple[Uncertainty, tuple[float, float]] | None:
    """None if the scale is clear enough. Otherwise the uncertainty with the coefficients' part given the variance, and
    the factors by which the ends of the variance's interval would multiply them.
    """
    terms, place, variance = space.coefficients, space.index("variance"), space.parameter("variance")
    if not terms or variance.fixed or not np.all(np.isfinite(found.covariance)):
        return None
    value, error = np.exp(theta[place]), np.sqrt(found.covariance[place, place])
    if error * (1 - _scale(value) ** -2) / 2 < _VAGUE:
        return None
    held = uncertainty_in(space.having(replace(variance, start=value, lower=value, upper=value)))
    given = held.covariance[:terms, :terms]
    if not np.all(np.isfinite(given)):
        return None
    # A long range leaves the variance vague too, but then the coefficients do not move with it.
    weights = np.linalg.lstsq(given, theta[:terms])[0]
    if weights @ (found.covariance[:terms, :terms] - given) @ weights <= (_VAGUE * weights @ theta[:terms]) ** 2:
        return None
    ends = np.clip(found.centre[place] + np.array([-1.96, 1.96]) * error, *(limit[place] for limit in space.bounds))
    lower, upper = _scale(np.exp(ends)) / _scale(value)
    uncertainty = replace(
        found,
        covariance=linalg.block_diag(given, found.covariance[terms:, terms:]),
        undetermined=np.r_[held.undetermined[:terms], found.undetermined[terms:]],
        sensitivity=held.sensitivity,
        recentring=held.recentring,
    )
    return uncertainty, (min(float(lower), 1.0), max(float(upper), 1.0))
