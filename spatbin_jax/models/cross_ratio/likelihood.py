"""The conditional pairwise log-likelihood of the cross-ratio model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.inference.arrays import check_pairs, regression_arrays
from spatbin_jax.inference.fit_data import Regression
from spatbin_jax.inference.pair_sums import at_ends, chunk_pairs, pair_sum, pair_sums_by_site
from spatbin_jax.models.pairs.data import PairedData, agreement, site_arrays
from spatbin_jax.numerics.elementary import log
from spatbin_jax.numerics.plackett import log_cell, pack_margin, unpack_margin

DECAYS = ("inverse", "exponential")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CrossRatioData(PairedData):
    decay: str = field(metadata={"static": True})

    def with_regression(self, rows: Regression) -> Self:
        found = super().with_regression(rows)
        # Twins stay so only while their rows are equal. One sum with irrational weights stands for a whole row.
        digest = rows.X @ jnp.exp(1 / (2 + jnp.arange(rows.X.shape[1]))) + rows.offset
        twins = self.pairs.features["twins"] & jnp.equal(*at_ends(digest, self.pairs))
        return replace(found, pairs=replace(found.pairs, features=found.pairs.features | {"twins": twins}))


def cross_ratio_data(
    y: Any, X: Any, pairs: Pairs, *, decay: str = "inverse", weights: Any = None, offset: Any = None
) -> CrossRatioData:
    """The `data` of `cross_ratio`, from 0/1 responses, a (sites, terms) design and `find_pairs`.

    `weights` has one non-negative number a pair. Inverse decay needs positive distances.
    """
    if decay not in DECAYS:
        raise InputError(f"decay must be 'inverse' or 'exponential', not {decay!r}.")
    y, X, offset = regression_arrays(y, X, offset)
    (first, second, distance), weights, degree = check_pairs(pairs, weights, len(y))
    if decay == "inverse" and not np.all(distance > 0):
        raise InputError(
            Message(
                "Inverse decay is infinite for pairs at one location. Put a floor under the distances, with "
                "pairs._replace(distance=np.maximum(pairs.distance, floor)), or use decay='exponential'."
            )
        )
    rows = pd.util.hash_pandas_object(pd.DataFrame(X, copy=False).assign(offset=offset), index=False)
    pattern, sign = pd.factorize(rows)[0].astype(np.int32), agreement(y, first, second)
    features = {
        "distance": distance.astype(float, copy=False),
        "sign": sign,
        "twins": pattern[first] == pattern[second],
    }
    chunks = chunk_pairs(first, second, weights, features, X.dtype)
    return CrossRatioData(*site_arrays(y, X, offset, degree), chunks, decay)


def log_cross_ratio(params: Mapping[str, Any], distance: Any, decay: str, xp: Any = jnp) -> Any:
    if decay == "inverse":
        return params["alpha"] / distance
    return params["alpha"] * xp.exp(distance * (-1 / params["range"]))


def _observed_cell(decay: str, params: dict[str, Array], a: Array, b: Array, pair: dict[str, Array]) -> Array:
    log_ratio = log_cross_ratio(params, pair["distance"], decay)
    # Twins share their design row and offset, and so their probability.
    return log_cell(a, b, pair["sign"] * log_ratio, pair["twins"] & (params["alpha"] > 0))


def _association(decay: str, params: dict[str, Array], a: Array, b: Array, pair: dict[str, Array]) -> Array:
    return _observed_cell(decay, params, a, b, pair) - log(unpack_margin(a)[0] * unpack_margin(b)[0])


def _parts(params: Mapping[str, Any], data: CrossRatioData) -> tuple[tuple[Any, ...], Array]:
    """The arguments of the sum over pairs, and each site's weighted log-probability."""
    observed = data.signed_predictor(params["beta"])
    names = ("alpha",) if data.decay == "inverse" else ("alpha", "range")
    shared = {name: jnp.asarray(params[name], observed.dtype) for name in names}
    margin = pack_margin(observed)
    return (shared, margin, data.pairs), data.degree * log(unpack_margin(margin)[0])


@jax.jit
def cross_ratio(params: Mapping[str, Any], data: CrossRatioData) -> Array:
    """The sum over pairs of weight × (log P(yᵢ | yⱼ) + log P(yⱼ | yᵢ)).

    `params` has `beta` (terms,) and `alpha`, and with exponential decay `range`.
    """
    arguments, margins = _parts(params, data)
    return 2 * pair_sum(partial(_observed_cell, data.decay), *arguments) - margins.sum()


@jax.jit
def cross_ratio_by_site(params: Mapping[str, Any], data: CrossRatioData) -> Array:
    """`cross_ratio` by site, each with the terms log P(yᵢ | yⱼ) of its own response: for HAC and subsampling."""
    arguments, margins = _parts(params, data)
    return 2 * pair_sums_by_site(partial(_association, data.decay), *arguments) + margins
