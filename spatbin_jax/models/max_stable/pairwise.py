"""The max-stable model's 2×2 tables, and its pairwise log-likelihood."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.knots import Nearest
from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.inference.arrays import check_pairs
from spatbin_jax.inference.pair_sums import chunk_pairs, pair_sum, pair_sums_by_site
from spatbin_jax.models.max_stable.data import NOTHING, KnotData, Params, log_kernel, log_rates, log_yes
from spatbin_jax.models.pairs.data import PairedData, agreement, site_arrays

MAX_SLOTS = 60_000_000  # pairs × kept knots; each holds three numbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MaxStablePairs(PairedData):
    excess: Array  # (sites, kept): squared distance to each knot, less that to the nearest


def knot_features(near: Nearest, first: np.ndarray, second: np.ndarray) -> dict[str, np.ndarray]:
    """For each pair, the excess squared distances of the two sites to the first's knots, and of the second to the
    knots that it keeps alone. A knot that the second site does not count there has -1."""
    if len(first) * near.index.shape[1] > MAX_SLOTS:
        most = MAX_SLOTS // near.index.shape[1]
        raise InputError(
            f"The max-stable model takes {most:,} pairs, not {len(first):,}. Lower max_distance or neighbors."
        )
    excess = near.excess
    shared, alone, own, other = np.full_like(excess[first], -1), excess[second], near.index[first], near.index[second]
    for slot in range(own.shape[1]):
        pair, place = np.nonzero(other == own[:, [slot]])
        shared[pair, slot], alone[pair, place] = alone[pair, place], -1
    return {"own": excess[first], "shared": shared, "alone": alone}


def max_stable_pairwise_data(data: KnotData, pairs: Pairs, *, weights: Any = None) -> MaxStablePairs:
    """The `data` of `max_stable_pairwise`, from `max_stable_data` and `find_pairs`."""
    (first, second, _), weights, degree = check_pairs(pairs, weights, len(data.y))
    features = knot_features(data.near, first, second) | {"sign": agreement(data.y, first, second)}
    chunks = chunk_pairs(first, second, weights, features, data.X.dtype)
    excess = jnp.asarray(data.near.excess)
    return MaxStablePairs(*site_arrays(data.y, data.X, data.offset, degree), chunks, excess)


class Exponents(NamedTuple):
    """With V the joint exponent, P(no, no) = exp(-V), and r = 1/z. Each is a sum of positive terms."""

    first_only: Array  # V - r of the second site
    second_only: Array
    overlap: Array  # the two r, less V


def log_peaks(params: Params, rates: Array, excess: Array) -> Array:
    """Each site's log(weight / z) at its nearest knot."""
    return rates - jnp.log(jnp.exp(log_kernel(params, excess)).sum(axis=1))


def exponents(params: Params, first_peak: Array, second_peak: Array, pair: dict[str, Array]) -> Exponents:
    alpha, one = params["alpha"], first_peak[:, None] + log_kernel(params, pair["own"])
    other, alone = (
        jnp.where(pair[name] < 0, NOTHING, second_peak[:, None] + log_kernel(params, pair[name]))
        for name in ("shared", "alone")
    )
    leads = one >= other
    larger, gap = jnp.exp(jnp.where(leads, one, other)), jnp.where(leads, other - one, one - other)
    # A knot adds (x^(1/α) + y^(1/α))^α to V: the larger of x and y, and this much more.
    extra = larger * jnp.expm1(alpha * jnp.log1p(jnp.exp(gap / alpha)))
    lead = -larger * jnp.expm1(gap)
    return Exponents(
        jnp.sum(extra + jnp.where(leads, lead, 0), axis=1),
        jnp.sum(extra + jnp.where(leads, 0, lead) + jnp.exp(alone), axis=1),
        jnp.sum(larger * jnp.exp(gap) - extra, axis=1),
    )


def log_cell(first_rate: Array, second_rate: Array, found: Exponents, first_yes: Any, second_yes: Any) -> Array:
    joint = second_rate + found.first_only
    both = jnp.expm1(-first_rate) * jnp.expm1(-second_rate) - jnp.exp(-joint) * jnp.expm1(-found.overlap)
    one = -jnp.expm1(-jnp.where(first_yes, found.first_only, found.second_only))
    chance = jnp.where(first_yes & second_yes, both, jnp.where(first_yes | second_yes, one, 1))
    absent = jnp.where(first_yes, jnp.where(second_yes, 0, second_rate), jnp.where(second_yes, first_rate, joint))
    return jnp.log(chance) - absent


def _joint(params: Params, first: Array, second: Array, pair: dict[str, Array]) -> Array:
    # A site's values are its log peak, and its rate with the sign of its response.
    found = exponents(params, first[:, 0], second[:, 0], pair)
    return log_cell(jnp.abs(first[:, 1]), jnp.abs(second[:, 1]), found, first[:, 1] > 0, second[:, 1] > 0)


def _log_margin(values: Array) -> Array:
    return jnp.where(values[:, 1] > 0, log_yes(jnp.log(jnp.abs(values[:, 1]))), values[:, 1])


def _association(params: Params, first: Array, second: Array, pair: dict[str, Array]) -> Array:
    return _joint(params, first, second, pair) - _log_margin(first) - _log_margin(second)


def _arguments(params: Params, data: MaxStablePairs) -> tuple[Any, Array, Array]:
    rates, impossible = log_rates(params, data)
    shared = {name: jnp.asarray(params[name], rates.dtype) for name in ("alpha", "bandwidth")}
    return (
        shared,
        jnp.column_stack([log_peaks(shared, rates, data.excess), (2 * data.y - 1) * jnp.exp(rates)]),
        impossible,
    )


@jax.jit
def max_stable_pairwise(params: Params, data: MaxStablePairs) -> Array:
    """The sum of log P(yᵢ, yⱼ) over pairs. `params` has `beta`, `alpha` and `bandwidth`, and may have `shape`."""
    shared, values, impossible = _arguments(params, data)
    return pair_sum(_joint, shared, values, data.pairs) + impossible


@jax.jit
def max_stable_pairwise_by_site(params: Params, data: MaxStablePairs) -> Array:
    """`max_stable_pairwise` by site, each with its own margin: for HAC and subsampling."""
    shared, values, impossible = _arguments(params, data)
    return pair_sums_by_site(_association, shared, values, data.pairs) + data.degree * _log_margin(values) + impossible
