"""The links, which turn a latent predictor into the chance of a yes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array, lax
from scipy import special

from spatbin_jax.latent.covariance.terms import share_of_total
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.numerics.elementary import added
from spatbin_jax.numerics.logistic import log_logistic_normal, log_sigmoid
from spatbin_jax.numerics.normal import hazard, log_cdf


class Link(ABC):
    name: ClassVar[str]
    per_logit: ClassVar[float]  # an effect on its scale that is about as large as one on the logit's
    own_variance: ClassVar[float]  # of the normal noise that would act like the link's curve, beside `noise`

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
    def score(self, predictor: np.ndarray) -> np.ndarray:
        """In NumPy, the slope of log P(yes) in an ordinary regression."""

    @abstractmethod
    def log_chance(self, params: Params, predictor: Array) -> Array:
        """In JAX, given the latent predictor."""

    @abstractmethod
    def probability(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        """In NumPy, for a latent predictor that is normal with this mean and variance."""

    @abstractmethod
    def linked(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        """That probability on the link's scale, with its digits kept in both tails."""

    @abstractmethod
    def to_link(self, chance: Any) -> Any: ...

    @abstractmethod
    def from_link(self, linked: Any) -> Any: ...

    def steepening(self, variance: float) -> float:
        """Roughly, the coefficients over those of a model that ignores a latent effect of this variance."""
        return 1.0

    def has_own_probability(self, params: Params) -> bool:
        """Whether a site has a probability given its latent value, and is not simply a yes or a no."""
        return True


@jax.tree_util.register_static
@dataclass(frozen=True)
class Probit(Link):
    """A trial is yes where the latent predictor and noise of variance `nugget` sum to more than zero."""

    averaged: tuple[str, ...] = ()
    fixed_nugget: float = 0.0  # where the nugget is no parameter: zero if all is field, and one if there is no field

    name: ClassVar[str] = "probit"
    per_logit: ClassVar[float] = 0.6
    own_variance: ClassVar[float] = 0.0

    def noise(self, params: Params) -> Any:
        return params.get("nugget", self.fixed_nugget) * share_of_total(params, self.averaged)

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

    def score(self, predictor: np.ndarray) -> np.ndarray:
        return np.sqrt(2 / np.pi) / special.erfcx(-predictor / np.sqrt(2))

    def log_chance(self, params: Params, predictor: Array) -> Array:
        return log_cdf(predictor * self.noise(params) ** -0.5)

    def probability(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        return special.ndtr(self.linked(params, mean, variance))

    def linked(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        return mean / np.sqrt(np.maximum(self.noise(params) + variance, 1e-300))

    def to_link(self, chance: Any) -> Any:
        return special.ndtri(chance)

    def from_link(self, linked: Any) -> Any:
        return special.ndtr(linked)

    def has_own_probability(self, params: Params) -> bool:
        return bool(self.noise(params) > 0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Logit(Link):
    name: ClassVar[str] = "logit"
    per_logit: ClassVar[float] = 1.0
    own_variance: ClassVar[float] = 2.89

    def undecided(self, params: Params) -> float:
        return float(1 / (1 + params.get("variance", 0.0) * 3 / np.pi**2))

    def steepening(self, variance: float) -> float:
        return float(np.sqrt(1 + variance / self.own_variance))

    def smoothed(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        return log_logistic_normal(mean, variance)

    def by_noise(self, mean: Array, variance: Array, slope: Array, curvature: Array) -> Array:
        return (slope**2 - curvature) / 2

    def score(self, predictor: np.ndarray) -> np.ndarray:
        return special.expit(-predictor)

    def log_chance(self, params: Params, predictor: Array) -> Array:
        return log_sigmoid(predictor)

    def probability(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        """The logistic-normal integral by the trapezoidal rule, to about 1e-9."""
        spread = np.sqrt(variance)
        if not np.any(spread):
            return special.expit(mean)
        if np.any(wide := spread > 30):
            # The nodes below grow in number with the spread. Integrating over the logistic noise instead, they do not.
            noise = np.arange(-40, 40.5, 0.5)
            shares = special.softmax(special.log_expit(noise) + special.log_expit(-noise))
            scale = np.where(wide, spread, 1)
            chance = added(share * special.ndtr((mean + one) / scale) for one, share in zip(noise, shares, strict=True))
            return np.where(wide, chance, self.probability(params, mean, np.where(wide, 0, variance)))
        step = min(0.7, 0.8 / float(np.max(spread)))
        nodes = step * np.arange(-int(7.5 / step), int(7.5 / step) + 1)
        weights = special.softmax(-(nodes**2) / 2)
        return added(weight * special.expit(mean + spread * node) for node, weight in zip(nodes, weights, strict=True))

    def linked(self, params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
        if not np.any(variance):
            return mean
        rarer = np.maximum(self.probability(params, -np.abs(mean), variance), 1e-300)
        return -np.sign(mean) * special.logit(rarer)

    def to_link(self, chance: Any) -> Any:
        return special.logit(chance)

    def from_link(self, linked: Any) -> Any:
        return special.expit(linked)


PROBIT, LOGIT = Probit(), Logit()
