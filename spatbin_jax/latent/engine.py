"""A link, a covariance and an approximation, put together as a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.latent.data import Observed, Responses
from spatbin_jax.latent.links import Link
from spatbin_jax.latent.terms import Term
from spatbin_jax.latent.units import Params
from spatbin_jax.numerics.posterior import Posterior


class Conditioned(NamedTuple):
    posterior: Posterior
    precision: Array  # what one count of each entry adds
    settled: Array


class Approximation(ABC):
    """A way to replace the latent effect's distribution, given the responses, by a normal one."""

    @abstractmethod
    def cold(self, data: Responses) -> np.ndarray:
        """A start for its iteration that knows nothing."""

    @abstractmethod
    def evidence(
        self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array
    ) -> tuple[Array, Array]:
        """The log-likelihood, which is NaN if the iteration does not settle; and the next start."""

    @abstractmethod
    def condition(self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array) -> Conditioned:
        """The latent effect given the responses."""


@dataclass(frozen=True)
class Engine:
    link: Link
    covariance: Term
    approximation: Approximation

    def __call__(self, params: Params, data: Responses, warm: Array) -> tuple[Array, Array]:
        """The dense log-likelihood, and the next warm start."""
        value, warm = self.evidence(params, self.matrix(params, data), data.observed(params), warm)
        return value + data.constant, warm

    def matrix(self, params: Params, data: Responses) -> Array:
        return self.covariance.matrix(params, data.inputs, data.inputs)

    def evidence(self, params: Params, covariance: Array, observed: Observed, warm: Array) -> tuple[Array, Array]:
        return self.approximation.evidence(self.link, params, covariance, observed, warm)

    def conditioned(self, params: Params, data: Responses, warm: Array) -> tuple[Conditioned, Array]:
        """The effect given the responses, and its mean sensitivity S: raising β lowers the mean by K S."""
        covariance, observed = self.matrix(params, data), data.observed(params)
        found = self.approximation.condition(self.link, params, covariance, observed, warm)
        whitener, total = found.posterior.whitener, observed.by_unit(found.precision, data.units)[:, None]
        weighted = observed.by_unit(found.precision * data.X.T, data.units).T
        return found, whitener.T @ (whitener @ (weighted / jnp.maximum(total, jnp.finfo(total.dtype).eps ** 2)))
