"""An intercept for each time, alike between near times: ar1(year)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from scipy import sparse

from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import Prior
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME
from spatbin_jax.latent.covariance.draws import square_root
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.covariance.persistence import Persistence
from spatbin_jax.latent.layout.units import Inputs, Params
from spatbin_jax.options import Domain


@dataclass(frozen=True)
class TimeIntercepts(Group):
    @property
    def persistence(self) -> Persistence:
        return Persistence(ar1=True, rho=f"rho[{self.grouping.name}]")

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.grouping.codes, TIME

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains, **self.persistence.domains}

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        return *super().parameters(sites), *self.persistence.parameters(sites)

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        return super().priors(sites, fixed) | self.persistence.priors(sites)

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        return params[self.variances[0]] * self.persistence.between(params, one, other)

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        times, when = np.unique(at[TIME], return_inverse=True)
        draws = self.persistence.carried(params, times, rng.standard_normal((count, len(times))))
        return np.sqrt(params[self.variances[0]]) * draws[:, when]

    @property
    def sets(self) -> int:
        return 1

    def _between(self, params: Params, one: Any, other: Any) -> Any:
        return params[self.variances[0]] * params[self.persistence.rho] ** np.abs(np.subtract.outer(one, other))

    def level_covariance(self, params: Params, xp: Any = np) -> Any:
        return self._between(params, self.grouping.times, self.grouping.times)

    def _given_fitted(self, params: Params, at: Inputs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the distinct times: their regression on the fitted ones, and the covariance left. And each row's time."""
        times, when = np.unique(at[TIME], return_inverse=True)
        cross = self._between(params, self.grouping.times, times)
        weights = np.linalg.solve(self.level_covariance(params), cross).T
        return weights, self._between(params, times, times) - weights @ cross, when

    def design(self, at: Inputs, params: Params | None = None) -> sparse.csr_array:
        """Given the `params`, a new time follows the fitted ones."""
        if params is None or at[self.grouping.codes].max() < self.grouping.levels:
            return super().design(at)
        weights, _, when = self._given_fitted(params, at)
        return sparse.csr_array(np.where(np.abs(weights) > 1e-12, weights, 0))[when]

    def leftover_variance(self, params: Params, at: Inputs) -> np.ndarray:
        _, left, when = self._given_fitted(params, at)
        return np.diag(left).clip(0)[when]

    def leftover_draws(self, params: Params, at: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
        _, left, when = self._given_fitted(params, at)
        return (rng.standard_normal((count, len(left))) @ square_root(left).T)[:, when]
