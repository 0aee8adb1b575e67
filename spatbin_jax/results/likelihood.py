"""A fit's log-likelihood and log-prior, as pure functions for research code."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import InputError, Message, quietly, warn
from spatbin_jax.inference import log_prior as of_vector
from spatbin_jax.inference.fit_data import FitData, Limit, log_likelihood
from spatbin_jax.inference.parameters import as_params
from spatbin_jax.inference.pure import known_params
from spatbin_jax.inference.structure import DETECTION
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing

Likelihood = tuple[Callable[[Mapping[str, Any], FitData], Array], dict[str, Array], FitData]


def _refuse_mcmc(fit: FitRecord) -> None:
    if fit.method == "mcmc":
        message = (
            "MCMC samples the latent effects too, so this fit has no likelihood of its parameters alone. Fit it by "
            "another `method`, or build on `sb.likelihoods`."
        )
        raise InputError(Message(message))


def _unpenalised(fit: FitRecord) -> slice:
    """The coefficients of the smooths' bends come last, and are integrated out."""
    return slice(fit.estimate.space.coefficients - sum(one.stop - one.start for one in fit.design.structure.smooths))


def likelihood(fit: FitRecord) -> Likelihood:
    _refuse_mcmc(fit)
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        warn(
            "JAX is set to float32, so this likelihood has fewer digits than the fit's. For all of them, first call "
            'jax.config.update("jax_enable_x64", True).',
            UserWarning,
        )
    arrangement, estimate = fit.arrangement, fit.estimate
    sites, space = arrangement.sites, estimate.space
    # Any doubts about the data were reported when they were fitted.
    with computing(), quietly():
        model = fit.model.likelihood(estimate, sites, fit.settings)
    values = estimate.params
    beta = (arrangement.basis @ estimate.optimum.theta[: space.coefficients])[_unpenalised(fit)]
    free = [one for one in space.spatial if not one.fixed]
    held = {one.name: values[one.name] for one in space.spatial if one.fixed}
    params = {
        name: value
        for name, value in as_params(beta, {one.name: values[one.name] for one in space.spatial}).items()
        if name not in held
    }
    X = sites.X
    if (detection := fit.design.structure.detection) is not None:
        params |= {"beta": beta[: detection.start], "detection": beta[detection.start :]}
        X = X + sites.inputs[DETECTION]
    data = FitData(
        y=arrangement.in_row_order(sites.y),
        trials=arrangement.in_row_order(sites.trials),
        X=arrangement.in_row_order(np.linalg.solve(arrangement.basis.T, X.T)).T,
        offset=arrangement.in_row_order(sites.offset),
        order=arrangement.order,
        held=held,
        model=model,
        terms=tuple(fit.design.terms),
        limits=tuple(Limit(one.name, float(one.lower), float(one.upper), bool(one.log)) for one in free),
        # A max-stable fit at the default shape can be given another.
        names=(*params, *held, *["shape"] * (getattr(fit.model, "shape", None) == 0)),
        has_matern=isinstance(fit.model, LatentModel) and any(name.startswith("range") for name in values),
    )
    params, data = jax.tree.map(_in_users_precision, (params, data))
    return log_likelihood, params, data


def _in_users_precision(values: Any) -> Array:
    return jnp.asarray(values, jnp.result_type(values))


def log_prior(fit: FitRecord, params: Mapping[str, Any]) -> Array:
    _refuse_mcmc(fit)
    if any(prior is None for prior in fit.settings.priors.values()):
        raise InputError("A saved fit does not keep its NumPyro priors. Fit it again, or add their densities yourself.")
    with jax.ensure_compile_time_eval(), computing():
        space = fit.model.priors(fit.estimate, fit.arrangement.sites, fit.settings)
    own = _unpenalised(fit)
    name = next(iter(as_params(None, dict.fromkeys(one.name for one in fit.estimate.space.spatial))))
    names = [name] if fit.design.detection is None else [name, "detection"]
    beta = np.linalg.inv(fit.arrangement.basis[own, own]) @ jnp.concatenate([jnp.asarray(params[one]) for one in names])
    values = {**fit.estimate.params, **known_params(params, list(dict.fromkeys([*names, *fit.estimate.params])))}
    spatial = [jnp.log(values[one.name]) if one.log else values[one.name] for one in space.spatial]
    return jnp.asarray(of_vector.log_prior(space, jnp.concatenate([beta, jnp.asarray(spatial)]), jnp))
