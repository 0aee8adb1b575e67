"""Draws of a covariance term: exact for thousands of units, and from coarse to fine in linear time beyond."""

from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.blocks import Blocks, coarse_to_fine
from spatbin_jax.inference.block_sums import Dealer
from spatbin_jax.latent.layout.units import Inputs, Params, count_of, distinct, spatial_part, take
from spatbin_jax.numerics.lapack import cholesky, solve_lower
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for, quick_jit
from spatbin_jax.runtime.devices import bucket, map_over, over_blocks, own_devices

_EXACT_UP_TO, _COARSEST, _BLOCK, _GIVEN = 4000, 600, 64, 96

# In blocks, this share of each unit's variance is independent. Otherwise a smooth field would be singular.
_INDEPENDENT = 1e-8


class HasMatrix(Protocol):
    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array: ...


@partial(quick_jit, static_argnums=0)
def _matrices(term: HasMatrix, params: Params, stacked: Any) -> Array:
    return lax.map(lambda at: term.matrix(params, at, at), stacked)


def matrices_of(term: HasMatrix, params: Params, at: Inputs, sets: np.ndarray) -> np.ndarray:
    """The covariance matrix of each row of `sets`, which holds numbers of units."""
    return jax.device_get(_matrices(term, spatial_part(params), take(at, sets)))


def square_root(covariance: np.ndarray) -> np.ndarray:
    """R such that R Rᵀ is the covariance."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        # A smooth field at close sites is singular to rounding, and still has this square root.
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0))


def draw_normal(
    term: HasMatrix, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool
) -> np.ndarray:
    """(count, rows) values. Rows with the same inputs share theirs."""
    first, which = distinct(at)
    draw = _in_blocks if len(first) > (_COARSEST if quick else _EXACT_UP_TO) else _exactly
    values = draw(term, params, take(at, first), count, rng)
    return values if len(first) == len(which) else values.T[which].T


def _exactly(term: HasMatrix, params: Params, at: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
    size = count_of(at)
    matrix = matrices_of(term, params, at, np.arange(bucket(size))[None] % size)[0, :size, :size]
    return rng.standard_normal((count, size)) @ square_root(matrix).T


@partial(quick_jit, static_argnums=(0, 1, 2))
def _regressions(term: HasMatrix, mesh: Any, given: int, params: Params, stacked: Any, real: Array) -> Array:
    """For each block, the matrix that turns the values that it is given, and then its own noise, into its values."""

    def one(params: Params, inputs: Any) -> Array:
        at, real = inputs
        matrix = jnp.where(real[:, None] & real, term.matrix(params, at, at), 0)
        factor = cholesky(matrix + jnp.diag(jnp.where(real, _INDEPENDENT * jnp.diag(matrix) + 1e-200, 1)))
        weights = solve_lower(factor[:given, :given], factor[given:, :given].T, transposed=True)
        return jnp.hstack([weights.T, factor[given:, given:]])

    return map_over(mesh, one, params, (stacked, real), over_blocks)


def _in_blocks(term: HasMatrix, params: Params, at: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
    """An even spread of units is drawn exactly. Then each block is drawn given the nearest units drawn before it."""
    coarsest, blocks = coarse_to_fine(at["position"], _COARSEST, _BLOCK, _GIVEN)
    # The last row takes the padding. Single precision halves the memory, and its rounding is far below _INDEPENDENT.
    values = np.zeros((count_of(at) + 1, count), np.float32)
    values[coarsest] = _exactly(term, params, take(at, coarsest), count, rng).T
    if len(blocks.own):
        with blas_threads_for(_BLOCK + _GIVEN):
            _fill(values, blocks, partial(_regressions, term), spatial_part(params), at, rng)
    return values[:-1].T


def _fill(
    values: np.ndarray, blocks: Blocks, regressions: Any, params: Params, at: Inputs, rng: np.random.Generator
) -> None:
    (own, near), dealer = blocks, Dealer(own_devices(len(blocks.own) // 64), 32)
    sets = np.hstack([near, own])

    def start(first: int) -> Any:
        units = sets[np.minimum(np.arange(first, first + dealer.width), len(sets) - 1)]
        return regressions(dealer.mesh, near.shape[1], params, take(at, units), units >= 0)

    running, stacked = start(0), np.empty((sets.shape[1], values.shape[1]))
    for first in range(0, len(sets), dealer.width):
        progress.report(f"Drawing the field: {first / len(sets):.0%}")
        matrices = dealer.collect([running])
        # The devices work on the next batch while the host draws this one.
        running = start(first + dealer.width) if first + dealer.width < len(sets) else None
        if not np.all(np.isfinite(matrices)):
            raise InputError("The field is too smooth to be drawn at sites this close together. Use fewer sites.")
        for row, matrix in zip(range(first, len(sets)), matrices, strict=False):
            stacked[: near.shape[1]] = values[near[row]]
            rng.standard_normal(out=stacked[near.shape[1] :])
            values[own[row]] = matrix @ stacked
