"""Expectation propagation, for any link."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.latent.approximations.engine import Approximation, Conditioned
from spatbin_jax.latent.layout.data import Observed, Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.kinds import Coupling, Expected, Imperfect
from spatbin_jax.latent.observations.links import Link, Logit
from spatbin_jax.mvn.ep import DAMPING, Cavity, cavities, matched_factors
from spatbin_jax.numerics.fixed_point import Step, implicit, iterate
from spatbin_jax.numerics.logistic import sigmoid
from spatbin_jax.numerics.posterior import Factorised, Moments, posterior, signed_moments

_MOST_STEPS, _LONG = 200, 1e3

# Enough for prediction; an optimiser needs far more.
_ROUGH = 1e-3
# By link. Under a faint field the factors hardly move the latent values, but they still give the gradient.
LEAST_SPREAD = {"logit": 0.1}


class _Given(NamedTuple):
    link: Link
    covariance: Array
    observed: Observed
    noise: Array


def finest(like: Array) -> float:
    return max(1e-7, 1000 * float(jnp.finfo(like.dtype).eps))


def _given(link: Link, params: Params, covariance: Array, observed: Observed) -> _Given:
    noise = jnp.asarray(link.noise(params) + observed.hidden, observed.sign.dtype)
    return _Given(link, covariance, observed._replace(hidden=None), noise)


def _cavity(factors: Array, found: Moments | Factorised, observed: Observed) -> Cavity:
    return cavities(factors, observed.at(found.mean), observed.at(found.variance))


def _expected(cavity: Cavity, given: _Given) -> Expected:
    """Of each entry's response, given the others."""
    return given.observed.expected(given.link, cavity.mean, given.noise + cavity.variance)


def _matched(cavity: Cavity, given: _Given) -> Array:
    expected = _expected(cavity, given)
    return jnp.where(given.observed.times > 0, matched_factors(cavity, expected.slope, expected.curvature), 0)


def _first_factors(given: _Given) -> Array:
    """Roughly those that match each entry alone. A logistic curve stands in for the link, as it is quick to compile."""
    link, covariance, observed, noise = given
    if observed.kind.signed:
        return jnp.zeros((2, len(observed.sign)), covariance.dtype)
    prior = Cavity(jnp.zeros_like(observed.sign), observed.at(jnp.diag(covariance)))
    steepness = lax.rsqrt((link.own_variance + noise + prior.variance) / Logit.own_variance)
    surprise = sigmoid(-steepness * observed.sign * observed.predictor)
    slope, curvature = observed.sign * steepness * surprise, steepness**2 * surprise * (1 - surprise)
    return jnp.where(observed.times > 0, matched_factors(prior, slope, curvature), 0)


def _step(factors: Array, given: _Given, least_spread: float = 0.0) -> Step:
    _, covariance, observed, noise = given
    factors = observed.kind.usable(factors)
    found = (signed_moments if observed.kind.signed else posterior)(
        covariance, *observed.by_unit(factors, len(covariance))
    )
    variance = observed.at(found.variance)
    proposal = _matched(_cavity(factors, found, observed), given)
    step = Step(proposal, residual_scale(jnp.maximum(variance + noise, least_spread), observed.times), found)
    return retreating(step, factors, variance, found.half_log_det) if observed.kind.signed else step


def retreating(step: Step, factors: Array, variance: Array, log_integral: Array) -> Step:
    """Negative precisions, updated together, can overshoot and leave the posterior or a cavity with no integral.

    The next step is then towards none of them, and counts as a long one, so that the iteration slows down.
    """
    proper = jnp.isfinite(log_integral) & jnp.all(factors[0] * variance < 1)
    positive = factors.at[0].set(jnp.maximum(factors[0], 0))
    return Step(jnp.where(proper, step.proposal, positive), jnp.where(proper, step.scale, _LONG), step.extra)


def coupling(link: Link, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array) -> Coupling:
    """If these factors give each entry's latent value this mean and variance."""
    cavity = cavities(factors, mean, variance)
    found = Coupling.of(_expected(cavity, _given(link, params, variance, observed)), factors[0], cavity.variance)
    return jax.tree.map(lambda values: jnp.where(observed.times > 0, values, 0), found)


def residual_scale(spread: Array, times: Array) -> Array:
    """What turns a change in each entry's factor into one free of units, if its latent value has this variance."""
    # The more trials an entry has, the more finely it places the latent value, and the finer its factor must be.
    fineness = jnp.sqrt(jnp.clip(times / 100, 1, 1e6)) if spread.dtype == jnp.float64 else 1
    return fineness * jnp.stack([spread, jnp.sqrt(spread)])


def recentred(factors: Array, by: Array) -> Array:
    """The same factors, as functions of the latent value plus `by`."""
    return jnp.stack([factors[0], factors[1] + factors[0] * by])


def _log_ratios(cavity: Cavity, factors: Array, given: _Given) -> Array:
    """The logarithm of the cavity's expectation of the true factor, over that of the normal one."""
    precision, shift = factors
    growth = 1 + precision * cavity.variance
    exponent = (cavity.mean * (2 * shift - precision * cavity.mean) + cavity.variance * shift**2) / growth
    return _expected(cavity, given).value - (exponent - jnp.log(growth)) / 2


def slope_in_noise(link: Link, predictor: Array, noise: Array, factors: Array, mean: Array, variance: Array) -> Array:
    """What one trial adds to the evidence's slope in its noise's variance, once the factors have converged."""
    cavity = cavities(factors, mean, variance)
    slope = factors[1] - factors[0] * mean
    curvature = factors[0] * (1 - factors[0] * variance)
    return link.by_noise(predictor + cavity.mean, noise + cavity.variance, slope, curvature)


@jax.custom_jvp
def _log_evidence(given: _Given, factors: Array, found: Moments | Factorised) -> Array:
    observed = given.observed
    ratios = _log_ratios(_cavity(factors, found, observed), factors, given)
    return observed.times @ (ratios + factors[1] * observed.at(found.mean) / 2) - found.half_log_det


@_log_evidence.defjvp
def _log_evidence_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The evidence is stationary in the factors, so their movement matters only to higher derivatives.
    given, change = primals[0], tangents[0]
    factors, found = implicit(_step, *primals[1:], given)
    observed = given.observed
    # At the fixed point a normal factor has the slope of the true one that it stands for. The true one's own slope
    # would multiply what is left of the iteration's error by the number of trials.
    mean, variance = observed.at(found.mean), observed.at(found.variance)
    slope, cavity = factors[1] - factors[0] * mean, _cavity(factors, found, observed)
    by_noise = slope_in_noise(given.link, observed.predictor, given.noise, factors, mean, variance)
    moved = slope * change.observed.predictor + by_noise * change.noise
    if isinstance(observed.kind, Imperfect):
        moved += observed.kind.change(_expected(cavity, given).present, change.observed.kind)
    return _log_evidence(*primals), jnp.sum(found.by_covariance() * change.covariance) + observed.times @ moved


@dataclass(frozen=True)
class Propagation(Approximation):
    """A warm start holds the factors as functions of the whole predictor, so that it suits other coefficients too."""

    def cold(self, data: Responses) -> np.ndarray:
        return np.zeros((2, *data.sign.shape), data.sign.dtype)

    def evidence(
        self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array, tolerance: Any
    ) -> tuple[Array, Array]:
        given = _given(link, params, covariance, observed)
        held, warm = lax.stop_gradient((given, warm))
        tolerance = finest(warm) if tolerance is None else jnp.maximum(tolerance, finest(warm))
        least = LEAST_SPREAD.get(link.name, 0.0)
        start = jnp.where(jnp.any(warm), self.factors(held.observed, warm), _first_factors(held))
        solution = iterate(lambda factors: _step(factors, held, least), start, tolerance, _MOST_STEPS, 1.0)
        value = _log_evidence(given, observed.kind.usable(solution.x), solution.extra)
        settled = solution.residual < jnp.maximum(100 * finest(warm), tolerance)
        return value * jnp.where(settled, 1, jnp.nan), recentred(
            observed.kind.usable(solution.following), held.observed.predictor
        )

    def condition(self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array) -> Conditioned:
        given = lax.stop_gradient(_given(link, params, covariance, observed))
        solution = iterate(lambda factors: _step(factors, given), warm, _ROUGH, _MOST_STEPS, DAMPING)
        return Conditioned(solution.extra, observed.kind.usable(solution.x), solution.residual <= _ROUGH)

    def factors(self, observed: Observed, warm: Array) -> Array:
        return recentred(warm, -observed.predictor)

    def matched(
        self, link: Link, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array
    ) -> Array:
        return _matched(cavities(factors, mean, variance), _given(link, params, variance, observed))

    def log_ratios(
        self, link: Link, params: Params, observed: Observed, factors: Array, mean: Array, variance: Array
    ) -> Array:
        return _log_ratios(cavities(factors, mean, variance), factors, _given(link, params, variance, observed))


EP = Propagation()
