"""The algebra of one node or leaf, whose own values follow their exact conditional law given its front.

What a node is *given* is a vector g: a one, then the coefficients, then its front. The one and the coefficients are
*carried* by every node. A *message* is a matrix Q that stands for the factor exp(-gᵀQg / 2), up to a constant.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.units import Inputs
from spatbin_jax.numerics.lapack import cholesky, solve_lower
from spatbin_jax.numerics.posterior import balanced, posterior, triangular_inverse


class Points(NamedTuple):
    """A front, and then a node's own knots or a leaf's units."""

    inputs: Inputs
    real: Any  # false for padding, which is independent of all else


class Sums(NamedTuple):
    """The normal factors of a leaf's rows, as a quadratic form in its units' values and in what is carried."""

    precision: Any  # (units,)
    cross: Any  # (units, carried)
    carried: Any  # (carried, carried)


class Normal(NamedTuple):
    mean: Any
    covariance: Any


class UnitMoments(NamedTuple):
    mean: Any
    variance: Any
    with_carried: Any  # (units, carried) covariances


class Eliminated(NamedTuple):
    """What is left when own values are integrated out. Their prior is normal about B front, with covariance D."""

    whitener: Array  # the inverse of the Cholesky factor of the front's covariance
    regression: Array  # B
    gain: Array  # the own values' posterior mean is this times g
    residual: Array  # D⁻¹ (that mean - B front) is this times g
    spread: Array  # their posterior covariance given g; for a leaf, its diagonal
    observed: Array  # the inverse of D plus the data's own covariance


@dataclass(frozen=True)
class Covariance:
    """A term as a function of the vector of its parameters' values, whose first `front` points are a front."""

    term: Term
    front: int

    def params(self, values: Array) -> dict[str, Array]:
        return dict(zip(self.term.domains, values, strict=True))

    def matrix(self, values: Array, points: Points, is_leaf: bool) -> Array:
        """A knot is the field plus a trace of noise, so that the knots of a smooth field have a Cholesky factor.

        A unit's own variance is exact, whatever the knots are.
        """
        real = points.real
        matrix = self.term.matrix(self.params(values), points.inputs, points.inputs)
        is_knot = jnp.arange(len(real)) < (self.front if is_leaf else len(real))
        noise = float(jnp.finfo(values.dtype).eps) ** 0.6 * is_knot.astype(values.dtype)
        on_diagonal = jnp.eye(len(real), dtype=values.dtype)
        return jnp.where(real[:, None] & real, matrix * (1 + on_diagonal * noise), on_diagonal)


def _joined(parts: list[list[Array]]) -> Array:
    """As `jnp.block`. XLA would otherwise fuse the joining into its reader, and test every element's place."""
    return lax.optimization_barrier(jnp.block(lax.optimization_barrier(parts)))


def _inverse_factor(lower: Array) -> Array:
    """The root has an empty front, which LAPACK refuses."""
    return triangular_inverse(lower) if len(lower) else lower


def _over_given(regression: Array, carried: int) -> Array:
    return jnp.pad(regression, ((0, 0), (carried, 0)))


def _given_front(matrix: Array, front: int) -> tuple[Array, Array, Array]:
    """For a leaf: its front's whitener; its units' covariances with the whitened front; and D."""
    whitener = _inverse_factor(cholesky(matrix[:front, :front])) if front else matrix[:0, :0]
    basis = matrix[front:, :front] @ whitener.T
    return whitener, basis, matrix[front:, front:] - basis @ basis.T


def leaf_up(covariance: Covariance, values: Array, points: Points, sums: Sums) -> tuple[Eliminated, Any]:
    """What the way down needs; and the leaf's message with its half log-determinant."""
    carried = len(sums.carried)
    whitener, basis, unexplained = _given_front(covariance.matrix(values, points, is_leaf=True), covariance.front)
    regression = basis @ whitener
    alone = posterior(unexplained, sums.precision, jnp.zeros_like(sums.precision))

    pull = _joined([[sums.cross, sums.precision[:, None] * regression]])
    observed = alone.whitener.T @ alone.whitener
    residual = observed @ (pull * (-1 / alone.root**2)[:, None])
    gain = _over_given(regression, carried) + unexplained @ residual
    message = jnp.vstack([sums.cross.T @ gain, -regression.T @ residual])
    message = message.at[:carried, :carried].add(sums.carried)
    eliminated = Eliminated(whitener, regression, gain, residual, alone.variance, observed)
    return eliminated, (message, alone.half_log_det)


def _with_carried(handed: Array, carried: int) -> Array:
    """The places of all that each child is given. Padding takes the first knot's, where it does no harm."""
    places = jnp.broadcast_to(jnp.arange(carried, dtype=handed.dtype), (len(handed), carried))
    return jnp.hstack([places, carried + jnp.maximum(handed, 0)])


def _added_up(messages: Array, places: Array, size: int) -> Array:
    """The children's messages, as one form in what is carried and the node's points."""
    flat = jnp.zeros(size * size, messages.dtype).at[places[:, :, None] * size + places[:, None]]
    return flat.add(messages, mode="promise_in_bounds", wrap_negative_indices=False).reshape(size, size)


def node_up(
    covariance: Covariance, values: Array, points: Points, handed: Array, messages: Array
) -> tuple[Eliminated, Any]:
    """What the way down needs; and the node's message with its half log-determinant.

    `handed` is (children, front): the node's point for each place of each child's front, or -1.
    """
    front, carried = covariance.front, messages.shape[1] - handed.shape[1]
    given = carried + front
    lower = cholesky(covariance.matrix(values, points, is_leaf=False))
    whitener = _inverse_factor(lower[:front, :front])
    regression = lower[front:, :front] @ whitener
    root = lower[front:, front:]

    total = _added_up(messages, _with_carried(handed, carried), carried + len(lower))
    own, cross = total[given:, given:], total[given:, :given]
    inner = cholesky(jnp.eye(len(own), dtype=own.dtype) + root.T @ own @ root)
    half = solve_lower(inner, root.T)
    spread = half.T @ half
    prior_mean = _over_given(regression, carried)
    gain = prior_mean - spread @ (cross + own @ prior_mean)
    residual = -(cross + own @ gain)
    message = total[:given, :given] + cross.T @ gain - prior_mean.T @ residual
    eliminated = Eliminated(whitener, regression, gain, residual, spread, own - own @ spread @ own)
    return eliminated, (message, jnp.log(jnp.diag(inner)).sum())


def _score(
    covariance: Covariance, shared: tuple[Array, Array], points: Points, saved: Eliminated, given: Normal, is_leaf: bool
) -> Array:
    """By Fisher's identity: the posterior mean of the derivative of the own values' log prior, given the front."""
    values, wanted = shared

    def score() -> Array:
        moments = saved.residual @ (given.covariance + jnp.outer(given.mean, given.mean))
        by_unexplained = (moments @ saved.residual.T - saved.observed) / 2
        by_regression = moments[:, len(given.mean) - covariance.front :] @ saved.whitener.T @ saved.whitener
        explained = by_unexplained @ saved.regression
        by_front = saved.regression.T @ (explained - by_regression)
        slopes = _joined([[by_front, jnp.zeros_like(explained.T)], [by_regression - 2 * explained, by_unexplained]])
        return jax.vjp(lambda values: covariance.matrix(values, points, is_leaf), values)[1](slopes)[0]

    return lax.cond(wanted, score, lambda: jnp.zeros_like(values))


def node_down(
    covariance: Covariance, shared: Any, points: Points, handed: Array, saved: Eliminated, given: Normal
) -> tuple[Normal, Array]:
    """The posterior of what each child is given, and the node's score. `shared` is the values, and whether to score."""
    carried = len(given.mean) - covariance.front
    across = saved.gain @ given.covariance
    mean = jnp.concatenate([given.mean, saved.gain @ given.mean])
    joint = _joined([[given.covariance, across.T], [across, across @ saved.gain.T + saved.spread]])

    children = jax.vmap(lambda places: Normal(mean[places], joint[places][:, places]))(_with_carried(handed, carried))
    return children, _score(covariance, shared, points, saved, given, is_leaf=False)


def leaf_down(
    covariance: Covariance, shared: Any, points: Points, saved: Eliminated, given: Normal
) -> tuple[UnitMoments, Array]:
    """The posterior of each unit's value, and the leaf's score."""
    across = saved.gain @ given.covariance
    moments = UnitMoments(
        mean=saved.gain @ given.mean,
        variance=saved.spread + jnp.sum(across * saved.gain, axis=1),
        with_carried=across[:, : len(given.mean) - covariance.front],
    )
    return moments, _score(covariance, shared, points, saved, given, is_leaf=True)


def leaf_at_new_sites(
    kind: tuple[Covariance, bool], values: Array, points: Points, sums: Sums, front: Normal, new: Inputs
) -> Array:
    """(sites, columns) for sites that fall in this leaf: their variance and its hidden part, if `kind` asks for
    those; and then how their mean follows each thing that is carried. `front.mean` says that of the front.
    """
    (covariance, with_variances), split = kind, kind[0].front
    term, params = covariance.term, covariance.params(values)
    whitener, basis, unexplained = _given_front(covariance.matrix(values, points, is_leaf=True), split)
    root, matrix = balanced(unexplained, sums.precision)
    observed = triangular_inverse(cholesky(matrix)) * root

    cross = jnp.where(points.real, term.matrix(params, new, points.inputs), 0)
    on_front = cross[:, :split] @ whitener.T
    on_units = (cross[:, split:] - on_front @ basis.T) @ observed.T
    gain = (on_front - on_units @ (observed @ basis)) @ whitener
    means = gain @ front.mean - on_units @ (observed @ (sums.cross / root[:, None] ** 2))
    if not with_variances:
        return means
    explained = jnp.sum(on_front**2, axis=1) + jnp.sum(on_units**2, axis=1)
    variance = term.diagonal(params, new) - explained + jnp.sum(gain @ front.covariance * gain, axis=1)
    return jnp.column_stack([variance, term.hidden(params, new) + jnp.zeros_like(variance), means])
