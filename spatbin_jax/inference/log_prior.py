"""The log-prior of a whole vector of parameters, and an objective with it added."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.parameters import Space

_STEP = 1e-3


def log_prior(space: Space, theta: Any, xp: Any = np) -> Any:
    """Up to a constant; zero if the space has no priors."""
    total = 0.0
    for place, one in enumerate(space.spatial, space.coefficients):
        if one.prior is not None:
            value = xp.exp(theta[place]) if one.log else theta[place]
            total += one.prior.log_density(one.prior.unbounded(value, xp), xp)
    if (normal := space.coefficient_prior) is not None:
        gap = theta[: len(normal.mean)] - normal.mean
        total -= gap @ normal.precision @ gap / 2
    return total


def _differences(values: np.ndarray) -> tuple[float, float]:
    """The first and second derivatives, from three values a step apart."""
    below, here, above = values
    return (above - below) / (2 * _STEP), (above - 2 * here + below) / _STEP**2


def prior_derivatives(space: Space, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of `log_prior`, and minus its Hessian."""
    gradient = np.zeros(len(theta))
    information = np.zeros((len(theta), len(theta)))
    for place, one in enumerate(space.spatial, space.coefficients):
        if one.prior is not None:
            # The steps are taken on the prior's own scale, where they cannot cross a limit.
            around = one.prior.unbounded(one.natural(theta[place])) + _STEP * np.array([-1, 0, 1])
            slope, bend = _differences(one.prior.log_density(around))
            speed, acceleration = _differences(one.working(one.prior.natural(around)))
            gradient[place] = slope / speed
            information[place, place] = (gradient[place] * acceleration - bend) / speed**2
    if (normal := space.coefficient_prior) is not None:
        own = slice(len(normal.mean))
        gradient[own] = normal.precision @ (normal.mean - theta[own])
        information[own, own] = normal.precision
    return gradient, information


class _LogPosterior(Objective):
    def __init__(self, likelihood: Objective, space: Space) -> None:
        self.likelihood = likelihood
        self.space = space
        self.caution = likelihood.caution
        self.precision = likelihood.precision

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.likelihood(theta)
        # A likelihood may learn how precise it is only from its first evaluation.
        self.precision = self.likelihood.precision
        return value + float(log_prior(self.space, theta)), gradient + prior_derivatives(self.space, theta)[0]

    def traceable(self) -> tuple[Callable[..., Any], Any]:
        loglik, arguments = self.likelihood.traceable()

        def total(theta: Any, *arguments: Any) -> tuple[Any, None]:
            return loglik(theta, *arguments)[0] + log_prior(self.space, theta, jnp), None

        return total, arguments

    def rough_information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        slope, own = prior_derivatives(self.space, theta)
        found = self.likelihood.rough_information(theta, gradient - slope, free)
        return None if found is None else found + own

    def information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        slope, own = prior_derivatives(self.space, theta)
        return self.likelihood.information(theta, gradient - slope, free) + own


def plus_log_prior(likelihood: Objective, space: Space) -> Objective:
    return _LogPosterior(likelihood, space) if space.has_priors else likelihood
