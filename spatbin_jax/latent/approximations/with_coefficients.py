"""A dense likelihood with the coefficients integrated out too, in the same iteration as the latent effect.

Maximising over them instead would put rare events' probabilities too high, since their posterior is skewed.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.approximations.ep import LEAST_SPREAD, coupling, residual_scale, retreating
from spatbin_jax.latent.covariance.local_noise import LocalNoise, Neighbourhoods
from spatbin_jax.latent.layout.data import Observed, Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.kinds import Coupling
from spatbin_jax.numerics.fixed_point import Step, iterate
from spatbin_jax.numerics.lapack import cholesky
from spatbin_jax.numerics.posterior import posterior, signed_moments, triangular_inverse
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import map_over

# The evidence is stationary in the factors, so its error is about the square of this.
_SETTLED, _MOST_STEPS = 3e-3, 200
# The most that the factors' errors may move a coefficient, in its standard deviations.
_ACCURACY = 0.02


class NormalPrior(NamedTuple):
    """The coefficients' prior, as the factor exp(shift·b - b·precision·b / 2) in their change b."""

    precision: Any
    shift: Any


class Detecting(NamedTuple):
    """How the sites' histories follow the coefficients; see `Visits`. Its columns are padded as the design's are."""

    gradients: Any
    roots: Any
    entry: Any  # of each visit


class Problem(NamedTuple):
    """What is the same at every point."""

    block: Responses  # whose offset holds the whole predictor, at the coefficients from which changes are measured
    X: Any
    weight: Any  # a typical trial's precision
    neighbourhoods: Neighbourhoods
    detecting: Detecting | None


class _Joint(NamedTuple):
    change: Array  # the coefficients' mean, less those in the predictor
    covariance: Array
    mean: Array  # by entry: of the latent effect and that change together
    variance: Array
    log_integral: Array  # of the priors times the normal factors


class Integrated(NamedTuple):
    loglik: Any
    log_scale: Any  # of the local noise
    settled: Any
    change: Any
    covariance: Any
    factors: Any  # (2, entries), in the latent effect alone, with the coefficients at their mean
    mean: Any  # of each entry's whole predictor
    variance: Any
    following: Any  # the factors after one more step; nearby points start from an interpolation of these


class _Added(NamedTuple):
    """What detection adds to the sums over the entries."""

    weighted: Any = 0.0  # (entries, coefficients): beside precision times design
    information: Any = 0.0
    score: Any = 0.0


def _joint(
    covariance: Array, observed: Observed, X: Array, prior: NormalPrior, factors: Array, added: _Added
) -> _Joint:
    units = len(covariance)
    precision, shift = observed.by_unit(factors, units)
    weighted = factors[0][:, None] * X + added.weighted
    sums = observed.by_unit(weighted.T, units).T
    field = (signed_moments if observed.kind.signed else posterior)(covariance, precision, shift)
    solved = field.solved(sums)
    taken_up = covariance @ solved
    if observed.kind.signed:
        information = (X.T * (observed.times * factors[0])) @ X + added.information - sums.T @ taken_up
    else:
        # The information is summed from differences between units and within them, since neither sum cancels.
        typical = sums / jnp.maximum(precision, 1e-300)[:, None]
        within = jnp.sqrt(observed.times * factors[0])[:, None] * (X - observed.at(typical))
        information = typical.T @ solved + within.T @ within
    lower = cholesky(information + prior.precision)
    whitener = triangular_inverse(lower)
    score = (observed.times * factors[1]) @ X - (observed.times * observed.at(field.mean)) @ weighted
    score += added.score + prior.shift
    change = (whitener @ score) @ whitener
    # The latent effect takes up a part of any change in the coefficients. This is the rest.
    contrast = X - observed.at(taken_up)
    return _Joint(
        change=change,
        covariance=whitener.T @ whitener,
        mean=observed.at(field.mean) + contrast @ change,
        variance=observed.at(field.variance) + jnp.sum((contrast @ whitener.T) ** 2, axis=1),
        log_integral=(shift @ field.mean + score @ change) / 2 - field.half_log_det - jnp.log(jnp.diag(lower)).sum(),
    )


def _of_detection(coupled: Coupling, detecting: Detecting, X: Array, mean: Array) -> _Added:
    """The second-order expansion in detection's coefficients, about the values at which the factors settled."""
    gradients, roots, entry = detecting
    weighted = coupled.cross[:, None] * gradients
    between = X.T @ weighted
    own = (gradients.T * coupled.own) @ gradients + (roots.T * coupled.present[entry]) @ roots
    return _Added(weighted, own + between + between.T, coupled.present @ gradients + mean @ weighted)


def _integrated(
    engine: Engine, local: LocalNoise, problem: Problem, point: tuple[Params, NormalPrior, Array]
) -> Integrated:
    block, X, weight, neighbourhoods, detecting = problem
    params, prior, start = point
    link, approximation = engine.link, engine.approximation
    covariance = engine.matrix(params, block)
    observed = block.observed(params)

    def step(factors: Array) -> Step:
        factors = observed.kind.usable(factors)
        found = _joint(covariance, observed, X, prior, factors, _Added())
        proposal = approximation.matched(link, params, observed, factors, found.mean, found.variance)
        spread = jnp.maximum(found.variance + link.noise(params), LEAST_SPREAD.get(link.name, 0.0))
        usual = Step(proposal, residual_scale(spread, observed.times), found)
        return retreating(usual, factors, found.variance, found.log_integral) if observed.kind.signed else usual

    # Unsettled factors err in the same direction, so their effect on a coefficient grows with the number of entries.
    # The tolerance is therefore finer where many entries together hold little information.
    tolerance = jnp.clip(_ACCURACY * jnp.sqrt(weight / len(X)), 1e-6, _SETTLED)
    solution = iterate(step, start, tolerance, _MOST_STEPS, 1.0)
    found, factors = solution.extra, observed.kind.usable(solution.x)
    ratios = approximation.log_ratios(link, params, observed, factors, found.mean, found.variance)
    added = _Added()
    if detecting is not None:
        coupled = coupling(link, params, observed, factors, found.mean, found.variance)
        added = _of_detection(coupled, detecting, X, found.mean)
        found = _joint(covariance, observed, X, prior, factors, added)
    moved = (factors[0][:, None] * X + added.weighted) @ found.change
    return Integrated(
        loglik=found.log_integral + observed.times @ ratios,
        log_scale=local.log_scale(params, neighbourhoods),
        settled=solution.residual <= _SETTLED,
        change=found.change,
        covariance=found.covariance,
        factors=jnp.stack([factors[0], factors[1] - moved]),
        mean=observed.predictor + found.mean,
        variance=found.variance,
        following=solution.following,
    )


@partial(quick_jit, static_argnums=(0, 1, 2))
def integrated_at(
    engine: Engine, local: LocalNoise, mesh: Any, problem: Problem, params: Params, prior: NormalPrior, start: Array
) -> Integrated:
    """At each of the points along the first axis of `params`, `prior` and the factors to `start` from."""
    return map_over(mesh, partial(_integrated, engine, local), problem, (params, prior, start))
