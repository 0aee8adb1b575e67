"""Sums over pairs of sites, streamed in chunks that stay in cache and shared among devices."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from spatbin_jax.numerics.derivatives import change_along, moves, plain_jvp, sealed
from spatbin_jax.runtime.devices import AXIS, bucket, devices_for, in_dtype, spread_over

_CHUNK = 4096
_SHARD_FROM = 200_000
_BYTES_A_SITE = 256  # on each device, for the sites' values and their first and second derivatives

# term(shared, first_values, second_values, features) gives one number a pair.
Term = Callable[..., Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairChunks:
    """Pairs as (chunks, size) arrays. Padding repeats the last pair, with weight zero."""

    ends: Array  # (chunks, 2 × size): first sites, then second sites, since one gather costs less than two
    weight: Array
    features: Any
    mesh: Mesh | None = field(metadata={"static": True})
    single: bool = field(default=False, metadata={"static": True})  # terms in float32, whatever their sums are in


def pair_devices(pairs: int, sites: int) -> Mesh | None:
    """Every device repeats the work on the sites and holds a copy of it, so each must have as many pairs as sites."""
    if pairs < _SHARD_FROM:
        return None
    return devices_for(max(2, pairs // max(sites, _SHARD_FROM // 2)), _BYTES_A_SITE * sites)


def chunk_pairs(
    first: np.ndarray, second: np.ndarray, weight: np.ndarray | None, features: Any, dtype: Any
) -> PairChunks:
    """Lay pairs out for `pair_sum`. `features` is a pytree of arrays with a row a pair."""
    count = len(first)
    mesh = pair_devices(count, 1 + int(max(np.max(first, initial=0), np.max(second, initial=0))))
    devices = 1 if mesh is None else mesh.size
    size = min(_CHUNK, 1 << max(count - 1, 1).bit_length())
    chunks = -(-count // (size * devices))
    # Large problems are not padded to buckets: there the padding would cost more than compiling does.
    chunks = (bucket(chunks) if chunks < 256 else chunks) * devices

    def lay_out(values: Any, dtype: Any, padding: Any = None) -> np.ndarray:
        padded = np.empty((chunks * size, *np.shape(values)[1:]), dtype=dtype)
        padded[:count] = values
        padded[count:] = padded[count - 1] if padding is None else padding
        return padded.reshape(chunks, size, *padded.shape[1:])

    place = partial(spread_over, mesh)
    return PairChunks(
        place(np.hstack([lay_out(first, np.int32), lay_out(second, np.int32)])),
        place(lay_out(True, bool, 0) if weight is None else lay_out(weight, dtype, 0)),
        jax.tree.map(
            lambda values: place(lay_out(values, dtype if values.dtype.kind == "f" else values.dtype)),
            features,
        ),
        mesh,
    )


def at_ends(values: Array, pairs: PairChunks) -> list[Array]:
    """The values at the pairs' first sites, and at their second."""
    return jnp.split(
        values.at[pairs.ends].get(mode="promise_in_bounds", wrap_negative_indices=False), 2, axis=pairs.ends.ndim - 1
    )


def _add(total: Array, chunk: PairChunks, *to_ends: Array) -> Array:
    for index, values in zip(jnp.split(chunk.ends, 2), to_ends, strict=True):
        total = total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    return total


def _fold(add_chunk: Callable[..., Any], zero: Any, inputs: Any, pairs: PairChunks) -> Any:
    """Accumulate add_chunk(total, chunk, *inputs) over every chunk on every device."""

    def local(zero: Any, inputs: Any, pairs: PairChunks) -> Any:
        total = lax.scan(lambda total, chunk: (add_chunk(total, chunk, *inputs), None), zero, pairs)[0]
        # Every device has the same number of chunks, so none waits long for another here.
        return total if pairs.mesh is None else lax.psum(total, AXIS)

    if pairs.mesh is None:
        return local(zero, inputs, pairs)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(local, mesh=pairs.mesh, in_specs=(whole, whole, split), out_specs=whole, check_vma=False)(
        zero, inputs, pairs
    )


def _terms(term: Term, chunk: PairChunks, shared: Any, first: Array, second: Array) -> Array:
    inputs = in_dtype((shared, first, second), jnp.float32) if chunk.single else (shared, first, second)
    terms = term(*inputs, chunk.features)
    return chunk.weight * (terms.astype(first.dtype) if chunk.single else terms)


def _plain_sum(term: Term, shared: Any, values: Array, pairs: PairChunks) -> Array:
    def add_chunk(total: Array, chunk: PairChunks, shared: Any, values: Array) -> Array:
        return total + _terms(term, chunk, shared, *at_ends(values, chunk)).sum()

    return _fold(add_chunk, jnp.zeros((), values.dtype), (shared, values), pairs)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def pair_sum(term: Term, shared: Any, values: Array, pairs: PairChunks) -> Array:
    """The weighted sum of `term` over pairs.

    `shared` is a pytree of parameters; `values` has a row a site.
    The gradient is taken chunk by chunk in the same pass, so its memory does not grow with the pairs.
    """
    return _plain_sum(term, shared, values, pairs)


def _pair_sum_jvp(term: Term, primals: Any, tangents: Any) -> tuple[Array, Array]:
    shared, values, pairs = primals
    if moves(tangents[2]):
        return plain_jvp(partial(_plain_sum, term), primals, tangents)

    def add_chunk(total: Any, chunk: PairChunks, shared: Any, values: Array) -> Any:
        terms, pull_back = jax.vjp(partial(_terms, term, chunk), shared, *at_ends(values, chunk))
        by_shared, *by_ends = pull_back(jnp.ones_like(terms))
        return total[0] + terms, jax.tree.map(jnp.add, total[1], by_shared), _add(total[2], chunk, *by_ends)

    # The terms pile up elementwise and are summed at the end: a sum in every chunk is slower.
    pile = jnp.zeros(pairs.weight.shape[1], values.dtype)
    zero = pile, jax.tree.map(jnp.zeros_like, shared), jnp.zeros_like(values)
    pile, *gradient = sealed(partial(_fold, add_chunk))(zero, (shared, values), pairs)
    value = pile.sum()
    return value, change_along(value, gradient, tangents[:2])


pair_sum.defjvp(_pair_sum_jvp, symbolic_zeros=True)


def pair_sums_by_site(term: Term, shared: Any, values: Array, pairs: PairChunks) -> Array:
    """`pair_sum`, with each pair's term split equally between its two sites."""

    def add_chunk(total: Array, chunk: PairChunks, shared: Any, values: Array) -> Array:
        half = _terms(term, chunk, shared, *at_ends(values, chunk)) / 2
        return _add(total, chunk, half, half)

    return _fold(add_chunk, jnp.zeros(len(values), values.dtype), (shared, values), pairs)
