"""Blocks on the devices, in batches, with the warm starts that they carry from one evaluation to the next."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from spatbin_jax.inference.block_sums import Dealer, block_devices
from spatbin_jax.latent.layout import kernels
from spatbin_jax.latent.layout.blocks import Blocks, Conditional
from spatbin_jax.latent.layout.data import PaddedRows, Responses
from spatbin_jax.latent.layout.sparse_curvature import sparse_information
from spatbin_jax.latent.layout.units import Params, spatial_part
from spatbin_jax.runtime.devices import in_dtype

# The first blocks are given far neighbours, and hold most of what is known of the broadest variation. So every
# sample has them all.
_ALWAYS_SAMPLED = 32

# About this many values of the design are sent ahead of their results: enough to keep the devices busy.
_IN_FLIGHT = 4_000_000


class Sample(NamedTuple):
    """The first few batches, and the number of blocks that each of their places stands for."""

    batches: int
    weights: np.ndarray


class Contributions(NamedTuple):
    """By place in the batches."""

    totals: np.ndarray  # the value, then the scores in the spatial parameters
    by_entry: np.ndarray
    warm: list[Any]


class Curvature(NamedTuple):
    information: np.ndarray  # in the coefficients
    broad: Any  # the part of it that comes from whole blocks being high or low; None for a sparse design


class Batches:
    def __init__(self, blocks: Blocks, precision: str) -> None:
        self.blocks, self.dtype, (count, size) = blocks, np.dtype(precision), blocks.units.shape
        self.dealer = Dealer.of(block_devices(count, size) if count > 1 else None, count, size)
        # After the first few the order is random, so that the first batches are a fair sample.
        head = min(_ALWAYS_SAMPLED, count)
        self.rows = self.dealer.batches(np.r_[:head, head + np.random.default_rng(0).permutation(count - head)])
        self.entries = blocks.entries_in(self.rows.ravel())
        self._placed = [self.dealer.place(self._on_host(rows)) for rows in self.rows]

    def _on_host(self, rows: np.ndarray) -> Responses:
        found = self.blocks.stacked(rows, design=False)
        if self.dtype == np.float32:
            # Far from the region's centre, float32 would leave the distances within a block few digits.
            found.inputs["position"] -= found.inputs["position"][:, self.blocks.near.units, None].copy()
        return in_dtype(found, self.dtype)

    def sample(self, blocks: float = np.inf) -> Sample:
        """At least this many blocks, or all of them."""
        batches = int(min(np.ceil(blocks / self.dealer.width), len(self.rows)))
        rows = self.rows[:batches].ravel()
        rest = rows >= _ALWAYS_SAMPLED
        return Sample(batches, np.where(rest, (len(self.blocks) - _ALWAYS_SAMPLED) / max(rest.sum(), 1), rows >= 0))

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
        found = [
            kernels.block_contributions(*shared, self._placed[batch], self._gathered(predictor, batch), start)
            for batch, start in enumerate(warm)
        ]
        totals, by_entry = self.dealer.collect([one[:2] for one in found])
        return Contributions(totals.astype(float), by_entry.astype(float, copy=False), [one[2] for one in found])

    def _factors(self, term: Conditional, predictor: np.ndarray, warm: list[Any], batch: int) -> Any:
        inputs = self._placed[batch], self._gathered(predictor, batch), warm[batch][0]
        return kernels.block_factors(term, self.dealer.mesh, *inputs)

    def factors(self, term: Conditional, predictor: np.ndarray, warm: list[Any]) -> np.ndarray:
        """(2, entries): each entry's factor in its own block."""
        predictor, given = predictor.astype(self.dtype), self.blocks.near.entries
        each = self.dealer.collect([self._factors(term, predictor, warm, batch) for batch in range(len(warm))])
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
        for first in range(0, sample.batches, ahead):
            sums, last = self.dealer.collect(list(map(start, range(first, min(first + ahead, sample.batches)))))
            information += sums.sum(axis=0, dtype=float)[:n_coefficients, :n_coefficients]
            levels = last[:, :n_coefficients] / np.sqrt(np.maximum(last[:, -1:], 1e-30))
            broad += levels.T @ levels
        return Curvature(information, broad)

    def _sparse_information(
        self, term: Conditional, params: Params, X: Any, predictor: np.ndarray, warm: list[Any], sample: Sample
    ) -> np.ndarray:
        shared, weights = (term, self.dealer.mesh, spatial_part(params)), sample.weights.reshape(sample.batches, -1)
        information = np.zeros((X.shape[1], X.shape[1]))

        def start(batch: int) -> Any:
            return kernels.block_whiteners(*shared, self._placed[batch], self._factors(term, predictor, warm, batch))

        running = start(0)
        for batch, weight in enumerate(weights):
            precision, whiten = self.dealer.collect([running])
            # The devices work on the next batch while the host sums this one.
            running = start(batch + 1) if batch + 1 < len(weights) else None
            pieces = 1 + whiten.shape[0] * whiten.shape[2] * X.shape[1] // _IN_FLIGHT
            for part in np.array_split(np.flatnonzero(weight), pieces):
                if part.size:
                    rows = self.rows[batch, part]
                    information += sparse_information(self.blocks, rows, weight[part], X, precision[part], whiten[part])
        return information
