"""Draws of a covariance term: exact for thousands of units, and block by block in linear time beyond."""

from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array, lax
from scipy.linalg import solve_triangular

from spatbin_jax.geometry.blocks import conditional_blocks
from spatbin_jax.latent.units import Inputs, Params, count_of, distinct, spatial_part, take
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for, quick_jit
from spatbin_jax.runtime.devices import bucket

_EXACT_UP_TO, _BLOCK, _GIVEN, _BATCH = 4000, 64, 128, 16


class HasMatrix(Protocol):
    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array: ...


@partial(quick_jit, static_argnums=0)
def _matrices(term: HasMatrix, params: Params, stacked: Any) -> Array:
    return lax.map(lambda at: term.matrix(params, at, at), stacked)


def matrices_of(term: HasMatrix, params: Params, at: Inputs, sets: np.ndarray) -> np.ndarray:
    """The covariance matrix of each row of `sets`, which holds numbers of units."""
    return jax.device_get(_matrices(term, spatial_part(params), take(at, sets)))


def draw_normal(term: HasMatrix, params: Params, at: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, rows) values. Rows with the same inputs share theirs."""
    first, which = distinct(at)
    draw = _in_blocks if len(first) > _EXACT_UP_TO else _exactly
    return draw(term, params, take(at, first), count, rng)[:, which]


def _exactly(term: HasMatrix, params: Params, at: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
    size = count_of(at)
    matrix = matrices_of(term, params, at, np.arange(bucket(size))[None] % size)[0, :size, :size]
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        # A smooth field at close sites is singular to rounding, and still has this square root.
        values, vectors = np.linalg.eigh(matrix)
        factor = vectors * np.sqrt(np.maximum(values, 0))
    return rng.standard_normal((count, size)) @ factor.T


def _in_blocks(term: HasMatrix, params: Params, at: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each block is drawn given the nearest units that were drawn before it."""
    own, near = conditional_blocks(at["position"], _BLOCK, _GIVEN)
    values = np.zeros((count_of(at), count))
    with blas_threads_for(_BLOCK + _GIVEN):
        for start in range(0, len(own), _BATCH):
            progress.report(f"Simulating: block {start:,} of {len(own):,}")
            rows = np.minimum(np.arange(start, start + _BATCH), len(own) - 1)
            sets = np.hstack([near[rows], own[rows]])
            for row, units, matrix in zip(
                range(start, len(own)), sets, matrices_of(term, params, at, sets), strict=False
            ):
                given, drawn = near[row][near[row] >= 0], own[row][own[row] >= 0]
                matrix = matrix[units >= 0][:, units >= 0]
                # A share of 1e-10 of the variance is independent, or a smooth field would be singular.
                factor = np.linalg.cholesky(matrix + np.diag(1e-10 * np.diag(matrix) + 1e-200))
                head = factor[: len(given), : len(given)]
                known = solve_triangular(head, values[given], lower=True, check_finite=False)
                values[drawn] = factor[len(given) :] @ np.vstack([known, rng.standard_normal((len(drawn), count))])
    return values.T
