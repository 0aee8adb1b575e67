"""Fields beside the lasting one: one for each time, and one that multiplies a covariate.

Each has a variance and a range of its own, and shares the lasting field's smoothness and anisotropy.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import PersistencePrior, Prior, SdPrior
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME, Varying
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.covariance.terms import LARGE_SD, TAIL, Term
from spatbin_jax.latent.layout.units import Inputs, Params, distinct
from spatbin_jax.options import POSITIVE, Domain

_RHO = Domain("above 0 and below 1 (independent times are the default)", lambda value: 0 < value < 1)

# Up to this many values, each time's field is drawn at every location. Beyond, only where it is needed.
_MOST_DRAWN = 50_000_000


def typical_gap(sites: Sites) -> float:
    """Between one time and the next; one if there is only one time."""
    gaps = np.diff(np.unique(sites.inputs[TIME]))
    return float(np.median(gaps)) if len(gaps) else 1.0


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
        return {**super().domains, **({"rho[time]": _RHO} if self.ar1 else {})}

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        if not self.ar1:
            return super().parameters(sites)
        # The start and the limits are those of the correlation across a typical gap, whatever the unit of time.
        power = 1 / typical_gap(sites)
        start, lower, upper = (max(one**power, 1e-300) for one in (0.4, 1e-3, 0.999))
        return *super().parameters(sites), Parameter("rho[time]", start, lower, upper, log=power > 1.5)

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        return super().priors(sites, fixed) | ({"rho[time]": PersistencePrior(typical_gap(sites))} if self.ar1 else {})

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        gap = jnp.abs(one[TIME][:, None] - other[TIME])
        lasting = jnp.exp(gap * jnp.log(params["rho[time]"])) if self.ar1 else 0
        return self.shape.matrix(self._own(params), one, other) * jnp.where(gap == 0, 1, lasting)

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return params[self.variance]

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        (times, when), (first, where) = np.unique(at[TIME], return_inverse=True), distinct({"position": at["position"]})
        if count * len(times) * len(first) > _MOST_DRAWN:
            return super().draw(params, at, count, rng, quick)
        fields = self.shape.draw(self._own(params), {"position": at["position"][first]}, count * len(times), rng, quick)
        fields = fields.reshape(count, len(times), len(first))
        for later, gap in enumerate(np.diff(times) if self.ar1 else (), 1):
            kept = params["rho[time]"] ** gap
            fields[:, later] = kept * fields[:, later - 1] + np.sqrt(1 - kept**2) * fields[:, later]
        return fields[:, when, where]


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
