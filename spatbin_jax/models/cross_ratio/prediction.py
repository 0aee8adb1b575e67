"""Prediction given the nearest responses, under the copula that matches the pair tables."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special
from scipy.spatial import KDTree

from spatbin_jax.errors import ConvergenceWarning, Message, warn
from spatbin_jax.inference.estimate import Prediction
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.approximations.ep import EP
from spatbin_jax.latent.layout.data import Observed
from spatbin_jax.latent.observations.links import PROBIT
from spatbin_jax.models.cross_ratio.copula import latent_correlation, made_definite, margins
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import over_blocks

_NEIGHBOURS, _BATCH = 32, 256


def _last_given_others(correlation: Array, sign: Array, threshold: Array) -> tuple[Array, Array, Array]:
    others, towards = correlation[:-1, :-1], correlation[-1, :-1]
    observed = Observed(jnp.arange(len(sign)), sign, jnp.ones_like(sign), threshold)
    found, _, settled = EP.condition(PROBIT, {}, others, observed, jnp.zeros((2, len(sign))))
    return towards @ found.weights, 1 - jnp.sum((found.whitener @ towards) ** 2), settled


_each_last_given_others = quick_jit(lambda *stacks: over_blocks(lambda one: _last_given_others(*one), stacks))


def _latent_moments(
    chance: np.ndarray, coords: np.ndarray, sites: Sites, beta: np.ndarray, log_ratio: Callable[..., np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the copula's normal at each of `coords`, given the nearest responses."""
    # Rows at one location are sorted by response, so ties among them must not go by order.
    sites = sites[np.random.default_rng(0).permutation(len(sites))]
    tree, known, count = KDTree(sites.coords), margins(sites.predictor(beta)), min(_NEIGHBOURS, len(sites))
    unknown = margins(special.logit(chance))
    one, other = np.tril_indices(count + 1, -1)
    found = np.empty((3, len(coords)))
    for start in range(0, len(coords), _BATCH):
        progress.report(f"Predicting: {start:,} of {len(coords):,}")
        batch = np.minimum(np.arange(start, start + _BATCH), len(coords) - 1)
        near = tree.query(coords[batch], k=count)[1]
        places = np.concatenate([sites.coords[near], coords[batch, None]], axis=1)
        margin = np.column_stack([known[near], unknown[batch]])
        distance = np.linalg.norm(places[:, one] - places[:, other], axis=2)
        correlation = np.tile(np.eye(count + 1), (_BATCH, 1, 1))
        correlation[:, one, other] = latent_correlation(margin[:, one], margin[:, other], log_ratio(distance))
        # If the repaired correlations were nearly singular, the neighbours would seem to determine the response.
        correlation = made_definite(correlation, 0.05)
        found[:, batch] = _each_last_given_others(correlation, 2 * sites.y[near] - 1, special.ndtri(known[near]))
    mean, variance, settled = found
    if unsettled := int(np.sum(settled == 0)):
        warn(
            Message("Conditioning did not settle at {} sites. Use marginal=True for them.", unsettled),
            ConvergenceWarning,
        )
    return mean, variance


def given_neighbours(
    marginal: Prediction, coords: np.ndarray, sites: Sites, beta: np.ndarray, log_ratio: Callable[..., np.ndarray]
) -> Prediction:
    """Condition a marginal prediction, and its interval, on the responses nearest to each of `coords`."""
    mean, variance = _latent_moments(marginal.probability, coords, sites, beta, log_ratio)
    return Prediction(*(special.ndtr((special.ndtri(value) + mean) / np.sqrt(variance)) for value in marginal))


def shared_spread(
    chance: np.ndarray, coords: np.ndarray, sites: Sites, beta: np.ndarray, log_ratio: Callable[..., np.ndarray]
) -> np.ndarray:
    """√(shared / own), splitting the normal's conditional variance into what a site's trials share and the rest."""
    variance, margin = _latent_moments(chance, coords, sites, beta, log_ratio)[1], margins(special.logit(chance))
    alone = np.maximum(1 - latent_correlation(margin, margin, log_ratio(np.zeros(len(coords)))), 1e-6)
    return np.sqrt(np.maximum(variance / alone - 1, 0))
