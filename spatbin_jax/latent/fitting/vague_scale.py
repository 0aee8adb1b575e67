"""The logit's coefficients, where the data cannot tell a short-range field from the logistic noise.

The likelihood then has a ridge, along which the variance and all the coefficients grow together and the probabilities
stay the same. Standard errors that follow the ridge in a straight line would make every effect look like nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.inference.uncertainty import Uncertainty

KEY = "vague_scale"  # in an estimate's details
NOTE = (
    "The data can hardly tell the field's variance from the logistic noise, and the coefficients grow with it. Their "
    "intervals allow for that. Their standard errors and p-values, and predictions, take the variance as known. "
    "Marginal effects, or SpatialProbit, give effects on a scale that the data do determine."
)

# Averaged over a normal effect of variance v, a logit shrinks by about √(1 + 0.346 v).
_SHRINKAGE = 0.346

# With this standard error in the logarithm of the coefficients' common scale, a straight interval nears zero.
_VAGUE = 0.35


def logit_scale(variance: np.ndarray) -> np.ndarray:
    """The factor by which logits given a field of this variance exceed those averaged over it."""
    return np.sqrt(1 + _SHRINKAGE * variance)


def _ends(found: Uncertainty, space: Space, place: int, level: float) -> np.ndarray:
    margin = critical_value(level, found.df) * np.sqrt(found.covariance[place, place])
    return np.clip(found.centre[place] + np.array([-margin, margin]), *(limit[place] for limit in space.bounds))


def scale_interval(estimate: Estimate, level: float) -> np.ndarray:
    """The factors by which the ends of the variance's interval would multiply the coefficients."""
    if not estimate.details.get(KEY):
        return np.ones(2)
    ends = _ends(estimate.uncertainty, estimate.space, estimate.space.index("variance"), level)
    lower, upper = logit_scale(np.exp(ends)) / logit_scale(estimate.params["variance"])
    return np.array([min(lower, 1), max(upper, 1)])


def for_delta_method(estimate: Estimate) -> np.ndarray:
    """The covariance, without the variance's own entry if the rest is given the variance."""
    covariance = estimate.uncertainty.covariance.copy()
    if estimate.details.get(KEY):
        covariance[2 * (estimate.space.index("variance"),)] = 0
    return covariance


def given_the_variance(
    found: Uncertainty, theta: np.ndarray, space: Space, uncertainty_in: Callable[[Space], Uncertainty]
) -> Uncertainty | None:
    """None if the scale is clear enough. Otherwise the covariance is given the variance, but for its own entry.

    The spatial parameters keep the intervals that they had.
    """
    n_coefficients, place, variance = space.coefficients, space.index("variance"), space.parameter("variance")
    if not n_coefficients or variance.fixed or not np.all(np.isfinite(found.covariance)):
        return None
    value, error = np.exp(theta[place]), np.sqrt(found.covariance[place, place])
    if error * (1 - logit_scale(value) ** -2) / 2 < _VAGUE:
        return None
    held = uncertainty_in(space.having(replace(variance, start=value, lower=value, upper=value)))
    given = held.covariance[:n_coefficients, :n_coefficients]
    if not np.all(np.isfinite(given)):
        return None
    # A long range leaves the variance vague too, but then the coefficients do not move with it.
    weights = np.linalg.lstsq(given, theta[:n_coefficients])[0]
    if (
        weights @ (found.covariance[:n_coefficients, :n_coefficients] - given) @ weights
        <= (_VAGUE * weights @ theta[:n_coefficients]) ** 2
    ):
        return None
    covariance = held.covariance.copy()
    covariance[place, place] = error**2
    others = [
        (index, one) for index, one in enumerate(space.spatial, n_coefficients) if index != place and not one.fixed
    ]
    return replace(
        found,
        covariance=covariance,
        undetermined=np.r_[held.undetermined[:n_coefficients], found.undetermined[n_coefficients:]],
        sensitivity=held.sensitivity,
        recentring=held.recentring,
        intervals={one.name: tuple(one.natural(_ends(found, space, index, 0.95)).tolist()) for index, one in others},
    )
