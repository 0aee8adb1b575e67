"""Laplace's approximation to a likelihood with a latent normal field, and its gradient through the mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from spatbin_jax.errors import InputError
from spatbin_jax.latent.approximations.engine import Approximation, Conditioned
from spatbin_jax.latent.layout.data import Observed, Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.links import Link
from spatbin_jax.numerics.fixed_point import Step, implicit
from spatbin_jax.numerics.lapack import solve_factored
from spatbin_jax.numerics.logistic import log_sigmoid, sigmoid
from spatbin_jax.numerics.posterior import balanced, factorise, inverse_and_half_log_det, posterior

# contributions(field, data) gives each location's log-likelihood, which is concave in that location's value alone.
Contributions = Callable[[Array, Any], Array]

_ITERATIVE_FROM, _MOST_STEPS = 600, 100


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda field: jax.jvp(function, (field,), (jnp.ones_like(field),))[1]


@partial(jax.jit, static_argnums=0)  # so that its many uses are traced once
def score_and_weight(contributions: Contributions, field: Array, data: Any) -> tuple[Array, Array]:
    score, bend = jax.jvp(_slope(lambda at: contributions(at, data)), (field,), (jnp.ones_like(field),))
    return score, -bend


def _newton_change(covariance: Array, weight: Array, residual: Array) -> Array:
    """(I + WK)⁻¹ residual. For a large K, conjugate gradients cost a fraction of a factorisation."""
    # Where the weight is small, the result is the residual less a correction. Where it is large, as with many
    # trials, those two would cancel, so that part of the residual goes through the solver whole.
    root, light = jnp.sqrt(weight), jnp.where(weight < 1, residual, 0)
    right = (residual - light) / jnp.maximum(root, 1) - root * (covariance @ light)
    if len(weight) < _ITERATIVE_FROM:
        return light + root * solve_factored(factorise(covariance, weight)[1], right)
    # The gradient multiplies what is left of the mode's error by the weights, so large ones need a finer solution.
    tolerance = 1e-5 / jnp.maximum(weight.max() / 100, 1)
    return light + root * cg(lambda v: v + root * (covariance @ (root * v)), right, tol=tolerance)[0]


def find_mode(contributions: Contributions, covariance: Array, data: Any, warm: Array) -> tuple[Array, Array, Array]:
    """The field's mode, K⁻¹ times it, and whether Newton's method settled. Not for differentiating."""
    covariance, data, warm = lax.stop_gradient((covariance, data, warm))
    eps = float(jnp.finfo(warm.dtype).eps)
    tolerance = max(1e-6, 1000 * eps)

    def height(weights: Array, field: Array) -> Array:
        return contributions(field, data).sum() - weights @ field / 2

    def advance(state: Any) -> Any:
        count, weights, field, around, _ = state
        # The first step expands about the warm start, which is a field with no known K⁻¹ field.
        score, weight = score_and_weight(contributions, around, data)
        change = _newton_change(covariance, weight, score + weight * (around - field) - weights)
        moved, floor = covariance @ change, height(weights, field)
        floor -= 1000 * eps * (1 + jnp.abs(floor))
        length = lax.while_loop(
            lambda length: (height(weights + length * change, field + length * moved) < floor) & (length > 1e-9),
            lambda length: length / 2,
            jnp.ones((), warm.dtype),
        )
        reached = field + length * moved
        return count + 1, weights + length * change, reached, reached, jnp.abs(moved).max()

    zero, far = jnp.zeros_like(warm), jnp.array(jnp.inf, warm.dtype)
    _, weights, field, _, size = lax.while_loop(
        lambda state: (state[-1] > tolerance) & (state[0] < _MOST_STEPS), advance, (0, zero, zero, warm, far)
    )
    return field, weights, size < 100 * tolerance


class _Curvature(NamedTuple):
    inverse: Array  # (K + W⁻¹)⁻¹
    variance: Array  # the diagonal of (K⁻¹ + W)⁻¹
    half_log_det: Array


def _curvature(covariance: Array, weight: Array) -> _Curvature:
    root, matrix = balanced(covariance, weight)
    inverse, half_log_det = inverse_and_half_log_det(matrix)
    inverse = root[:, None] * inverse * root
    # (K⁻¹ + W)⁻¹ = K (K + W⁻¹)⁻¹ W⁻¹, which loses no digits at a small weight.
    return _Curvature(inverse, jnp.sum(covariance * inverse, axis=1) / root**2, half_log_det)


def _newton_step(contributions: Contributions, field: Array, inputs: Any) -> Step:
    covariance, data = inputs
    score, weight = score_and_weight(contributions, field, data)
    found, target = _curvature(covariance, weight), covariance @ (score + weight * field)
    return Step(target - covariance @ (found.inverse @ target), jnp.ones_like(field), found)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _evidence(contributions: Contributions, through_mode: bool, inputs: Any, field: Array, found: _Curvature) -> Array:
    score = score_and_weight(contributions, field, inputs[1])[0]
    # At the mode the score is K⁻¹ field. In this form, an error in the mode enters only by its square.
    prior = score @ (inputs[0] @ score) / 2 - score @ field
    return contributions(field, inputs[1]).sum() + prior - found.half_log_det


@_evidence.defjvp
def _evidence_jvp(contributions: Contributions, through_mode: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    covariance, data = inputs = primals[0]
    field, found = implicit(partial(_newton_step, contributions), *primals[1:], inputs)
    score = score_and_weight(contributions, field, data)[0]
    drift, variance = jnp.zeros_like(field), jnp.zeros_like(field)
    if through_mode:
        # The determinant changes with the weights: directly, and because the mode moves.
        variance = found.variance
        pull = -variance * _slope(lambda at: score_and_weight(contributions, at, data)[1])(field) / 2
        drift = pull - found.inverse @ (covariance @ pull)

    def through_data(data: Any) -> Array:
        score, weight = score_and_weight(contributions, field, data)
        return contributions(field, data).sum() + (covariance @ drift) @ score - variance @ weight / 2

    by_covariance = jnp.outer(score / 2 + drift, score) - found.inverse / 2
    change = jnp.sum(by_covariance * tangents[0][0]) + jax.jvp(through_data, (data,), (tangents[0][1],))[1]
    return _evidence(contributions, through_mode, *primals), change


def log_evidence(
    contributions: Contributions, covariance: Array, data: Any, warm: Array, through_mode: bool = True
) -> tuple[Array, Array]:
    """The approximate log-likelihood, NaN if no mode is found; and the mode.

    Without `through_mode`, the gradient treats the mode and its weights as fixed. That is the residual
    which vanishes at a fixed point of Laplace EM.
    """
    field, _, settled = find_mode(contributions, covariance, data, warm)
    found = _curvature(*lax.stop_gradient((covariance, score_and_weight(contributions, field, data)[1])))
    return _evidence(contributions, through_mode, (covariance, data), field, found) * jnp.where(
        settled, 1, jnp.nan
    ), field


def logit_contributions(field: Array, observed: Observed) -> Array:
    if observed.kind.signed:
        raise InputError("Laplace's approximation is for exact responses. Use expectation propagation.")
    return observed.by_unit(log_sigmoid(observed.sign * (observed.predictor + observed.at(field))), len(field))


@dataclass(frozen=True)
class Laplace(Approximation):
    """For the logit. The probit with no nugget is a step, which has no curvature to expand."""

    through_mode: bool = True

    links: ClassVar[tuple[str, ...]] = ("logit",)

    def cold(self, data: Responses) -> np.ndarray:
        return np.zeros(data.units, data.sign.dtype)

    def evidence(
        self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array, tolerance: Any
    ) -> tuple[Array, Array]:
        # Newton's method doubles its digits at each step, so stopping short would save little.
        return log_evidence(logit_contributions, covariance, observed._replace(hidden=None), warm, self.through_mode)

    def condition(self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array) -> Conditioned:
        field, _, settled = find_mode(logit_contributions, covariance, observed, warm)
        factors = self.factors(observed, field)
        return Conditioned(posterior(covariance, *observed.by_unit(factors, len(field))), factors, settled)

    def factors(self, observed: Observed, warm: Array) -> Array:
        return _expanded_at(observed, observed.at(warm))

    def matched(
        self, link: Link, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array
    ) -> Array:
        return _expanded_at(observed, mean)

    def log_ratios(
        self, link: Link, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array
    ) -> Array:
        return log_sigmoid(observed.sign * (observed.predictor + mean)) - mean * (factors[1] - factors[0] * mean / 2)

    def drift(self, observed: Observed, mean: Array, variance: Array) -> Array:
        chance = sigmoid(observed.predictor + mean)
        return -variance * chance * (1 - chance) * (1 - 2 * chance) / 2


def _expanded_at(observed: Observed, value: Array) -> Array:
    """The factors that have the slope and curvature of each entry's likelihood at this latent value."""
    signed = observed.sign * (observed.predictor + value)
    precision = sigmoid(signed) * sigmoid(-signed)
    return jnp.stack([precision, observed.sign * sigmoid(-signed) + precision * value])


LAPLACE = Laplace()

# The same value, with EM's residual in place of the gradient.
EM_RESIDUAL = Laplace(through_mode=False)
