"""One update of every row's normal factor, by one sweep of the tree; with the evidence and its slopes at the old ones.

Here a factor is a function of the latent effect and the coefficients' part of the predictor together.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.inference.structure import Smooth
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.approximations.ep import LEAST_SPREAD, slope_in_noise
from spatbin_jax.latent.layout.data import Observed, Responses
from spatbin_jax.latent.tree.algebra import Normal, Sums, UnitMoments
from spatbin_jax.latent.tree.dealing import Traced
from spatbin_jax.latent.tree.solver import Solver, Tree, Upward
from spatbin_jax.numerics.lapack import cholesky
from spatbin_jax.numerics.posterior import triangular_inverse
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import coarse_bucket, in_dtype

_FEWEST_CARRIED = 8


def carried_width(coefficients: int) -> int:
    """With room for the one that comes first. Most formulas fit in the least width, and so share compiled code."""
    return max(_FEWEST_CARRIED, coarse_bucket(1 + coefficients))


def as_carried(values: Any, xp: Any = np, first: float = 0.0) -> Any:
    """From coefficients along the last axis."""
    count, others = values.shape[-1], [(0, 0)] * (values.ndim - 1)
    values = xp.pad(values, [*others, (1, 0)], constant_values=first)
    return xp.pad(values, [*others, (0, carried_width(count) - 1 - count)])


class Coefficients(NamedTuple):
    """What the root does with what is carried. Smooths have their own prior besides this one."""

    held: Any  # the values of those that are not integrated out, and zero for the rest
    integrated: Any  # which
    precision: Any  # of the prior exp(shift·b - b·precision·b / 2)
    shift: Any

    @classmethod
    def holding(cls, beta: Any, penalised: int, xp: Any = np) -> "Coefficients":
        """`beta` is held, and the `penalised` coefficients that follow it are integrated out."""
        held = as_carried(xp.concatenate([beta, xp.zeros(penalised, beta.dtype)]), xp, first=1.0)
        integrated = as_carried(np.arange(len(beta) + penalised) >= len(beta))
        return cls(held, integrated, xp.zeros((len(held), len(held)), held.dtype), xp.zeros_like(held))


class Slopes(NamedTuple):
    """Those of the evidence."""

    values: Any
    carried: Any
    offset: Any  # by leaf and entry
    design: Any  # likewise; None unless it was asked for


class Entries(NamedTuple):
    """(leaves, ..., entries)."""

    proposal: Any  # the next factors
    residual: Any  # their change, scaled so that its sum of squares over a typical precision is in standard errors
    mean: Any  # of the latent effect and the coefficients' part together
    variance: Any
    drift: Any  # see `Approximation.drift`


class Swept(NamedTuple):
    evidence: Any
    slopes: Slopes
    entries: Entries
    carried: Normal
    information: Any  # in what is carried: the data's, with the factors held


@dataclass(frozen=True)
class Model:
    """What is compiled. The parameters come as one vector of `values`: the covariance's, and then the smooths'."""

    engine: Engine
    smooths: tuple[Smooth, ...] = ()
    by_design: bool = False  # whether to find the slopes in the design

    @property
    def names(self) -> tuple[str, ...]:
        return *self.engine.covariance.domains, *(one.parameter for one in self.smooths)

    def of_covariance(self, values: Any) -> Any:
        return values[: len(values) - len(self.smooths)]

    def params(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.names, values, strict=True))

    def observed(self, values: Array, leaf: Responses) -> Observed:
        return self.engine.observed(self.params(values), replace(leaf, X=None))


def _sums(_: None, __: None, leaf: Responses, factors: Array) -> Sums:
    observed = replace(leaf, X=None).observed({})
    precision, shift = observed.kind.usable(factors)
    pulls = (precision[:, None] * leaf.X).at[:, 0].set(-shift)
    carried = (leaf.X.T * leaf.times) @ pulls
    cross = leaf.times[:, None] * pulls
    if leaf.which is not None:
        cross = jax.ops.segment_sum(cross, leaf.which, leaf.units)
    return Sums(observed.by_unit(precision, leaf.units), cross, carried.at[0].set(carried[:, 0]))


@partial(quick_jit, static_argnums=0)
def _at_root(
    smooths: tuple[Smooth, ...], values: Array, message: Array, coefficients: Coefficients
) -> tuple[Array, Normal, Array, Array]:
    """The root's part of the evidence; what is carried; and the slopes in `values` and in what is carried."""
    held, integrated, precision, shift = coefficients
    places = [(place, slice(1 + one.start, 1 + one.stop)) for place, one in enumerate(smooths, -len(smooths))]
    penalty, log_volume = jnp.zeros_like(held), jnp.zeros((), held.dtype)
    for place, columns in places:
        penalty = penalty.at[columns].set(1 / values[place])
        log_volume -= (columns.stop - columns.start) * jnp.log(values[place]) / 2
    precision = precision + jnp.diag(penalty)

    both = integrated[:, None] & integrated
    lower = cholesky(jnp.where(both, message + precision, jnp.eye(len(held), dtype=held.dtype)))
    whitener = triangular_inverse(lower)
    covariance = jnp.where(both, whitener.T @ whitener, 0)
    mean = held + covariance @ (shift - (message + precision) @ held)
    slope = (-message @ mean).at[0].set(0)
    # The rows add half of each shift times its mean. For a quadratic, this term completes the logarithm.
    evidence = mean @ (slope / 2 + shift - precision @ mean / 2) + log_volume - jnp.log(jnp.diag(lower)).sum()
    score, squares = jnp.zeros_like(values), mean**2 + jnp.diag(covariance)
    for place, columns in places:
        score = score.at[place].set(jnp.sum(squares[columns] / values[place] - 1) / (2 * values[place]))
    return evidence, Normal(mean, covariance), score, slope


def _updated(model: Model, shared: Any, leaf: Responses, factors: Array, units: UnitMoments) -> Any:
    """The leaf's part of the evidence and of its slopes, and its `Entries`."""
    values, carried = shared
    link, approximation = model.engine.link, model.engine.approximation
    observed = model.observed(values, leaf)
    factors = observed.kind.usable(factors)
    with_latent = observed.at(units.with_carried)
    with_carried = with_latent + leaf.X @ carried.covariance
    mean = observed.at(units.mean) + leaf.X @ carried.mean
    variance = observed.at(units.variance) + jnp.sum((with_latent + with_carried) * leaf.X, axis=1)
    arguments: Any = link, model.params(values), observed, factors, mean, variance
    seen = leaf.times > 0
    proposal = jnp.where(seen, approximation.matched(*arguments), 0)
    evidence = leaf.times @ jnp.where(seen, approximation.log_ratios(*arguments) + factors[1] * mean / 2, 0)

    def noise_at(values: Array) -> Array:
        return link.noise(model.params(values)) + model.observed(values, leaf).hidden + jnp.zeros_like(mean)

    noise, pull_back = jax.vjp(noise_at, values)
    by_noise = leaf.times * slope_in_noise(link, observed.predictor, noise, factors, mean, variance)
    by_offset = leaf.times * (factors[1] - factors[0] * mean)
    by_design = None
    if model.by_design:
        by_design = by_offset[:, None] * carried.mean - (leaf.times * factors[0])[:, None] * with_carried
    slopes = Slopes(pull_back(jnp.where(seen, by_noise, 0))[0], None, by_offset, by_design)

    sharpened, shifted = proposal - factors
    spread = jnp.sqrt(jnp.maximum(variance + noise, LEAST_SPREAD.get(link.name, 0.0)))
    residual = jnp.sqrt(leaf.times) * jnp.stack([sharpened * spread, shifted - sharpened * mean])
    return evidence, slopes, Entries(proposal, residual, mean, variance, approximation.drift(observed, mean, variance))


class Sweeper:
    """`leaves` holds the responses by leaf, with a design that is `as_carried`. Factors are (leaves, 2, entries)."""

    def __init__(self, model: Model, tree: Tree, leaves: Responses, dealing: type[Traced]) -> None:
        self.model, self.dtype, self.shape = model, leaves.sign.dtype, leaves.inputs["position"].shape[:2]
        self.solver = Solver(model.engine.covariance, tree, dealing)
        self.dealing = self.solver.leaves
        self.leaves, self.entries = self.dealing.placed(leaves), leaves.sign.shape[1]

    def on(self, tree: Tree) -> "Sweeper":
        """With other knots for the same leaves."""
        other = copy(self)
        other.solver = Solver(self.model.engine.covariance, tree, type(self.dealing))
        return other

    def _updated(self, values: Any, carried: Normal, factors: list[Any], units: list[Any]) -> list[Any]:
        rows = replace(self.model, smooths=())  # so that any smooths share this compiled code
        return self.dealing.run(_updated, rows, (values, carried), self.leaves, factors, units)

    def first_factors(self, values: Any, coefficients: Coefficients) -> Any:
        """Those that match each entry alone."""
        xp, width = self.dealing.xp, len(coefficients.held)
        zeros = partial(xp.zeros, dtype=self.dtype)
        variance = self.model.engine.covariance.diagonal(self.model.params(values), {})
        prior = UnitMoments(zeros(self.shape), zeros(self.shape) + variance, zeros((*self.shape, width)))
        carried = Normal(coefficients.held, zeros((width, width)))
        values, carried, prior = in_dtype((self.model.of_covariance(values), carried, prior), self.dtype)
        none = self.dealing.dealt(zeros((self.shape[0], 2, self.entries)))
        updated = self._updated(values, carried, none, self.dealing.dealt(prior))
        return self.dealing.whole([entries.proposal for _, _, entries in updated])

    def _up(self, values: Any, factors: Any) -> tuple[Any, list[Any], Upward]:
        """The covariance's values in the working precision, the factors in batches, and what went up."""
        working = self.model.of_covariance(values).astype(self.dtype)
        batches = self.dealing.dealt(factors.astype(self.dtype, copy=False))
        return working, batches, self.solver.up(working, self.dealing.run(_sums, None, None, self.leaves, batches))

    def information(self, values: Any, factors: Any) -> Any:
        """As in `Swept`, from half a sweep."""
        return self._up(values, factors)[2].message.astype(values.dtype)

    def sweep(self, values: Any, coefficients: Coefficients, factors: Any, scored: bool) -> Swept:
        """Unless `scored`, the slopes in `values` are incomplete. Totals are in the precision of `values`."""
        solver, dealing, model = self.solver, self.dealing, self.model
        working, batches, upward = self._up(values, factors)
        message = upward.message.astype(values.dtype)
        root = _at_root(model.smooths, values, message, coefficients)
        evidence, carried, score, by_carried = jax.device_get(root) if dealing.xp is np else root

        rounded = in_dtype(carried, self.dtype)
        given, of_nodes = solver.to_leaves(working, upward, rounded, np.bool_(scored))
        units, of_leaves = solver.to_units(working, upward, given, np.bool_(scored))
        updated = self._updated(working, rounded, batches, units)
        (of_rows, slopes, entries), of_leaves = dealing.whole(list(zip(updated, of_leaves, strict=True)))
        evidence = evidence + of_rows.sum(dtype=values.dtype) - upward.half_log_det
        of_covariance = of_nodes + (of_leaves + slopes.values).sum(axis=0, dtype=values.dtype)
        score = score + dealing.xp.pad(of_covariance, (0, len(model.smooths)))
        return Swept(evidence, slopes._replace(values=score, carried=by_carried), entries, carried, message)

    def whole_slopes(self, values: Any, coefficients: Coefficients, factors: Any, swept: Swept) -> Slopes:
        """Those of a scored sweep at converged factors, and any that come from the factors' own movement.

        That part is the response of the slopes to adding the drift to the shifts. They are quadratic in the shifts, so
        a central difference is exact.
        """
        if (drift := swept.entries.drift) is None:
            return swept.slopes
        step = self.dealing.xp.stack([0 * drift, drift], axis=1)
        above, below = (self.sweep(values, coefficients, factors + side * step, True).slopes for side in (1, -1))
        return jax.tree.map(lambda own, above, below: own + (above - below) / 2, swept.slopes, above, below)
