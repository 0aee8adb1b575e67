"""The pairwise score of many simulated data sets at once. A pair has only four outcomes, so their scores are tabled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.inference.objective import jacobian_rows
from spatbin_jax.models.max_stable.data import KnotData, Params, log_rates
from spatbin_jax.models.max_stable.pairwise import exponents, knot_features, log_cell, log_peaks
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import host_jit

_PAIRS_AT_ONCE = 2048


class Tabled(NamedTuple):
    scores: np.ndarray  # (sets, parameters)
    information: np.ndarray  # minus the expected Hessian


def log_cells(params: Params, piece: tuple[KnotData, KnotData, dict[str, Array]]) -> Array:
    """(4, pairs): the log-probabilities of no and no, no and yes, yes and no, and yes and yes."""
    rates = [log_rates(params, end)[0] for end in piece[:2]]
    peaks = [log_peaks(params, one, end.near.excess) for one, end in zip(rates, piece[:2], strict=True)]
    found, yes = (
        exponents(params, peaks[0], peaks[1], piece[2]),
        jnp.array([[0, 0, 1, 1], [0, 1, 0, 1]], bool)[..., None],
    )
    return log_cell(jnp.exp(rates[0]), jnp.exp(rates[1]), found, yes[0], yes[1])


@partial(host_jit, static_argnums=0)
def _cell_scores(cells: Callable[..., Array], theta: Array, piece: Any) -> tuple[Array, Array]:
    return jnp.exp(cells(theta, piece)), jacobian_rows(lambda at: cells(at, piece), theta)


def scores_of(
    responses: np.ndarray, cells: Callable[..., Array], theta: np.ndarray, data: KnotData, pairs: Pairs, weights: Any
) -> Tabled:
    """For (sets, sites) responses. `cells` is `log_cells` as a function of the vector."""
    count, y = len(pairs.first), responses.T.astype(np.float32)
    scores, information = np.zeros((len(theta), len(responses))), np.zeros((len(theta), len(theta)))
    for start in range(0, count, _PAIRS_AT_ONCE):
        progress.report(f"Simulating scores: {start / count:.0%}")
        places = np.arange(start, start + _PAIRS_AT_ONCE)
        first, second = (column.take(places, mode="clip") for column in pairs[:2])
        ends = (jax.tree.map(lambda one, rows=rows: one[rows], data) for rows in (first, second))
        chances, table = jax.device_get(_cell_scores(cells, theta, (*ends, knot_features(data.near, first, second))))
        # An outcome that cannot happen has no score, and is never drawn.
        table = np.where(np.isfinite(table), table, 0)
        weighted = table * (places < count) * (1 if weights is None else weights.take(places, mode="clip"))
        information += np.tensordot(weighted * chances, table, ((1, 2), (1, 2)))
        neither, later, earlier, both = weighted.swapaxes(0, 1)
        scores += neither.sum(axis=1)[:, None] + (earlier - neither) @ y[first] + (later - neither) @ y[second]
        scores += (both - earlier - later + neither) @ (y[first] * y[second])
    return Tabled(scores.T, information)
