"""Blocks on the devices, in batches, with the warm starts that they carry from one evaluation to the next."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from spatbin_jax.inference.block_sums import Dealer, block_devices
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout import kernels
from spatbin_jax.latent.layout.blocks import Blocks, Conditional
from spatbin_jax.latent.layout.data import PaddedRows, Responses
from spatbin_jax.latent.layout.sparse_curvature import add_sparse_information
from spatbin_jax.latent.layout.units import Params, spatial_part
from spatbin_jax.runtime.devices import in_batches, in_dtype, joined

# The first blocks are given far neighbours, and hold most of what is known of the broadest variation. So every
# sample has them all.
_ALWAYS_SAMPLED = 32

# Samples grow by this many blocks. It must not depend on the devices, or the results would.
_SAMPLE_STEP = 128

# About this many values of the design are sent ahead of their results: enough to keep the devices busy.
_IN_FLIGHT = 4_000_000


class Sample(NamedTuple):
    """The first few batches, and the number of blocks that each of their places stands for."""

    batches: int
    weights: np.ndarray

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.weights))

    def calibrated(self, whole: "Sample", scores: np.ndarray) -> "Sample":
        """Reweighted to give the `whole` sample's sums of the blocks' `scores`, and of their products.

        A block's curvature goes with its scores, so this takes much of the sampling error out of the curvature's sum.
        """
        left, right = np.triu_indices(scores.shape[1])
        features = np.column_stack([np.ones(len(scores)), scores, scores[:, left] * scores[:, right]])
        own = features[: len(self.weights)]
        gap = whole.weights @ features - self.weights @ own
        root = np.sqrt(np.where(self.weights > 1, self.weights, 0))
        # The least change of the weights that closes the gap, as in the regression estimator of survey sampling.
        return self._replace(weights=self.weights + root * np.linalg.lstsq(own.T * root, gap)[0])


class Contributions(NamedTuple):
    """By place in the batches."""

    totals: np.ndarray  # the value, then the scores in the spatial parameters
    by_entry: np.ndarray
    warm: list[Any]


class Curvature(NamedTuple):
    information: np.ndarray  # in the coefficients
    broad: Any  # the part of it that comes from whole blocks being high or low; None for a sparse design


class Batches:
    def __init__(self, blocks: Blocks, covariance: Term, precision: str) -> None:
        self._covariance = covariance
        self.blocks, self.dtype, (count, size) = blocks, np.dtype(precision), blocks.units.shape
        self.dealer = Dealer.of(block_devices(count, size) if count > 1 else None, count, size)
        # After the first few the order is random, so that the first batches are a fair sample.
        head = min(_ALWAYS_SAMPLED, count)
        self.rows = self.dealer.batches(np.r_[:head, head + np.random.default_rng(0).permutation(count - head)])
        self._ranks = self.dealer.batches(np.arange(count)).ravel()
        self.entries = blocks.entries_in(self.rows.ravel())
        self._placed = [self.dealer.place(self._on_host(rows)) for rows in self.rows]

    def _on_host(self, rows: np.ndarray) -> Responses:
        found = self.blocks.stacked(rows, self._covariance, design=False)
        if self.dtype == np.float32:
            # Far from the region's centre, float32 would leave the distances within a block few digits.
            found.inputs["position"] -= found.inputs["position"][:, self.blocks.near.units, None].copy()
        return in_dtype(found, self.dtype)

    def sample(self, blocks: float = np.inf) -> Sample:
        """At least this many blocks, or all of them."""
        size = int(min(_SAMPLE_STEP * np.ceil(blocks / _SAMPLE_STEP), len(self.blocks)))
        batches = -(-size // self.dealer.width)
        ranks = self._ranks[: batches * self.dealer.width]
        chosen = (ranks >= 0) & (ranks < size)
        others = chosen & (ranks >= _ALWAYS_SAMPLED)
        weights = np.where(others, (len(self.blocks) - _ALWAYS_SAMPLED) / max(others.sum(), 1), chosen)
        return Sample(batches, weights)

    def cold(self, term: Conditional) -> list[Any]:
        first = jax.tree.map(lambda values: values[0], self._on_host(self.rows[0, :1]))
        stacked = jax.tree.map(lambda one: np.zeros((self.dealer.width, *one.shape), one.dtype), term.cold(first))
        return [self.dealer.place(stacked)] * len(self.rows)

    def _gathered(self, values: np.ndarray | PaddedRows, batch: int) -> Any:
        width = self.dealer.width
        return self.dealer.send(values.take(self.entries[batch * width : (batch + 1) * width], axis=0))

    def contributions(
        self, loglik: Any, spatial: np.ndarray, predictor: np.ndarray, tolerance: float, warm: list[Any]
    ) -> Contributions:
        """For as many batches as there are warm starts."""
        shared, predictor = (loglik, self.dealer.mesh, spatial, np.float64(tolerance)), predictor.astype(self.dtype)
        following = []

        def start(batch: int) -> Any:
            inputs = self._placed[batch], self._gathered(predictor, batch), warm[batch]
            totals, by_entry, next_warm = kernels.block_contributions(*shared, *inputs)
            following.append(next_warm)
            return totals, by_entry

        totals, by_entry = joined(in_batches(start, range(len(warm)), ahead=len(warm)))
        return Contributions(totals.astype(float), by_entry.astype(float, copy=False), following)

    def _factors(self, term: Conditional, predictor: np.ndarray, warm: list[Any], batch: int) -> Any:
        inputs = self._placed[batch], self._gathered(predictor, batch), warm[batch][0]
        return kernels.block_factors(term, self.dealer.mesh, *inputs)

    def factors(self, term: Conditional, predictor: np.ndarray, warm: list[Any]) -> np.ndarray:
        """(2, entries): each entry's factor in its own block."""
        predictor, given = predictor.astype(self.dtype), self.blocks.near.entries
        each = joined(in_batches(partial(self._factors, term, predictor, warm), range(len(warm)), ahead=len(warm)))
        found = np.zeros((2, len(predictor) + 1))
        found[:, self.entries[:, given:]] = each[:, :, given:].swapaxes(0, 1)
        return found[:, :-1]

    def curvature(
        self, term: Conditional, params: Params, X: Any, predictor: np.ndarray, warm: list[Any], sample: Sample
    ) -> Curvature:
        n_coefficients, predictor = X.shape[1], predictor.astype(self.dtype)
        if sparse.issparse(X):
            return Curvature(self._sparse_information(term, params, X, predictor, warm, sample), None)
        padded = PaddedRows(X, np.ones(X.shape[0]), self.dtype)
        ahead = max(2, _IN_FLIGHT // (self.dealer.width * self.entries.shape[1] * padded.width))
        weights, shared = sample.weights.astype(self.dtype).reshape(sample.batches, -1), spatial_part(params)

        def start(batch: int) -> Any:
            inputs = self._factors(term, predictor, warm, batch), self._gathered(padded, batch)
            arguments = term, self.dealer.mesh, shared, self._placed[batch], *inputs, self.dealer.send(weights[batch])
            return kernels.block_curvatures(*arguments)

        information, broad = np.zeros((2, n_coefficients, n_coefficients))
        for sums, last in in_batches(start, range(sample.batches), ahead):
            information += sums.sum(axis=0, dtype=float)[:n_coefficients, :n_coefficients]
            levels = last[:, :n_coefficients] / np.sqrt(np.maximum(last[:, -1:], 1e-30))
            broad += levels.T @ levels
        return Curvature(information, broad)

    def posteriors(
        self, term: Conditional, params: Params, predictor: np.ndarray, warm: list[Any], sample: Sample
    ) -> Iterator[Any]:
        """By batch: its blocks' numbers, their weights, and what `kernels.block_posteriors` finds."""
        shared, predictor = (term, self.dealer.mesh, spatial_part(params)), predictor.astype(self.dtype)

        def start(batch: int) -> Any:
            return kernels.block_posteriors(*shared, self._placed[batch], self._gathered(predictor, batch), warm[batch])

        found = in_batches(start, range(sample.batches), ahead=1)
        return zip(self.rows, sample.weights.reshape(sample.batches, -1), found, strict=False)

    def _sparse_information(
        self, term: Conditional, params: Params, X: Any, predictor: np.ndarray, warm: list[Any], sample: Sample
    ) -> np.ndarray:
        shared, weights = (term, self.dealer.mesh, spatial_part(params)), sample.weights.reshape(sample.batches, -1)
        information = np.zeros((X.shape[1], X.shape[1]))

        def start(batch: int) -> Any:
            return kernels.block_whiteners(*shared, self._placed[batch], self._factors(term, predictor, warm, batch))

        for batch, (precision, whiten) in enumerate(in_batches(start, range(sample.batches), ahead=1)):
            weight = weights[batch]
            pieces = 1 + whiten.shape[0] * whiten.shape[2] * X.shape[1] // _IN_FLIGHT
            for part in np.array_split(np.flatnonzero(weight), pieces):
                if part.size:
                    rows = self.rows[batch, part]
                    add_sparse_information(
                        information, self.blocks, rows, weight[part], X, precision[part], whiten[part]
                    )
        return information
