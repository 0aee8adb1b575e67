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
from spatbin_jax.numerics.roots import symmetric_root
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for, quick_jit
from spatbin_jax.runtime.devices import bucket, in_batches, map_over, on_cpu, own_devices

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
        return symmetric_root(covariance)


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

    return map_over(mesh, one, params, (stacked, real))


def _in_blocks(term: HasMatrix, params: Params, at: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
    """An even spread of units is drawn exactly. Then each block is drawn given the nearest units drawn before it."""
    coarsest, blocks = coarse_to_fine(at["position"], _COARSEST, _BLOCK, _GIVEN)
    # The last row takes the padding. Single precision halves the memory, and its rounding is far below _INDEPENDENT.
    values = np.zeros((count_of(at) + 1, count), np.float32)
    values[coarsest] = _exactly(term, params, take(at, coarsest), count, rng).T
    if len(blocks.own):
        with blas_threads_for(_BLOCK + _GIVEN):
            values = _filled(values, blocks, partial(_regressions, term), spatial_part(params), at, rng)
    return values[:-1].T


@partial(jax.jit, donate_argnums=0)
def _with_blocks(values: Array, own: Array, near: Array, matrices: Array, noise: Array) -> Array:
    """Draw a batch of blocks side by side.

    One may be given the values of an earlier one of the same batch. Each sweep settles another link of such chains,
    which are short because the blocks are in random order.
    """

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, _ = state
        drawn = (matrices @ jnp.concatenate([values[near], noise], axis=1)).astype(values.dtype)
        changed = jnp.any((drawn != values[own]) & (own >= 0)[..., None])
        return values.at[own].set(drawn).at[-1].set(0), changed

    return lax.while_loop(lambda state: state[1], sweep, (values, jnp.array(True)))[0]


def _filled(
    values: Any, blocks: Blocks, regressions: Any, params: Params, at: Inputs, rng: np.random.Generator
) -> np.ndarray:
    own, near = blocks
    sets, count = np.hstack([near, own]), values.shape[1]
    mesh = own_devices(len(own) // 64)
    dealer = Dealer(mesh, 32) if on_cpu() else Dealer.of(None, len(own), sets.shape[1] + count)
    batches = np.pad(np.arange(len(sets)), (0, -len(sets) % dealer.width), constant_values=-1).reshape(-1, dealer.width)

    def start(rows: np.ndarray) -> Any:
        return regressions(dealer.mesh, near.shape[1], params, take(at, sets[rows]), sets[rows] >= 0)

    for rows, matrices in zip(batches, in_batches(start, batches, ahead=1), strict=True):
        progress.report(f"Drawing the field: {rows[0] / len(sets):.0%}")
        if not np.all(np.isfinite(matrices)):
            raise InputError("The field is too smooth to be drawn at sites this close together. Use fewer sites.")
        rows = rows[rows >= 0]
        if on_cpu():
            for row, matrix in zip(rows, matrices, strict=False):
                noise = rng.standard_normal((own.shape[1], count))
                values[own[row]] = matrix @ np.vstack([values[near[row]], noise])
        else:
            noise = rng.standard_normal((len(rows), own.shape[1], count))
            values = _with_blocks(values, own[rows], near[rows], matrices[: len(rows)], noise)
    return values if on_cpu() else np.array(values)
