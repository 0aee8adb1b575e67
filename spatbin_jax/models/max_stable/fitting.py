"""Fitting the max-stable model: by pairs, exactly, or by MCMC."""

from dataclasses import replace

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.regression import outcomes
from spatbin_jax.inference.sampling import Hierarchy, sample_posterior
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import from_curvature
from spatbin_jax.models.max_stable.assumptions import Assumptions, MaxStableChoices, knot_spacing
from spatbin_jax.models.max_stable.by_pairs import fit_by_pairs
from spatbin_jax.models.max_stable.data import KnotData
from spatbin_jax.models.max_stable.exact import (
    OTHER_METHODS,
    WORST_ROUNDING,
    max_stable_exact,
    max_stable_exact_data,
    value_and_rounding,
)
from spatbin_jax.models.max_stable.posterior import default_priors, hierarchy_terms
from spatbin_jax.models.max_stable.starts import starting_coefficients, starting_points
from spatbin_jax.models.pairs.choosing import PairRule
from spatbin_jax.wording import measure


def fit_max_stable(model: Assumptions, sites: Sites, settings: Settings) -> Estimate:
    _ = sites.scales  # raises if all rows are at one location
    if fold := bool(settings.refit and settings.near is None):
        # Prediction draws the parameters from their covariance, so a cross-validation fold needs standard errors too.
        # It climbs the peak in the bandwidth that the whole data chose.
        peak = (
            {} if settings.method == "mcmc" or not settings.refit else {"bandwidth": settings.refit.parent["bandwidth"]}
        )
        settings = replace(settings, refit=None, initial={**settings.initial, **peak})
    knots, constant = model.knot_positions(sites, None), outcomes(sites.y, sites.trials).constant
    sites = sites.one_trial_each()
    data = model.knot_data(sites, knots)
    spacing = knot_spacing(knots, data)
    if model.shape == "estimate" and "shape" not in settings.fixed and _saturated(sites):
        raise InputError("The link's shape is identified only by a covariate with many values. Use shape=0.")
    # Past the upper limit the weights on the kept knots are nearly equal, and hardly change.
    widest = spacing * np.sqrt(data.near.index.shape[1])
    spatial = [
        Parameter("alpha", 0.5, 0.05, 1.0),
        Parameter("bandwidth", 0.7 * spacing, spacing / 10, widest, log=True),
    ]
    shape = 0.0 if isinstance(model.shape, str) else float(model.shape)
    if model.shape == "estimate":
        spatial.append(Parameter("shape", 0.0, -1.0, 1.0))
    space = settings.space(sites.X.shape[1], tuple(spatial))
    beta = starting_coefficients(sites, settings.fixed.get("shape", settings.initial.get("shape", shape)))
    if settings.method in ("exact", "mcmc"):
        PairRule.of(model).refuse_for(settings.method)
    if settings.method == "mcmc":
        found = _by_mcmc(model, data, len(knots), spacing, space, beta, settings)
    elif settings.method == "exact":
        found = _exactly(model, data, space, beta, settings)
        found = replace(found, optimum=replace(found.optimum, value=found.optimum.value + constant))
    else:
        found = fit_by_pairs(model, sites, knots, data, space, beta, settings, fold)
    apart, kept = measure(spacing, sites.unit), data.near.index.shape[1]
    notes = [f"{len(knots):,} knots, {apart} apart; each site keeps its nearest {kept}."]
    if found.params["bandwidth"] > 0.4 * widest:
        notes.append("The bandwidth reaches past a site's kept knots. Use fewer knots, or raise `nearest`.")
    if found.params["alpha"] > 0.97:
        notes.append("No clear spatial dependence: alpha is nearly 1, so the bandwidth means little.")
    choices = MaxStableChoices(sites.geometry.map_coordinates(knots))
    # Between close knots, tail dependence goes as 2 Φ(-distance / (2 bandwidth)), which is 0.05 here.
    details = {"knots": choices.knots, "practical_range": 3.92 * found.params["bandwidth"]}
    return replace(found, notes=(*notes, *found.notes), details={**found.details, **details}, choices=choices)


def _exactly(model: Assumptions, data: KnotData, space: Space, beta: np.ndarray, settings: Settings) -> Estimate:
    settings.require_hessian("exact")
    grouped = max_stable_exact_data(data)

    def rounding_at(theta: np.ndarray) -> float:
        return float(value_and_rounding(model.with_shape(space.values(theta)), grouped)[1])

    refusal = InputError(
        Message("The exact likelihood of these events cancels past what can be computed. {}", OTHER_METHODS)
    )
    if not (starts := [one for one in starting_points(space, beta, settings) if rounding_at(one) < WORST_ROUNDING / 2]):
        raise refusal
    objective = Objective(space.flatten(model.at_stated_shape(max_stable_exact)), grouped)
    found = settings.maximise_from(objective, space, starts)
    optimum = max(found, key=lambda one: round(one.value, 4))
    # Nearer the limit than this, it may be what stopped the optimiser.
    details = {"rounding_error": rounding_at(optimum.theta)}
    if not details["rounding_error"] < WORST_ROUNDING / 30:
        raise refusal
    return Estimate("exact", "log-likelihood", False, space, optimum, from_curvature(optimum, space), (), details)


def _by_mcmc(
    model: Assumptions, data: KnotData, knots: int, spacing: float, space: Space, beta: np.ndarray, settings: Settings
) -> Estimate:
    terms = hierarchy_terms(data, knots)
    hierarchy = Hierarchy(
        space,
        model.domains,
        default_priors(spacing),
        beta,
        np.zeros(2 * knots),
        lambda params, latent: terms(model.with_shape(params), latent),
        # Wider where an offset or the link puts the coefficients far from zero.
        spread=max(5.0, 2 * float(np.abs(beta).max(initial=0))),
    )
    return sample_posterior(hierarchy, settings, "the knots' effects")


def _saturated(sites: Sites) -> bool:
    """Whether every distinct design row has a coefficient of its own, so that all links fit alike."""
    return len(np.unique(np.round(np.c_[sites.X, sites.offset], 9), axis=0)) <= sites.X.shape[1]
