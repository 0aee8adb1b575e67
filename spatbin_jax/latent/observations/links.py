"""The links, which turn a latent predictor into the chance of a yes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array, lax
from scipy import special

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.latent.covariance.terms import share_of_total
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.numerics.elementary import added
from spatbin_jax.numerics.logistic import log_logistic_normal, log_sigmoid
from spatbin_jax.numerics.normal import hazard, log_cdf


class Link(ABC):
    name: ClassVar[str]

    # The variances of the other terms that the coefficients are averaged over, which share the latent total of one.
    averaged: tuple[str, ...] = ()

    def noise(self, params: Params) -> Any:
        """The variance of the normal noise that each trial adds to the latent predictor."""
        return 0.0

    @abstractmethod
    def undecided(self, params: Params) -> float:
        """The share of the latent variance that is each trial's own noise."""

    @abstractmethod
    def smoothed(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """For a normal predictor, noise included: log P(yes), its slope in the mean, and minus its curvature."""

    @abstractmethod
    def by_noise(self, mean: Array, variance: Array, slope: Array, curvature: Array) -> Array:
        """The slope of that logarithm in the variance, given its slope and curvature in the mean."""

    @abstractmethod
    def log_chance(self, params: Params, predictor: Array) -> Array:
        """In JAX, given the latent predictor."""

    @abstractmethod
    def probability(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        """In NumPy, for a latent predictor that is normal with this mean and variance."""

    @abstractmethod
    def predictor_for(self, params: Params, chance: float, variance: Any) -> Any:
        """The mean at which `probability` is this chance."""

    def interval_variance(self, estimate: Estimate) -> float | None:
        """A variance that softens the link for a site's interval; None if a site has no probability of its own."""
        return 0.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Probit(Link):
    """A trial is yes where the latent predictor and noise of variance `nugget` sum to more than zero."""

    averaged: tuple[str, ...] = ()

    name: ClassVar[str] = "probit"

    def noise(self, params: Params) -> Any:
        return params.get("nugget", 0.0) * share_of_total(params, self.averaged)

    def undecided(self, params: Params) -> float:
        return float(self.noise(params))

    def smoothed(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        scale = lax.rsqrt(variance)
        z = mean * scale
        slope = hazard(z)
        return log_cdf(z), scale * slope, scale**2 * slope * (z + slope)

    def by_noise(self, mean: Array, variance: Array, slope: Array, curvature: Array) -> Array:
        # The chance depends on the mean over the standard deviation alone. In this form many trials lose no digits.
        return -slope * mean / (2 * variance)

    def log_chance(self, params: Params, predictor: Array) -> Array:
        return log_cdf(predictor * self.noise(params) ** -0.5)

    def probability(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        return special.ndtr(mean / np.sqrt(np.maximum(self.noise(params) + variance, 1e-300)))

    def predictor_for(self, params: Params, chance: float, variance: Any) -> Any:
        return special.ndtri(chance) * np.sqrt(self.noise(params) + variance)

    def interval_variance(self, estimate: Estimate) -> float | None:
        if not (nugget := self.noise(estimate.params)) > 0:
            return None
        # An estimate of nearly zero would make the link a step, and every interval [0, 1]. So for intervals the
        # nugget is raised to its own standard error.
        index = estimate.space.index("nugget")
        return max(min(np.sqrt(estimate.uncertainty.covariance[index, index]), 0.5) - nugget, 0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Logit(Link):
    name: ClassVar[str] = "logit"

    def undecided(self, params: Params) -> float:
        return float(1 / (1 + params["variance"] * 3 / np.pi**2))

    def smoothed(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        return log_logistic_normal(mean, variance)

    def by_noise(self, mean: Array, variance: Array, slope: Array, curvature: Array) -> Array:
        return (slope**2 - curvature) / 2

    def log_chance(self, params: Params, predictor: Array) -> Array:
        return log_sigmoid(predictor)

    def probability(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        """The logistic-normal integral by the trapezoidal rule, to about 1e-9."""
        spread = np.sqrt(variance)
        if not np.any(spread):
            return special.expit(mean)
        step = min(0.7, 0.8 / float(np.max(spread)))
        nodes = step * np.arange(-int(7.5 / step), int(7.5 / step) + 1)
        weights = special.softmax(-(nodes**2) / 2)
        return added(weight * special.expit(mean + spread * node) for node, weight in zip(nodes, weights, strict=True))

    def predictor_for(self, params: Params, chance: float, variance: Any) -> Any:
        """By bisection. The answer lies between the plain logit and that logit times one plus the variance."""
        distinct, which = np.unique(variance, return_inverse=True)
        low, high = np.sort([special.logit(chance) + 0 * distinct, special.logit(chance) * (1 + distinct)], axis=0)
        while np.max(high - low) > 1e-9:
            above = self.probability(params, middle := (low + high) / 2, distinct) > chance
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low[which]


PROBIT, LOGIT = Probit(), Logit()
