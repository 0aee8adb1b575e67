"""Fields beside the lasting one: one for each time, and one that multiplies a covariate.

Each has a variance and a range of its own, and shares the lasting field's smoothness and anisotropy.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import Prior, SdPrior
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME, Varying
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.covariance.persistence import Persistence
from spatbin_jax.latent.covariance.terms import LARGE_SD, TAIL, Term
from spatbin_jax.latent.layout.units import Inputs, Params, distinct
from spatbin_jax.options import POSITIVE, Domain

# Up to this many values, each time's field is drawn at every location. Beyond, only where it is needed.
_MOST_DRAWN = 50_000_000


@dataclass(frozen=True)
class _Another(Term):
    shape: Field  # with a parameter "variance"

    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    def variance(self) -> str:
        return f"variance[{self.label}]"

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {self.variance: POSITIVE, f"range[{self.label}]": POSITIVE}

    def _size(self, sites: Sites) -> float:
        """The mean square of what the field multiplies."""
        return 1.0

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        size, (spacing, diameter) = self._size(sites), sites.scales
        return (
            Parameter(self.variance, 0.4 / size, 1e-4 / size, 1e3 / size, log=True),
            Parameter(
                f"range[{self.label}]", np.sqrt(spacing * diameter), sites.finest_scale / 50, 10 * diameter, True
            ),
        )

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        return {
            self.variance: SdPrior(LARGE_SD / self._size(sites) ** 0.5, TAIL),
            f"range[{self.label}]": self.shape.priors(sites, fixed)["range"],
        }

    def _own(self, params: Params) -> Params:
        shared = {name: params[name] for name in ("smoothness", "angle", "ratio") if name in params}
        return shared | {"variance": params[self.variance], "range": params[f"range[{self.label}]"]}

    def reach(self, params: Params) -> float:
        return self.shape.reach(self._own(params))


@dataclass(frozen=True)
class TimeField(_Another):
    """With `ar1`, the fields of two times have the correlation rho to the power of their gap; otherwise none."""

    ar1: bool

    @property
    def label(self) -> str:
        return "time"

    @property
    def inputs(self) -> tuple[str, ...]:
        return "position", TIME

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains, **Persistence(self.ar1).domains}

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        return *super().parameters(sites), *Persistence(self.ar1).parameters(sites)

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        return super().priors(sites, fixed) | Persistence(self.ar1).priors(sites)

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        return self.shape.matrix(self._own(params), one, other) * Persistence(self.ar1).between(params, one, other)

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return params[self.variance]

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        (times, when), (first, where) = np.unique(at[TIME], return_inverse=True), distinct({"position": at["position"]})
        if count * len(times) * len(first) > _MOST_DRAWN:
            return super().draw(params, at, count, rng, quick)
        fields = self.shape.draw(self._own(params), {"position": at["position"][first]}, count * len(times), rng, quick)
        return Persistence(self.ar1).carried(params, times, fields.reshape(count, len(times), -1))[:, when, where]


@dataclass(frozen=True)
class VaryingField(_Another):
    varying: Varying

    @property
    def label(self) -> str:
        return self.varying.name

    @property
    def inputs(self) -> tuple[str, ...]:
        return "position", self.varying.values

    def _size(self, sites: Sites) -> float:
        return max(float(np.mean(sites.inputs[self.varying.values] ** 2)), 1e-100)

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        key = self.varying.values
        return self.shape.matrix(self._own(params), one, other) * one[key][:, None] * other[key]

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return params[self.variance] * at[self.varying.values] ** 2

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        return self.shape.draw(self._own(params), at, count, rng, quick) * at[self.varying.values]
