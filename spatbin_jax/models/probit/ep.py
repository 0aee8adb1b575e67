"""The probit likelihood by expectation propagation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from spatbin_jax.models.latent.data import LatentData, Observed
from spatbin_jax.models.latent.engine import Conditioned, Engine, Params
from spatbin_jax.mvn.ep import DAMPING, Cavity, cavities, matched_sites, usable
from spatbin_jax.numerics.fixed_point import Solution, Step, implicit, iterate
from spatbin_jax.numerics.normal import hazard, log_cdf
from spatbin_jax.numerics.posterior import Posterior, posterior

_MOST_STEPS = 200

# Enough for prediction; an optimiser needs far more.
ROUGH = 1e-3


class _Inputs(NamedTuple):
    covariance: Array
    observed: Observed
    nugget: Array


def _tolerance(like: Array) -> float:
    return max(1e-7, 1000 * float(jnp.finfo(like.dtype).eps))


def _cavity(sites: Array, found: Posterior, observed: Observed) -> Cavity:
    return cavities(sites, observed.at(found.mean), observed.at(found.variance))


def _standardised(cavity: Cavity, observed: Observed, nugget: Array) -> tuple[Array, Array]:
    """z, where Φ(z) is the chance of an entry's outcome given the others; and its slope in the predictor."""
    slope = observed.sign * lax.rsqrt(nugget + cavity.variance)
    return slope * (observed.predictor + cavity.mean), slope


def _step(sites: Array, inputs: _Inputs) -> Step:
    covariance, observed, nugget = inputs
    sites = usable(sites)
    found = posterior(covariance, *observed.by_location(sites, len(covariance)))
    cavity = _cavity(sites, found, observed)
    z, slope = _standardised(cavity, observed, nugget)
    pull = hazard(z)
    proposal = jnp.where(observed.times > 0, matched_sites(cavity, slope * pull, slope**2 * pull * (z + pull)), 0)
    spread = observed.at(found.variance) + nugget
    return Step(proposal, jnp.stack([spread, jnp.sqrt(spread)]), found)


def solve_sites(covariance: Array, observed: Observed, nugget: Array, warm: Array, tolerance: float) -> Solution:
    inputs, warm = lax.stop_gradient((_Inputs(covariance, observed, nugget), warm))
    solution = iterate(lambda sites: _step(sites, inputs), warm, tolerance, _MOST_STEPS, DAMPING)
    return solution._replace(x=usable(solution.x))


@jax.custom_jvp
def _log_evidence(inputs: _Inputs, sites: Array, found: Posterior) -> Array:
    _, observed, nugget = inputs
    (precision, shift), cavity = sites, _cavity(sites, found, observed)
    growth = 1 + precision * cavity.variance
    # The cavity's expectation of its own site, which the exact factor's expectation replaces.
    site = (cavity.mean * (2 * shift - precision * cavity.mean) + cavity.variance * shift**2) / growth - jnp.log(growth)
    exact = log_cdf(_standardised(cavity, observed, nugget)[0])
    return observed.times @ (exact + (shift * observed.at(found.mean) - site) / 2) - found.half_log_det


@_log_evidence.defjvp
def _log_evidence_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The evidence is stationary in the sites, so their movement matters only to higher derivatives.
    inputs, change = primals[0], tangents[0]
    sites, found = implicit(_step, *primals[1:], inputs)
    observed = inputs.observed
    z, slope = _standardised(_cavity(sites, found, observed), observed, inputs.nugget)
    moved = slope * change.observed.predictor - z * slope**2 * change.nugget / 2
    by_field = jnp.sum(found.by_covariance() * change.covariance)
    return _log_evidence(*primals), by_field + (observed.times * hazard(z)) @ moved


def nugget_of(params: Params) -> Any:
    return params.get("nugget", 0.0)


def _evidence(params: Params, covariance: Array, observed: Observed, warm: Array) -> tuple[Array, Array]:
    nugget = jnp.asarray(nugget_of(params), covariance.dtype)
    sites, found, residual = solve_sites(covariance, observed, nugget, warm, _tolerance(warm))
    value = _log_evidence(_Inputs(covariance, observed, nugget), sites, found)
    return value * jnp.where(residual < 100 * _tolerance(warm), 1, jnp.nan), sites


def _condition(params: Params, covariance: Array, observed: Observed, warm: Array) -> Conditioned:
    sites, found, residual = solve_sites(covariance, observed, jnp.asarray(nugget_of(params)), warm, ROUGH)
    return Conditioned(found, sites[0], residual <= ROUGH)


def _probability(params: Params, mean: np.ndarray, variance: Any) -> np.ndarray:
    return special.ndtr(mean / np.sqrt(np.maximum(nugget_of(params) + variance, 1e-300)))


EP = Engine(
    variance=lambda params: 1 - nugget_of(params),
    cold=lambda data: np.zeros((2, *data.sign.shape), data.sign.dtype),
    evidence=_evidence,
    condition=_condition,
    probability=_probability,
    log_chance=lambda params, predictor: log_cdf(predictor * nugget_of(params) ** -0.5),
)


@jax.jit
def probit_ep(params: Params, data: LatentData) -> Array:
    """The spatial probit's log-likelihood by expectation propagation; NaN if that does not settle.

    `params` has `beta` and `range`, and may have `nugget`, `smoothness`, and `angle` with `ratio`.
    """
    return EP(params, data, jnp.asarray(EP.cold(data)))[0]
