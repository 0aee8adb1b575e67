"""A latent Matérn field by MCMC: at the locations themselves, or if they are many, through knots."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import diameter, local_axes, map_coordinates
from spatbin_jax.geometry.knots import place_knots
from spatbin_jax.inference.parameters import Space
from spatbin_jax.models.base import Estimate, Prediction, Settings, Sites
from spatbin_jax.models.latent.data import by_location
from spatbin_jax.models.latent.engine import Engine, Params
from spatbin_jax.models.latent.field import Field, correlation, kernel, practical_range
from spatbin_jax.models.options import Domain
from spatbin_jax.models.sampling import Hierarchy, sample_posterior, stacked_params, summarise_draws

_EXACT_UP_TO, _DEFAULT_KNOTS, _MOST_KNOTS = 150, 100, 2500


def _field_at(
    params: Params, smoothness: float | None, knots: Any, white: Array, at: Array | None
) -> tuple[Array, Array]:
    """The unit field's mean and variance given its whitened values at the knots; with no `at`, at the knots."""
    matern = kernel(params, smoothness, white.dtype)
    factor = jnp.linalg.cholesky(correlation(params, matern, knots, knots))
    if at is None:
        return factor @ white, jnp.zeros_like(white)
    loadings = solve_triangular(factor, correlation(params, matern, knots, at), lower=True)
    return white @ loadings, jnp.maximum(1 - jnp.sum(loadings**2, axis=0), 0)


def sample_latent(
    engine: Engine,
    field: Field,
    sites: Sites,
    knot_option: Any,
    space: Space,
    domains: Mapping[str, Domain],
    beta: np.ndarray,
    settings: Settings,
) -> Estimate:
    if field.smoothness == "profile":
        raise InputError("MCMC has no profile. Use smoothness='estimate', or a number.")
    data = by_location(sites, field.stated)
    exact = knot_option is None and len(data.coords) <= _EXACT_UP_TO
    placed = None if exact else place_knots(sites.coords, knot_option, _DEFAULT_KNOTS)
    knots = data.coords if placed is None else local_axes(placed, sites.coords)
    if len(knots) > _MOST_KNOTS:
        raise InputError(
            f"MCMC factorises the knots' covariance at every step, so it takes {_MOST_KNOTS:,} knots at most."
        )

    def terms(params: Params, white: Array) -> tuple[Array, Array, Array]:
        (mean, rest), variance = (
            _field_at(params, field.stated, knots, white, None if exact else data.coords),
            engine.variance(params),
        )
        predictor = data.observed(params).predictor + jnp.sqrt(variance) * mean[data.which]
        loglik = data.times @ engine.log_chance(params, data.sign * predictor, variance * rest[data.which])
        return loglik + data.constant, -white @ white / 2, white

    priors = {
        "range": ("LogNormal", np.log(diameter(sites.coords) / 4 / practical_range(field.stated or 1.0)), 1.0),
        "variance": ("LogNormal", 0.0, 1.5),
        "nugget": ("Beta", 3.0, 2.0),
        "smoothness": ("Uniform", 0.2, 3.0),
        "angle": ("Uniform", 0.0, 180.0),
        "ratio": ("Pareto", 1.0, 2.0),
    }
    space = replace(space, spatial=tuple(_half_turn(one) for one in space.spatial))
    found = sample_posterior(
        Hierarchy(space, domains, priors, beta, np.zeros(len(knots)), terms), settings, "the field"
    )
    notes, details = found.notes, {**found.details, "_knots": knots}
    if placed is not None:
        notes += (f"The field is carried by {len(knots)} knots; what they leave out is taken as independent noise.",)
        details["knots"] = map_coordinates(placed)
    return replace(found, notes=notes, details=details)


def _half_turn(one: Any) -> Any:
    return replace(one, start=90.0, lower=0.0, upper=180.0) if one.name == "angle" and not one.fixed else one


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chances(engine: Engine, smoothness: float | None, marginal: bool, draws: Any, knots: Array, new: Any) -> Array:
    X, offset, coords = new

    def one(draw: Any) -> Array:
        params, white = draw
        mean, rest = (0, 1) if marginal else _field_at(params, smoothness, knots, white, coords)
        variance = engine.variance(params)
        return jnp.exp(
            engine.log_chance(params, X @ params["beta"] + offset + jnp.sqrt(variance) * mean, variance * rest)
        )

    return lax.map(one, draws)


def predict_sampled(
    engine: Engine,
    field: Field,
    estimate: Estimate,
    sites: Sites,
    new: Sites,
    level: float,
    marginal: bool,
) -> Prediction:
    details, coords = estimate.details, local_axes(new.coords, sites.coords)
    draws = stacked_params(estimate.space, details["_theta"]), details["_latent"]
    chances = partial(_chances, engine, field.stated, marginal, draws, details["_knots"])
    return summarise_draws(lambda rows: chances((new.X[rows], new.offset[rows], coords[rows])), len(new), level)
