"""A latent field's likelihood by expectation propagation, for any link."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.latent.data import LatentData, Observed
from spatbin_jax.latent.engine import Conditioned, Params
from spatbin_jax.mvn.ep import DAMPING, Cavity, cavities, matched_sites, usable
from spatbin_jax.numerics.fixed_point import Solution, Step, implicit, iterate
from spatbin_jax.numerics.posterior import Posterior, posterior

_MOST_STEPS = 200

# Enough for prediction; an optimiser needs far more.
ROUGH = 1e-3


# For a predictor that is normal with this mean and variance: the log-chance of yes, its slope in the mean,
# and minus its curvature.
Link = Callable[[Array, Array], tuple[Array, Array, Array]]


class _Inputs(NamedTuple):
    link: Link
    covariance: Array
    observed: Observed
    nugget: Array


def _tolerance(like: Array) -> float:
    return max(1e-7, 1000 * float(jnp.finfo(like.dtype).eps))


def _cavity(sites: Array, found: Posterior, observed: Observed) -> Cavity:
    return cavities(sites, observed.at(found.mean), observed.at(found.variance))


def _tilted(cavity: Cavity, inputs: _Inputs) -> tuple[Array, Array, Array]:
    """The link's three results, for each entry's outcome given the others."""
    link, _, observed, nugget = inputs
    value, slope, curvature = link(observed.sign * (observed.predictor + cavity.mean), nugget + cavity.variance)
    return value, observed.sign * slope, curvature


def _step(sites: Array, inputs: _Inputs) -> Step:
    _, covariance, observed, nugget = inputs
    sites = usable(sites)
    found = posterior(covariance, *observed.by_location(sites, len(covariance)))
    cavity = _cavity(sites, found, observed)
    proposal = jnp.where(observed.times > 0, matched_sites(cavity, *_tilted(cavity, inputs)[1:]), 0)
    spread = observed.at(found.variance) + nugget
    # The more trials an entry has, the more finely it places the field, and the finer its site must be.
    fineness = jnp.sqrt(jnp.clip(observed.times / 100, 1, 1e6)) if sites.dtype == jnp.float64 else 1
    return Step(proposal, fineness * jnp.stack([spread, jnp.sqrt(spread)]), found)


def solve_sites(
    link: Link, covariance: Array, observed: Observed, nugget: Array, warm: Array, tolerance: float
) -> Solution:
    inputs, warm = lax.stop_gradient((_Inputs(jax.tree_util.Partial(link), covariance, observed, nugget), warm))
    solution = iterate(lambda sites: _step(sites, inputs), warm, tolerance, _MOST_STEPS, DAMPING)
    return solution._replace(x=usable(solution.x))


@jax.custom_jvp
def _log_evidence(inputs: _Inputs, sites: Array, found: Posterior) -> Array:
    observed = inputs.observed
    (precision, shift), cavity = sites, _cavity(sites, found, observed)
    growth = 1 + precision * cavity.variance
    # The cavity's expectation of its own site, which the exact factor's expectation replaces.
    site = (cavity.mean * (2 * shift - precision * cavity.mean) + cavity.variance * shift**2) / growth - jnp.log(growth)
    exact = _tilted(cavity, inputs)[0]
    return observed.times @ (exact + (shift * observed.at(found.mean) - site) / 2) - found.half_log_det


@_log_evidence.defjvp
def _log_evidence_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The evidence is stationary in the sites, so their movement matters only to higher derivatives.
    inputs, change = primals[0], tangents[0]
    sites, found = implicit(_step, *primals[1:], inputs)
    observed = inputs.observed
    # At the fixed point a site has the slope of the factor that it stands for. The factor's own slope would
    # multiply what is left of the iteration's error by the number of trials.
    slope, cavity = sites[1] - sites[0] * observed.at(found.mean), _cavity(sites, found, observed)
    # Only the probit has a nugget, and its chance depends on the mean over the standard deviation alone.
    by_nugget = -slope * (observed.predictor + cavity.mean) / (2 * (inputs.nugget + cavity.variance))
    moved = slope * change.observed.predictor + by_nugget * change.nugget
    by_field = jnp.sum(found.by_covariance() * change.covariance)
    return _log_evidence(*primals), by_field + observed.times @ moved


def nugget_of(params: Params) -> Any:
    return params.get("nugget", 0.0)


def evidence(link: Link, params: Params, covariance: Array, observed: Observed, warm: Array) -> tuple[Array, Array]:
    nugget = jnp.asarray(nugget_of(params), covariance.dtype)
    sites, found, residual = solve_sites(link, covariance, observed, nugget, warm, _tolerance(warm))
    value = _log_evidence(_Inputs(jax.tree_util.Partial(link), covariance, observed, nugget), sites, found)
    return value * jnp.where(residual < 100 * _tolerance(warm), 1, jnp.nan), sites


def condition(link: Link, params: Params, covariance: Array, observed: Observed, warm: Array) -> Conditioned:
    sites, found, residual = solve_sites(link, covariance, observed, jnp.asarray(nugget_of(params)), warm, ROUGH)
    return Conditioned(found, sites[0], residual <= ROUGH)


def cold(data: LatentData) -> np.ndarray:
    return np.zeros((2, *data.sign.shape), data.sign.dtype)
