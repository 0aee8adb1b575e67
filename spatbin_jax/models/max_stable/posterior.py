"""The max-stable model as NUTS sees it: two unconstrained numbers a knot."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.models.max_stable.data import KnotData, Params, log_absences, log_loadings, log_yes
from spatbin_jax.numerics.extremes import log_positive_stable


def default_priors(spacing: float) -> dict[str, tuple[Any, ...]]:
    return {
        "alpha": ("Uniform", 0.1, 1.0),
        "bandwidth": ("LogNormal", np.log(0.7 * spacing), 0.7),
        "shape": ("Normal", 0.0, 0.25),
    }


def hierarchy_terms(data: KnotData, knots: int) -> Callable[[Params, Array], tuple[Array, Array, Array]]:
    events = np.flatnonzero(data.y)

    def terms(params: Params, latent: Array) -> tuple[Array, Array, Array]:
        (turn, free), alpha = jnp.split(latent, 2), params["alpha"]
        loadings, impossible = log_loadings(params, data)
        absences = log_absences(loadings, data, knots)
        at_one = log_positive_stable(alpha, jnp.pi * jax.nn.sigmoid(turn), 0.0)
        # Absences make the density fall with slope 1 / alpha below some value of a knot's log exponential, and NUTS
        # diverges there. So below that value the coordinate is scaled by alpha; the Jacobian corrects for this.
        past = alpha * (absences + at_one) - free
        spread = free + (1 - alpha) * jax.nn.softplus(past)
        effects = at_one - spread * (1 - alpha) / alpha
        jacobian = jnp.log1p(-(1 - alpha) * jax.nn.sigmoid(past))
        prior = jnp.sum(spread - jnp.exp(spread) + jacobian + turn - 2 * jax.nn.softplus(turn))
        loglik = log_yes(jax.nn.logsumexp(loadings[events] + effects[data.near.index[events]], axis=1)).sum()
        return loglik - jnp.exp(effects + absences).sum() + impossible, prior, effects

    return terms
