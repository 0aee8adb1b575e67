"""The latent effect given the responses, which normal factors stand for: from all of them, or patch by patch."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.geometry.patches import Patches, Shares
from spatbin_jax.inference.block_sums import Dealer
from spatbin_jax.inference.structure import TIME
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.approximations.ep import coupling
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.data import Observed, PaddedRows, Responses, sums_by_unit
from spatbin_jax.latent.layout.units import Inputs, Params, count_of, lengthened, spatial_part, take
from spatbin_jax.latent.observations.kinds import Coupling
from spatbin_jax.numerics.posterior import kriged
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for, quick_jit
from spatbin_jax.runtime.devices import dense_bucket, in_batches, in_dtype, map_over, on_cpu, own_devices

# The units in a patch's core. Data of a few patches are taken as one.
_CORE, _ONE_PATCH_UP_TO = 48, 512

# Where the field all but decides the responses, only sites near an edge between yes and no say much, and they are few.
NEARLY_DECIDED = 0.05

# The units in a whole patch: usually; and where the responses are nearly decided, or a location has many times.
# Refining a factor needs only a rough idea of its neighbours.
FOR_PREDICTING, FOR_REFINING = (192, 768), (128, 256)

# A patch is factorised for this many new sites at a time, according to how many it has.
_SITES_AT_ONCE = 64, 128, 512, 2048

_MOST_SWEEPS, _SETTLED, _DAMPING = 8, 1e-4, 0.7

_ENTRIES_AT_ONCE, _IN_FLIGHT, _VALUES_IN_FLIGHT = 16384, 8, 8_000_000


class Effect(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    hidden: np.ndarray  # the part of that variance which lies inside a merged cell
    sensitivity: np.ndarray  # (sites, terms): raising the coefficients lowers the mean by this times their change


class Kriging(NamedTuple):
    """What a kernel is to find at new sites."""

    covariance: Term
    wanted: Term  # the part of the covariance whose values are wanted
    signed: bool  # whether any precision is negative
    variances: bool  # the kriged values alone cost far less


@partial(quick_jit, static_argnums=(0, 1))
def patch_effects(kriging: Kriging, mesh: Any, params: Params, known: Any, new: Inputs) -> Array:
    """(patches, sites, columns): if asked for, the variance and its hidden part; then each column of sums, kriged."""
    covariance, wanted, signed, variances = kriging

    def one(params: Params, inputs: Any) -> Array:
        (at, precision, sums, used), new = inputs

        def work() -> Array:
            cross = wanted.matrix(params, new, at)
            explained, values = kriged(covariance.matrix(params, at, at), precision, cross, sums, signed)
            if not variances:
                return values
            hidden = wanted.hidden(params, new) + jnp.zeros_like(explained)
            return jnp.column_stack([wanted.diagonal(params, new) - explained, hidden, values])

        return lax.cond(used, work, lambda: jnp.zeros((count_of(new), 2 * variances + sums.shape[1]), sums.dtype))

    return map_over(mesh, one, params, (known, new))


@partial(quick_jit, static_argnums=0)
def _matched(engine: Engine, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array) -> Array:
    return engine.approximation.matched(engine.link, params, observed, factors, mean, variance)


@partial(quick_jit, static_argnums=0)
def _coupled(engine: Engine, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array) -> Array:
    return jnp.stack(coupling(engine.link, params, observed, factors, mean, variance))


def jobs_of(shares: Shares, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each job's patch, and its (jobs, width) entries of `shares`, with -1 for padding."""
    order, counts = np.argsort(shares.patch, kind="stable"), np.bincount(shares.patch)
    jobs = -(-counts // width)
    patch = shares.patch[order]
    place = np.arange(len(order)) - (np.cumsum(counts) - counts)[patch]
    table = np.full((jobs.sum(), width), -1)
    table[(np.cumsum(jobs) - jobs)[patch] + place // width, place % width] = order
    return np.repeat(np.arange(len(jobs)), jobs), table


def as_points(new: Inputs, known: Inputs) -> Inputs:
    """New sites have no extent, even where the `known` units are merged cells."""
    return {**new, "extent": np.zeros(count_of(new))} if "extent" in known else new


class Conditioner:
    def __init__(
        self, engine: Engine, params: Params, inputs: Inputs, patch: tuple[int, int] | None, precision: str = "float64"
    ) -> None:
        """`inputs` are those of the data's units, and `patch` the sizes of a patch, or None for one that holds all."""
        self.engine, self.params, self.inputs, units = engine, spatial_part(params), inputs, count_of(inputs)
        self.dtype = np.dtype(precision)
        decided = engine.link.undecided(params) < NEARLY_DECIDED
        size = units if patch is None or units <= _ONE_PATCH_UP_TO else patch[decided or TIME in inputs]
        self.patches = Patches(inputs["position"], _CORE, size, repeats=bool(inputs.keys() - {"position", "extent"}))
        self.members = self.patches.members
        if size >= units:
            self.members = np.pad(self.members, ((0, 0), (0, dense_bucket(units) - units)), constant_values=-1)

    def at(self, term: Term, new: Inputs, precision: np.ndarray, shift: np.ndarray, design: Any) -> Effect:
        """A term at new sites, from each unit's sums of its factors' precision, shift, and precision times design."""
        return self._effect(
            term, as_points(new, self.inputs), self.patches.shares(new["position"]), precision, shift, design
        )

    def kriging(self, precision: np.ndarray, shift: np.ndarray, others: np.ndarray) -> Callable[[Inputs], Any]:
        """A function that gives the latent effect's mean at new sites: for the shift, and for each column of others."""
        sums, covariance = PaddedRows(others, shift, float), self.engine.covariance
        kriging = Kriging(covariance, covariance, bool(precision.min() < 0), variances=False)

        def at(new: Inputs) -> tuple[np.ndarray, np.ndarray]:
            found = self._blended(kriging, new, self.patches.shares(new["position"]), precision, sums)
            return found[:, -1], found[:, : others.shape[1]]

        return at

    def _effect(
        self, term: Term, new: Inputs, shares: Shares, precision: np.ndarray, shift: np.ndarray, design: Any
    ) -> Effect:
        kriging = Kriging(self.engine.covariance, term, bool(precision.min() < 0), variances=True)
        found = self._blended(kriging, new, shares, precision, PaddedRows(design, shift, float))
        return Effect(found[:, -1], np.maximum(found[:, 0], 0), found[:, 1], found[:, 2 : 2 + design.shape[1]])

    def _blended(
        self, kriging: Kriging, new: Inputs, shares: Shares, precision: np.ndarray, sums: PaddedRows
    ) -> np.ndarray:
        """The result for each site, averaged over the patches that it has shares in."""
        size, precision = self.members.shape[1], np.append(precision, 0)
        width = self._sites_at_once(shares)
        patch, table = jobs_of(shares, width)
        mesh = own_devices(max(len(self.members), len(patch) // 2) // 2)
        if on_cpu():
            dealer = Dealer.of(mesh, len(self.members), size)
            dealer = replace(dealer, each=max(1, dealer.each // 4 // max(width // _SITES_AT_ONCE[-2], 1)))
        else:
            dealer = Dealer.of(mesh, len(patch), int(np.sqrt(size * (size + width))))
        found, batches = np.zeros((0, 0)), dealer.batches(np.arange(len(patch)))
        ahead = int(np.clip(_VALUES_IN_FLIGHT // (dealer.width * (width + size) * sums.width), 2, _IN_FLIGHT))

        def start(jobs: np.ndarray) -> Any:
            members, sites = self.members[patch[jobs]], take(new, shares.site[table[jobs]])
            at = take(self.inputs, members)
            sites |= kriging.wanted.links(sites, at)
            known = at | kriging.covariance.links(at, at), precision[members], sums.take(members), jobs >= 0
            if self.dtype == np.float32:
                # Far from the region's centre, float32 would leave the distances within a patch few digits.
                origin = known[0]["position"][:, :1].copy()
                known[0]["position"] -= origin
                sites["position"] -= origin
            return patch_effects(kriging, dealer.mesh, *in_dtype((self.params, known, sites), self.dtype))

        with blas_threads_for(size):
            for number, (jobs, results) in enumerate(zip(batches, in_batches(start, batches, ahead), strict=True)):
                progress.report(f"Predicting: {number / len(batches):.0%}")
                found = found if number else np.empty((len(shares.site) + 1, results.shape[2]))
                found[np.where(jobs[:, None] >= 0, table[jobs], -1)] = results
        return sums_by_unit(shares.site, shares.weight, found[:-1])

    def _sites_at_once(self, shares: Shares) -> int:
        counts = np.bincount(shares.patch)
        if len(self.members) == 1:
            # Few shapes, so that small data of any size share compiled code.
            return _SITES_AT_ONCE[-2] if counts[0] <= 2 * _SITES_AT_ONCE[-1] else _SITES_AT_ONCE[-1]
        # Factorising a patch costs about as much as solving for as many new sites as it has members.
        size = self.members.shape[1]
        return min(_SITES_AT_ONCE, key=lambda width: np.sum(-(-counts // width)) * (size + width))

    def at_home(self, precision: np.ndarray, shift: np.ndarray, design: Any = None) -> Effect:
        """The latent effect at the data's own units."""
        design = np.zeros((len(shift), 0)) if design is None else design
        return self._effect(self.engine.covariance, self.inputs, self.patches.at_home(), precision, shift, design)

    def refined(self, data: Responses, factors: np.ndarray) -> np.ndarray:
        """A factor from a block has seen only the neighbours that came before. Match it again given those all round.

        The offset of `data` is the whole linear predictor.
        """
        for _ in range(_MOST_SWEEPS):
            precision, shift = (np.bincount(data.which, data.times * one) for one in factors)
            effect = self.at_home(precision, shift)
            spread = effect.variance - effect.hidden
            change = self._by_entry(_matched, data, factors, effect) - factors
            # Where patches disagree about a sharp factor, its cavity has no variance and the block's factor stands.
            usable = factors[0] * spread[data.which] < 1 if data.chances is not None else change[0] >= -factors[0]
            change[:, ~(np.isfinite(change).all(axis=0) & usable)] = 0
            # The mean square of what each unit's new factors alone would do to its mean and variance, in its scale.
            push = np.bincount(data.which, data.times * (change[1] - change[0] * effect.mean[data.which]))
            sharpened = np.bincount(data.which, data.times * change[0])
            moved = np.average(push**2 * spread + (sharpened * spread) ** 2, weights=np.abs(precision) + 1e-300)
            # Neighbours that nearly always agree all answer the same error at once, and would overshoot together.
            factors = factors + change * (1 if moved < _SETTLED else _DAMPING)
            if moved < _SETTLED:
                break
        return factors

    def coupling(self, data: Responses, factors: np.ndarray, effect: Effect) -> Coupling:
        """For each entry of `data`, whose offset is the whole predictor, given the `effect` at its units."""
        return Coupling(*self._by_entry(_coupled, data, factors, effect))

    def _by_entry(self, kernel: Any, data: Responses, factors: np.ndarray, effect: Effect) -> np.ndarray:
        """A kernel's rows of results, worked out in pieces of one size."""
        mean, variance, hidden = (
            one[data.which] for one in (effect.mean, effect.variance - effect.hidden, effect.hidden)
        )
        whole = data.observed({})._replace(which=None, hidden=hidden), factors.T, mean, variance

        def start(first: int) -> Array:
            observed, factors, mean, variance = jax.tree.map(
                lambda values: lengthened(values[first : first + _ENTRIES_AT_ONCE], _ENTRIES_AT_ONCE), whole
            )
            return kernel(self.engine, self.params, observed, factors.T.copy(), mean, variance)

        return np.hstack(list(in_batches(start, range(0, len(mean), _ENTRIES_AT_ONCE))))[:, : len(mean)]
