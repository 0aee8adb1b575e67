"""A link, a covariance and an approximation, put together as a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.data import Observed, Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.links import Link


class Conditioned(NamedTuple):
    posterior: Any  # `Factorised`, or `Moments` if the observation is signed
    factors: Array
    settled: Array


class Approximation(ABC):
    """A way to replace each trial's likelihood by a normal factor exp(νf - τf²/2) in its latent value f.

    `factors` is the (2, entries) array of τ and ν. The trials of one entry share theirs.
    """

    links: ClassVar[tuple[str, ...]] = ("logit", "probit")

    @abstractmethod
    def cold(self, data: Responses) -> np.ndarray:
        """A start for its iteration that knows nothing."""

    @abstractmethod
    def evidence(
        self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array, tolerance: Any
    ) -> tuple[Array, Array]:
        """The log-likelihood, which is NaN if the iteration does not settle; and the next start.

        A `tolerance` lets the iteration stop short of full precision.
        """

    @abstractmethod
    def condition(self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array) -> Conditioned:
        """The latent effect given the responses."""

    @abstractmethod
    def factors(self, observed: Observed, warm: Array) -> Array:
        """Those that a start from `evidence` stands for."""

    @abstractmethod
    def matched(
        self, link: Link, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array
    ) -> Array:
        """The next factors, if these give each entry's latent value this mean and variance."""

    @abstractmethod
    def log_ratios(
        self, link: Link, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array
    ) -> Array:
        """What one trial of each entry adds to the log-likelihood beyond its normal factor, once those have settled."""

    def drift(self, observed: Observed, mean: Array, variance: Array) -> Array | None:
        """What one trial adds to the score in its latent value through its factor's own movement, if anything."""
        return None


@dataclass(frozen=True)
class Engine:
    link: Link
    covariance: Term
    approximation: Approximation

    def __post_init__(self) -> None:
        if self.link.name not in self.approximation.links:
            raise InputError(f"{type(self.approximation).__name__} has no form for the {self.link.name} link.")

    def __call__(self, params: Params, data: Responses, warm: Array) -> tuple[Array, Array]:
        """The dense log-likelihood, and the next warm start."""
        value, warm = self.evidence(params, self.matrix(params, data), data, warm)
        return value + data.constant, warm

    def matrix(self, params: Params, data: Responses) -> Array:
        return self.covariance.matrix(params, data.inputs, data.inputs)

    def observed(self, params: Params, data: Responses) -> Observed:
        found = data.observed(params)
        if "extent" in data.inputs:
            return found._replace(hidden=found.at(self.covariance.hidden(params, data.inputs)))
        return found

    def evidence(
        self, params: Params, covariance: Array, data: Responses, warm: Array, tolerance: Any = None
    ) -> tuple[Array, Array]:
        return self.approximation.evidence(self.link, params, covariance, self.observed(params, data), warm, tolerance)

    def conditioned(self, params: Params, data: Responses, warm: Array) -> Conditioned:
        return self.approximation.condition(self.link, params, self.matrix(params, data), data.observed(params), warm)
