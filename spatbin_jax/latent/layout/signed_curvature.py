"""The information in the coefficients where observations are imperfect, so that a factor's precision has no root."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from spatbin_jax.latent.layout.blocks import Blocks
from spatbin_jax.latent.observations.visits import Visits, dense


def _weighted(one: Any, weights: np.ndarray, other: Any) -> np.ndarray:
    return dense(one.T @ (sparse.diags_array(weights) @ other))


def _without_troughs(information: np.ndarray) -> np.ndarray:
    """Far from the maximum the log-likelihood can bend upwards. The search is then told that it is flat there."""
    if not np.all(np.isfinite(information)):
        return information
    if not linalg.lapack.dpotrf(information + 1e-9 * np.eye(len(information)))[1]:
        return information
    values, vectors = np.linalg.eigh(information)
    return vectors * values.clip(0) @ vectors.T


def signed_information(
    blocks: Blocks, batches: Iterable[Any], X: Any, visits: Visits | None, coefficients: np.ndarray
) -> np.ndarray:
    """Each of `batches` is its blocks' numbers, their weights, and what `kernels.block_posteriors` found."""
    count, information = X.shape[0], np.zeros((X.shape[1], X.shape[1]))
    gradients = None if visits is None else visits.gradients(coefficients)
    # By entry, over all the blocks that hold it: its precision, and then the fields of its `Coupling`.
    totals = np.zeros((4, count))
    for rows, weights, parts in batches:
        used = weights != 0
        for side, (precision, coupled, covariance) in zip((1, -1), parts, strict=False):
            width, size = precision.shape[1], covariance.shape[1]
            entries = blocks.entries_in(rows[used])[:, :width]
            places = np.arange(width) if blocks.places is None else blocks.places[rows[used], :width]
            seen = entries >= 0
            units, entry = (size * np.arange(used.sum())[:, None] + places)[seen], entries[seen]
            values = np.array([one[used][seen] for one in (precision, *coupled)]) * blocks.data.times[entry]
            weight = side * weights[used]
            totals += [np.bincount(entry, one * weight[units // size], count) for one in values]
            shape = size * used.sum(), count
            sums = sparse.csr_array((values[0], (units, entry)), shape=shape) @ X
            if gradients is not None:
                sums = sums + sparse.csr_array((values[2], (units, entry)), shape=shape) @ gradients
            diagonal = np.arange(used.sum() + 1)
            covariances = sparse.bsr_array((covariance[used] * weight[:, None, None], diagonal[:-1], diagonal))
            information -= dense(sums.T @ (covariances @ sums))
    precision, present, cross, own = totals
    information += _weighted(X, precision, X)
    if visits is not None:
        between = _weighted(X, cross, gradients)
        information += between + between.T + _weighted(gradients, own, gradients)
        information += visits.information(coefficients, present)
    return _without_troughs((information + information.T) / 2)
