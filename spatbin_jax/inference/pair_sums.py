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
from spatbin_jax.runtime.devices import AXIS, bucket, devices_for, in_dtype, on_cpu, spread_over

# On a CPU a chunk stays in the cache. A GPU needs far more pairs at once.
_CHUNK, _CHUNK_ON_GPU = 4096, 1 << 20
_SHARD_FROM = 200_000
_BYTES_PER_SITE = 256  # on each device, for the sites' values and their first and second derivatives

# term(shared, first_values, second_values, features) gives one number for each pair.
Term = Callable[..., Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairChunks:
    """Pairs as (chunks, size) arrays. Padding repeats the last pair, with weight zero."""

    ends: Array  # (chunks, 2 × size): first sites, then second sites, since one gather costs less than two
    weight: Array
    features: Any
    mesh: Mesh | None = field(metadata={"static": True})
    # Whether each pair's term is computed in float32. The sums keep the precision of the sites' values.
    float32_terms: bool = field(default=False, metadata={"static": True})


def pair_devices(pairs: int, sites: int) -> Mesh | None:
    """Every device repeats the work on the sites and holds a copy of it, so each must have as many pairs as sites."""
    if pairs < _SHARD_FROM:
        return None
    return devices_for(max(2, pairs // max(sites, _SHARD_FROM // 2)), _BYTES_PER_SITE * sites)


def chunk_pairs(
    first: np.ndarray, second: np.ndarray, weight: np.ndarray | None, features: Any, dtype: Any
) -> PairChunks:
    """Lay pairs out for `pair_sum`. `features` is a pytree of arrays with one row for each pair."""
    count = len(first)
    mesh = pair_devices(count, 1 + int(max(np.max(first, initial=0), np.max(second, initial=0))))
    devices = 1 if mesh is None else mesh.size
    size = min(_CHUNK if on_cpu() else _CHUNK_ON_GPU, 1 << max(-(-count // devices) - 1, 1).bit_length())
    chunks = -(-count // (size * devices))
    # Rounding the count up lets similar data share compiled code. For large data the padding would cost more.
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


def _add_to_sites(total: Array, chunk: PairChunks, *to_ends: Array) -> Array:
    for index, values in zip(jnp.split(chunk.ends, 2), to_ends, strict=True):
        total = total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    return total


def _accumulate(add_chunk: Callable[..., Any], zero: Any, inputs: Any, pairs: PairChunks) -> Any:
    """Accumulate add_chunk(total, chunk, *inputs) over every chunk on every device."""

    def local(zero: Any, inputs: Any, pairs: PairChunks) -> Any:
        total = lax.scan(lambda total, chunk: (add_chunk(total, chunk, *inputs), None), zero, pairs)[0]
        # Every device has the same number of chunks, so none waits long for another here.
        return total if pairs.mesh is None else lax.psum(total, AXIS)

    if pairs.mesh is None:
        return local(zero, inputs, pairs)
    replicated, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        local, mesh=pairs.mesh, in_specs=(replicated, replicated, split), out_specs=replicated, check_vma=False
    )(zero, inputs, pairs)


def _terms(term: Term, chunk: PairChunks, shared: Any, first: Array, second: Array) -> Array:
    inputs = in_dtype((shared, first, second), jnp.float32) if chunk.float32_terms else (shared, first, second)
    terms = term(*inputs, chunk.features)
    return chunk.weight * (terms.astype(first.dtype) if chunk.float32_terms else terms)


def _plain_sum(term: Term, shared: Any, values: Array, pairs: PairChunks) -> Array:
    def add_chunk(total: Array, chunk: PairChunks, shared: Any, values: Array) -> Array:
        return total + _terms(term, chunk, shared, *at_ends(values, chunk)).sum()

    return _accumulate(add_chunk, jnp.zeros((), values.dtype), (shared, values), pairs)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def pair_sum(term: Term, shared: Any, values: Array, pairs: PairChunks) -> Array:
    """The weighted sum of `term` over pairs.

    `shared` is a pytree of parameters; `values` has one row for each site.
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
        return total[0] + terms, jax.tree.map(jnp.add, total[1], by_shared), _add_to_sites(total[2], chunk, *by_ends)

    # Chunks are added elementwise and reduced to one number at the end, since reducing each chunk is slower.
    running = jnp.zeros(pairs.weight.shape[1], values.dtype)
    zero = running, jax.tree.map(jnp.zeros_like, shared), jnp.zeros_like(values)
    running, *gradient = sealed(partial(_accumulate, add_chunk))(zero, (shared, values), pairs)
    value = running.sum()
    return value, change_along(value, gradient, tangents[:2])


pair_sum.defjvp(_pair_sum_jvp, symbolic_zeros=True)


def pair_sums_by_site(term: Term, shared: Any, values: Array, pairs: PairChunks) -> Array:
    """`pair_sum`, with each pair's term split equally between its two sites."""

    def add_chunk(total: Array, chunk: PairChunks, shared: Any, values: Array) -> Array:
        half = _terms(term, chunk, shared, *at_ends(values, chunk)) / 2
        return _add_to_sites(total, chunk, half, half)

    return _accumulate(add_chunk, jnp.zeros(len(values), values.dtype), (shared, values), pairs)
