"""The data that the pairwise likelihoods have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.inference.fit_data import LaidOut, Regression, SingleTrials
from spatbin_jax.inference.pair_sums import PairChunks, at_ends
from spatbin_jax.inference.sites import Sites
from spatbin_jax.runtime.devices import in_dtype


def agreement(y: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """1 for a pair whose responses agree, and -1 otherwise. Pairs keep this among their features, as "sign"."""
    yes = y.astype(bool)
    return 2 * (yes[first] == yes[second]).view(np.int8) - 1


def site_arrays(
    y: np.ndarray, X: np.ndarray, offset: np.ndarray, degree: np.ndarray
) -> tuple[Array, Array, Array, Array]:
    """The first fields of `PairedData`, on the device."""
    return jax.device_put((y.astype(np.int32), X, offset, degree.astype(X.dtype)))


@jax.jit
def _agreement(y: Array, pairs: PairChunks) -> Array:
    return jnp.where(jnp.equal(*at_ends(y, pairs)), jnp.int8(1), jnp.int8(-1))


@dataclass(frozen=True)
class PairedData:
    y: Array  # (sites,)
    X: Array  # (sites, terms)
    offset: Array  # (sites,)
    degree: Array  # (sites,), the total weight of the pairs that include the site
    pairs: PairChunks

    def signed_predictor(self, beta: Any) -> Array:
        """The linear predictor, negated where the response is no."""
        predictor = self.X @ beta + self.offset
        return jnp.where(self.y == 1, predictor, -predictor)

    def in_precision(self, precision: str) -> Self:
        """With "float32", each pair's term is computed in that. The sums keep the precision of the design."""
        if precision != "float32":
            return self
        return replace(
            self, pairs=replace(self.pairs, features=in_dtype(self.pairs.features, precision), float32_terms=True)
        )

    def with_response(self, y: Any) -> Self:
        """The same sites and pairs, with other responses."""
        features = self.pairs.features | {"sign": _agreement(y, self.pairs)}
        return replace(self, y=y.astype(self.y.dtype), pairs=replace(self.pairs, features=features))

    def with_regression(self, rows: Regression) -> Self:
        """With other responses, design and offsets, any of which may be traced."""
        return replace(self.with_response(rows.y), X=rows.X, offset=rows.offset)


@dataclass(frozen=True)
class _OfTrials:
    loglik: Callable[..., Array]

    def __call__(self, params: Mapping[str, Any], rows: Regression, layout: tuple[PairedData, SingleTrials]) -> Array:
        data, trials = layout
        return self.loglik(params, data.with_regression(trials.spread(rows)))


def pairwise_likelihood(loglik: Callable[..., Array], data: PairedData, sites: Sites) -> LaidOut:
    """`data` has a site for each trial of `sites`."""
    return LaidOut(_OfTrials(loglik), (data, SingleTrials.of(sites)))
