"""A latent Matérn field by MCMC: at the locations themselves, or if they are many, through knots."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.knots import place_knots
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.sampling import Hierarchy, sample_posterior
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.choices import LatentChoices
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.covariance.local_noise import neighbourhoods
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.regression import LatentRegression

_EXACT_UP_TO, _DEFAULT_KNOTS, _MOST_KNOTS = 150, 100, 2500


def field_at(field: Field, params: Params, knots: Any, white: Array, at: Array | None) -> tuple[Array, Array]:
    """The unit field's mean and variance given its whitened values at the knots; with no `at`, at the knots."""
    factor = jnp.linalg.cholesky(field.correlation(params, knots, knots))
    if at is None:
        return factor @ white, jnp.zeros_like(white)
    loadings = solve_triangular(factor, field.correlation(params, knots, at), lower=True)
    return white @ loadings, jnp.maximum(1 - jnp.sum(loadings**2, axis=0), 0)


def sample_latent(
    model: LatentRegression,
    sites: Sites,
    data: Responses,
    knot_option: Any,
    space: Space,
    beta: np.ndarray,
    settings: Settings,
) -> Estimate:
    field, position = model.field, data.inputs["position"]
    if field.smoothness == "profile":
        raise InputError(Message("MCMC has no profile. Use smoothness='estimate', or a number."))
    exact = knot_option is None and len(position) <= _EXACT_UP_TO
    placed = None if exact else place_knots(sites.coords, sites.geometry, knot_option, _DEFAULT_KNOTS)
    knots = position if placed is None else sites.geometry.local_axes(placed, sites.coords)
    if len(knots) > _MOST_KNOTS:
        raise InputError(
            f"MCMC factorises the knots' covariance at every step, so it takes {_MOST_KNOTS:,} knots at most."
        )

    near = neighbourhoods(data)
    flat = 0 if "beta" in settings.priors else len(beta)  # the coefficients that have the default prior

    def terms(params: Params, latent: Array) -> tuple[Array, Array, Array]:
        white, own = latent[: len(knots)], latent[len(knots) :]
        unit, rest = field_at(field, params, knots, white, None if exact else position)
        if not exact:
            # What the knots miss is shared by a location's rows. The floor keeps the root's slope finite on a knot.
            unit += jnp.sqrt(rest + 1e-8) * own
        predictor = data.observed(params).predictor + jnp.sqrt(field.variance(params)) * unit[data.which]
        return (
            data.times @ model.link.log_chance(params, data.sign * predictor) + data.constant,
            -latent @ latent / 2 - flat * model.local_noise.log_scale(params, near),
            white,
        )

    turn = settings.initial.get("angle", 0.0)
    hierarchy = Hierarchy(
        space=space,
        domains=field.domains,
        priors={"angle": ("Uniform", turn - 90.0, turn + 90.0)},
        beta=beta,
        latent=np.zeros(len(knots) + (0 if exact else len(position))),
        terms=terms,
        unit=sites.unit,
    )
    found = sample_posterior(hierarchy, settings, "the field")
    notes, details = found.notes, {**found.details, "practical_range": field.reach(found.params)}
    if placed is not None:
        notes += (f"The field is carried by {len(knots)} knots; what they leave out is independent between locations.",)
        details["knots"] = sites.geometry.map_coordinates(placed)
    # Residuals need the field without some responses, which the draws cannot give. This method conditions then.
    choices = LatentChoices("laplace" if model.link.name == "logit" else "ep", knots=knots)
    return replace(found, notes=notes, details=details, choices=choices)
