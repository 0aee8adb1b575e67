"""How alike the effects of different times are."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import PersistencePrior, Prior
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME
from spatbin_jax.latent.layout.units import Inputs, Params
from spatbin_jax.options import Domain

_RHO = Domain("above 0 and below 1 (independent times are the default)", lambda value: 0 < value < 1)


def typical_gap(sites: Sites) -> float:
    """Between one time and the next; one if there is only one time."""
    gaps = np.diff(np.unique(sites.inputs[TIME]))
    return float(np.median(gaps)) if len(gaps) else 1.0


@dataclass(frozen=True)
class Persistence:
    """With `ar1`, two times have the correlation rho to the power of their gap; otherwise none."""

    ar1: bool
    rho: str = "rho[time]"

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {self.rho: _RHO} if self.ar1 else {}

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        if not self.ar1:
            return ()
        # The start and the limits are those of the correlation across a typical gap, whatever the unit of time.
        power = 1 / typical_gap(sites)
        start, lower, upper = (max(one**power, 1e-300) for one in (0.4, 1e-3, 0.999))
        return (Parameter(self.rho, start, lower, upper, log=power > 1.5),)

    def priors(self, sites: Sites) -> dict[str, Prior]:
        return {self.rho: PersistencePrior(typical_gap(sites))} if self.ar1 else {}

    def between(self, params: Params, one: Inputs, other: Inputs) -> Array:
        gap = jnp.abs(one[TIME][:, None] - other[TIME])
        return jnp.where(gap == 0, 1, jnp.exp(gap * jnp.log(params[self.rho])) if self.ar1 else 0)

    def carried(self, params: Params, times: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Gives independent draws their correlation, in place. Their second axis is over these sorted times."""
        for later, gap in enumerate(np.diff(times) if self.ar1 else (), 1):
            kept = params[self.rho] ** gap
            draws[:, later] = kept * draws[:, later - 1] + np.sqrt(1 - kept**2) * draws[:, later]
        return draws
