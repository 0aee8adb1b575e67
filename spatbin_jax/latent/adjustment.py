"""Intervals that allow for the field's parameters having been estimated from the same map as the coefficients.

Maximum likelihood underestimates dependence, because the fitted mean absorbs part of the field, and the
coefficients' errors inherit the uncertainty of that estimate. Both follow from how their covariance moves
with the spatial parameters.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.objective import jacobian_rows
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import OnVector, Space
from spatbin_jax.inference.uncertainty import Uncertainty
from spatbin_jax.latent.data import Responses
from spatbin_jax.latent.engine import Engine
from spatbin_jax.latent.units import Params
from spatbin_jax.runtime.compiling import quick_jit


def _as_given(params: Params) -> Params:
    return params


@partial(quick_jit, static_argnums=(0, 1))
def _lost_information(engine: Engine, named: OnVector, theta: Array, data: Responses, warm: Array) -> Array:
    """For each spatial parameter, minus the derivative of the coefficients' information."""
    moved = engine.conditioned(named(theta), data, warm)[1]

    def quadratic(spatial: Array) -> Array:
        return moved.T @ engine.matrix(named(jnp.concatenate([theta[: named.coefficients], spatial])), data) @ moved

    return jacobian_rows(quadratic, theta[named.coefficients :])


def adjusted(found: Uncertainty, engine: Engine, data: Any, warm: Any, space: Space, optimum: Optimum) -> Uncertainty:
    """Shift the spatial intervals by one step of restricted likelihood, and give the coefficients t intervals."""
    terms, theta = space.coefficients, optimum.theta
    used = (space.free & ~found.undetermined)[terms:]
    if not terms or not used.any() or optimum.failure:
        return found
    lost = np.asarray(_lost_information(engine, space.flatten(_as_given), theta, data, warm))[used]
    own, spatial = found.covariance[:terms, :terms], found.covariance[terms:, terms:][np.ix_(used, used)]
    # The restricted likelihood adds half the log-determinant of the coefficients' covariance.
    shift, spread = np.zeros(len(theta)), np.sqrt(np.diag(spatial))
    shift[terms:][used] = np.clip(spatial @ np.einsum("ij,kji->k", own, lost) / 2, -spread, spread)
    shift[Box(*space.bounds).touching(theta)] = 0
    centre, slopes = np.clip(theta + shift, *space.bounds), own @ lost @ own
    sensitivity = np.einsum("kl,kij->lij", np.linalg.cholesky(spatial), slopes)
    return replace(
        found,
        centre=centre,
        sensitivity=sensitivity,
        recentring=np.tensordot((centre - theta)[terms:][used], slopes, 1),
    )
