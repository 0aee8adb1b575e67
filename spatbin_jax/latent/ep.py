"""Expectation propagation, for any link. Each trial's likelihood is replaced by a normal factor exp(νf - τf²/2).

`factors` is the (2, entries) array of τ and ν. The trials of one entry share theirs.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.latent.data import Observed, Responses
from spatbin_jax.latent.engine import Approximation, Conditioned
from spatbin_jax.latent.links import Link
from spatbin_jax.latent.units import Params
from spatbin_jax.mvn.ep import DAMPING, Cavity, cavities, matched_factors, usable
from spatbin_jax.numerics.fixed_point import Solution, Step, implicit, iterate
from spatbin_jax.numerics.posterior import Posterior, posterior

_MOST_STEPS = 200

# Enough for prediction; an optimiser needs far more.
_ROUGH = 1e-3


class _Given(NamedTuple):
    link: Link
    covariance: Array
    observed: Observed
    noise: Array


def _tolerance(like: Array) -> float:
    return max(1e-7, 1000 * float(jnp.finfo(like.dtype).eps))


def _cavity(factors: Array, found: Posterior, observed: Observed) -> Cavity:
    return cavities(factors, observed.at(found.mean), observed.at(found.variance))


def _tilted(cavity: Cavity, given: _Given) -> tuple[Array, Array, Array]:
    """The log-chance of each entry's outcome given the others, its slope in the mean, and minus its curvature."""
    link, _, observed, noise = given
    value, slope, curvature = link.smoothed(observed.sign * (observed.predictor + cavity.mean), noise + cavity.variance)
    return value, observed.sign * slope, curvature


def _step(factors: Array, given: _Given) -> Step:
    _, covariance, observed, noise = given
    factors = usable(factors)
    found = posterior(covariance, *observed.by_unit(factors, len(covariance)))
    cavity = _cavity(factors, found, observed)
    proposal = jnp.where(observed.times > 0, matched_factors(cavity, *_tilted(cavity, given)[1:]), 0)
    spread = observed.at(found.variance) + noise
    # The more trials an entry has, the more finely it places the latent value, and the finer its factor must be.
    fineness = jnp.sqrt(jnp.clip(observed.times / 100, 1, 1e6)) if factors.dtype == jnp.float64 else 1
    return Step(proposal, fineness * jnp.stack([spread, jnp.sqrt(spread)]), found)


def _solve(given: _Given, warm: Array, tolerance: float) -> Solution:
    given, warm = lax.stop_gradient((given, warm))
    solution = iterate(lambda factors: _step(factors, given), warm, tolerance, _MOST_STEPS, DAMPING)
    return solution._replace(x=usable(solution.x))


@jax.custom_jvp
def _log_evidence(given: _Given, factors: Array, found: Posterior) -> Array:
    observed = given.observed
    (precision, shift), cavity = factors, _cavity(factors, found, observed)
    growth = 1 + precision * cavity.variance
    # Twice the logarithm of the cavity's expectation of its normal factor, which that of the true one replaces.
    normal = (cavity.mean * (2 * shift - precision * cavity.mean) + cavity.variance * shift**2) / growth - jnp.log(
        growth
    )
    exact = _tilted(cavity, given)[0]
    return observed.times @ (exact + (shift * observed.at(found.mean) - normal) / 2) - found.half_log_det


@_log_evidence.defjvp
def _log_evidence_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The evidence is stationary in the factors, so their movement matters only to higher derivatives.
    given, change = primals[0], tangents[0]
    factors, found = implicit(_step, *primals[1:], given)
    observed = given.observed
    # At the fixed point a normal factor has the slope of the true one that it stands for. The true one's own slope
    # would multiply what is left of the iteration's error by the number of trials.
    slope, cavity = factors[1] - factors[0] * observed.at(found.mean), _cavity(factors, found, observed)
    # Only the probit has noise, and its chance depends on the mean over the standard deviation alone.
    by_noise = -slope * (observed.predictor + cavity.mean) / (2 * (given.noise + cavity.variance))
    moved = slope * change.observed.predictor + by_noise * change.noise
    return _log_evidence(*primals), jnp.sum(found.by_covariance() * change.covariance) + observed.times @ moved


@dataclass(frozen=True)
class Propagation(Approximation):
    def cold(self, data: Responses) -> np.ndarray:
        return np.zeros((2, *data.sign.shape), data.sign.dtype)

    def evidence(
        self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array
    ) -> tuple[Array, Array]:
        given = _Given(link, covariance, observed, jnp.asarray(link.noise(params), covariance.dtype))
        factors, found, residual = _solve(given, warm, _tolerance(warm))
        return _log_evidence(given, factors, found) * jnp.where(residual < 100 * _tolerance(warm), 1, jnp.nan), factors

    def condition(self, link: Link, params: Params, covariance: Array, observed: Observed, warm: Array) -> Conditioned:
        given = _Given(link, covariance, observed, jnp.asarray(link.noise(params)))
        factors, found, residual = _solve(given, warm, _ROUGH)
        return Conditioned(found, factors[0], residual <= _ROUGH)


EP = Propagation()
