"""The probit's pairwise log-likelihood: the sum of log P(yᵢ, yⱼ) over near pairs."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.inference.arrays import check_pairs, checked_sites
from spatbin_jax.inference.pair_sums import PairChunks, chunk_pairs, pair_sum, pair_sums_by_site
from spatbin_jax.latent.covariance.field import SMOOTHNESS, kernel, scaled_distance
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.links import PROBIT
from spatbin_jax.models.pairs.data import PairedData, agreement, site_arrays
from spatbin_jax.numerics.bivariate import log_cdf2
from spatbin_jax.numerics.normal import log_cdf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProbitPairs(PairedData):
    smoothness: float | None = field(metadata={"static": True})


def probit_pairwise_data(
    y: Any, X: Any, coords: Any, pairs: Pairs, *, weights: Any = None, offset: Any = None, smoothness: float = 0.5
) -> ProbitPairs:
    """The `data` of `probit_pairwise`, from 0/1 responses, a design, positions and `find_pairs`."""
    SMOOTHNESS.check("smoothness", smoothness)
    sites = checked_sites(y, X, coords, None, offset)
    (first, second, _), weights, degree = check_pairs(pairs, weights, len(sites))
    gaps = [axis[first] - axis[second] for axis in sites.geometry.local_axes(sites.coords, sites.coords).T]
    features = {"gaps": gaps, "sign": agreement(sites.y, first, second)}
    chunks = chunk_pairs(first, second, weights, features, sites.X.dtype)
    return ProbitPairs(*site_arrays(sites.y, sites.X, sites.offset, degree), chunks, float(smoothness))


def _joint(shared: Any, h: Array, k: Array, pair: dict[str, Any]) -> Array:
    spatial, matern = shared
    return log_cdf2(h, k, pair["sign"] * (1 - PROBIT.noise(spatial)) * matern(scaled_distance(spatial, pair["gaps"])))


def _association(shared: Any, h: Array, k: Array, pair: dict[str, Any]) -> Array:
    return _joint(shared, h, k, pair) - log_cdf(h) - log_cdf(k)


def _arguments(params: Params, data: ProbitPairs) -> tuple[Any, Array, PairChunks]:
    dtype = data.X.dtype
    spatial = {name: jnp.asarray(value, dtype) for name, value in params.items() if name not in ("beta", "smoothness")}
    return (spatial, kernel(params, data.smoothness, dtype)), data.signed_predictor(params["beta"]), data.pairs


@jax.jit
def probit_pairwise(params: Params, data: ProbitPairs) -> Array:
    """The spatial probit's pairwise log-likelihood. `params` are as for `probit_ep`."""
    return pair_sum(_joint, *_arguments(params, data))


@jax.jit
def probit_pairwise_by_site(params: Params, data: ProbitPairs) -> Array:
    """`probit_pairwise` by site, each with its own margin: for HAC and subsampling."""
    arguments = _arguments(params, data)
    return pair_sums_by_site(_association, *arguments) + data.degree * log_cdf(arguments[1])
