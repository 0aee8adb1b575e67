"""The scale on which the coefficients' default prior is flat: that of the noise between neighbouring trials.

Yeses and noes show a coefficient only in proportion to that noise, of which the finest part of a field is a part. If
the prior were flat on one fixed scale, each coefficient would favour a rougher field, which leaves it more room. A
model with twenty covariates would then find a strong field where there is none.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from spatbin_jax.geometry.distances import evenly
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.units import Inputs, Params, take
from spatbin_jax.latent.observations.links import Link
from spatbin_jax.runtime.devices import dense_bucket

_MOST_UNITS, _NEIGHBOURS = 1200, 8


class Neighbourhoods(NamedTuple):
    inputs: Inputs  # (units, 1 + neighbours, ...): those of one of a unit's trials, and then of the trials nearest it
    weights: np.ndarray  # each unit's share of the trials


def neighbourhoods(data: Responses) -> Neighbourhoods:
    trials = np.bincount(data.which, data.times)
    unit = np.repeat(np.arange(data.units), np.clip(np.rint(trials), 1, 1 + _NEIGHBOURS).astype(int))
    chosen = evenly(data.units, _MOST_UNITS)
    # Padded, so that data of nearly one size share compiled code.
    own = np.resize(chosen, dense_bucket(len(chosen)))
    weights = np.where(np.arange(len(own)) < len(chosen), trials[own], 0)
    position = data.inputs["position"]
    ranks = np.minimum(2 + np.arange(_NEIGHBOURS), len(unit))
    nearest = KDTree(position[unit]).query(position[own], k=ranks)[1]
    return Neighbourhoods(take(data.inputs, np.column_stack([own, unit[nearest]])), weights / weights.sum())


@dataclass(frozen=True)
class LocalNoise:
    link: Link
    fields: Term

    def log_scale(self, params: Params, near: Neighbourhoods) -> Any:
        """In JAX, the logarithm of its standard deviation."""
        covariances = jax.vmap(lambda at: self.fields.matrix(params, take(at, slice(1)), at)[0])(near.inputs)
        unshared = near.weights @ jnp.mean(covariances[:, :1] - covariances[:, 1:], axis=1)
        return jnp.log(self.link.own_variance + self.link.noise(params) + jnp.maximum(unshared, 0)) / 2
