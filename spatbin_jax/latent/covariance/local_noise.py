"""The scale on which the coefficients' default prior is flat: that of the noise between neighbouring trials.

Yeses and noes show a coefficient only in proportion to that noise, of which the finest part of a field is a part. If
the prior were flat on one fixed scale, each coefficient would favour a rougher field, which leaves it more room. A
model with twenty covariates would then find a strong field where there is none.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from spatbin_jax.geometry.distances import evenly
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.units import Inputs, Params, take
from spatbin_jax.latent.observations.links import Link

_SAMPLED, _NEIGHBOURS = 64, 8


def neighbourhoods(data: Responses) -> Inputs:
    """The inputs of some trials that are spread over the data, each followed by those of its nearest other trials."""
    trials = np.bincount(data.which, data.times)
    unit = np.repeat(np.arange(data.units), np.minimum(trials, 1 + _NEIGHBOURS).astype(int))
    own = np.resize(unit[evenly(len(unit), _SAMPLED)], _SAMPLED)
    position = data.inputs["position"]
    ranks = np.minimum(1 + np.arange(1 + _NEIGHBOURS), len(unit))
    nearest = KDTree(position[unit]).query(position[own], k=ranks)[1]
    return take(data.inputs, np.column_stack([own, unit[nearest[:, 1:]]]))


@dataclass(frozen=True)
class LocalNoise:
    link: Link
    fields: Term

    def log_scale(self, params: Params, near: Inputs) -> Any:
        """In JAX, the logarithm of its standard deviation. `near` is from `neighbourhoods`."""
        covariances = jax.vmap(lambda at: self.fields.matrix(params, take(at, slice(1)), at)[0])(near)
        unshared = jnp.mean(covariances[:, :1] - covariances[:, 1:])
        return jnp.log(self.link.own_variance + self.link.noise(params) + jnp.maximum(unshared, 0)) / 2
