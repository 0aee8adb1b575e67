"""One update of one block's normal factors, with what the block then says about the coefficients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spatbin_jax.latent.approximations.ep import LEAST_SPREAD, coupling, recentred, residual_scale, retreating
from spatbin_jax.latent.layout.blocks import Conditional, Near
from spatbin_jax.latent.layout.data import Observed, Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.kinds import Coupling
from spatbin_jax.numerics.fixed_point import Step
from spatbin_jax.numerics.posterior import Factorised, posterior, signed_moments


class Sums(NamedTuple):
    """A block's term is these for all of its entries, less these for the entries that it is given.

    For exact observations, the information leaves the given entries out at once, and so is zero for them alone.
    """

    value: Array
    score: Array  # in the coefficients
    information: Array


class Pass(NamedTuple):
    sums: Sums
    present: Array  # by entry, the chance that the true state is yes, where observations are imperfect
    proposal: Array
    scale: Array


def _information(found: Factorised, observed: Observed, precision: Array, X: Array, given: Near) -> Array:
    """Summed from differences between units and within them, leaving out the `given` first units and entries."""
    units = len(found.mean)
    total = observed.by_unit(precision, units)
    typical = observed.by_unit(precision * X.T, units).T / jnp.where(total > 0, total, 1)[:, None]
    between = (found.whitener @ typical)[given.units :]
    within = (X - observed.at(typical))[given.entries :]
    return between.T @ between + (within.T * (observed.times * precision)[given.entries :]) @ within


def _signed_information(
    spread: Array, observed: Observed, precision: Array, coupled: Coupling, X: Array, gradients: Array | None
) -> Array:
    """What the factors would say if the latent values were known, less what is lost to their covariance, `spread`."""
    by_latent = precision[:, None] * X
    known = 0.0
    if gradients is not None:
        by_latent += coupled.cross[:, None] * gradients
        by_history = coupled.cross[:, None] * X + coupled.own[:, None] * gradients
        known = (gradients.T * observed.times) @ by_history
    sums = observed.by_unit(by_latent.T, len(spread))
    return known + (X.T * observed.times) @ by_latent - sums @ spread @ sums.T


def factor_pass(
    term: Conditional,
    params: Params,
    block: Responses,
    covariance: Array,
    whole_factors: Array,
    gradients: Array | None,
) -> Pass:
    """`whole_factors` are functions of the whole predictor.

    For visits, `gradients` are those of the log-chance of each entry's history, in the coefficients.
    """
    link, approximation = term.engine.link, term.engine.approximation
    observed = term.engine.observed(params, block)
    signed = observed.kind.signed
    factors = recentred(observed.kind.usable(whole_factors), -observed.predictor)
    found: Any = (signed_moments if signed else posterior)(covariance, *observed.by_unit(factors, block.units))
    mean, variance = observed.at(found.mean), observed.at(found.variance)
    arguments: Any = link, params, observed, factors, mean, variance

    value = observed.times @ (approximation.log_ratios(*arguments) + factors[1] * mean / 2) - found.half_log_det
    slope = factors[1] - factors[0] * mean
    if (drift := approximation.drift(observed, mean, variance)) is not None:
        # The latent effect takes up a part of any change in the predictor, and only the rest drifts.
        pushed = covariance @ observed.by_unit(drift, block.units)
        taken_up = pushed - covariance @ ((found.whitener @ pushed) @ found.whitener)
        slope += drift - factors[0] * observed.at(taken_up)
    score = (observed.times * slope) @ block.X

    least = LEAST_SPREAD.get(link.name, 0.0)
    scale = residual_scale(jnp.maximum(variance + link.noise(params), least), observed.times)
    step = Step(approximation.matched(*arguments), scale, None)
    present = jnp.zeros_like(mean)
    if signed:
        step = retreating(step, factors, variance, found.half_log_det)
        coupled = coupling(*arguments)
        spread = covariance @ found.solved(jnp.eye(block.units, dtype=covariance.dtype))
        information = _signed_information(spread, observed, factors[0], coupled, block.X, gradients)
        present = observed.times * coupled.present
    else:
        information = _information(found, observed, factors[0], block.X, term.near)
    if gradients is not None:
        score += present @ gradients
    return Pass(Sums(value, score, information), present, recentred(step.proposal, observed.predictor), step.scale)
