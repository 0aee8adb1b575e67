"""The priors of a latent fit: each term's own, or the user's."""

from dataclasses import replace

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.inference.given_priors import normal_coefficient_prior, spatial_priors
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.priors import CoefficientPrior, NuggetPrior, Prior, SdPrior
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import DETECTION, DETECTION_OFFSET
from spatbin_jax.latent.observations.entries import is_imperfect
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.options import POSITIVE

# A prior keeps a variance from running off, so its limits can be this many times wider.
_WIDER = 100
# Where a prior's own scale has no end short of a limit, the search stops this far along that scale.
_FAR = 8.0
# On the logit's scale. An average probability then lies between 1% and 99% with a chance of 93%.
_IMPERFECT_SD = 2.5


def _default(model: LatentRegression, prior: Prior | None) -> Prior | None:
    """Terms state their standard deviations on the logit's scale."""
    return replace(prior, above=prior.above * model.link.per_logit) if isinstance(prior, SdPrior) else prior


def _under(parameter: Parameter, prior: Prior | None, default: Prior | None) -> Parameter:
    """With the prior, and with limits inside which that has a density."""
    if prior is None:
        return parameter
    if parameter.name == "angle":
        # An angle has no natural ends, so its half turn is centred where the prior is highest.
        unbounded = np.sinh(np.linspace(-6.6, 6.6, 4001))
        centre = float(prior.natural(unbounded[np.argmax(prior.log_density(unbounded))]))
        parameter = replace(parameter, start=centre, lower=centre - 90, upper=centre + 90)
    limits = np.array([parameter.lower, parameter.upper])
    if isinstance(default, SdPrior) and not isinstance(default, NuggetPrior):
        limits *= [1 / _WIDER, _WIDER]
    with np.errstate(divide="ignore", invalid="ignore"):
        unbounded = prior.unbounded(limits)
        endless = prior.natural(np.array([-np.inf, np.inf]))
    inside = np.isfinite(unbounded) & (limits > endless[0]) & (limits < endless[1])
    own = np.where(inside, limits, np.nan)
    if not inside.all():
        own[~inside] = np.clip(prior.natural(np.array([-_FAR, _FAR])[~inside]), *limits)
    if not own[0] < own[1]:
        raise InputError(
            f"The prior for {parameter.name} lies outside the values that these data can speak of, {limits[0]:.3g} "
            f"to {limits[1]:.3g}. Check its units."
        )
    return replace(parameter, prior=prior, lower=float(own[0]), upper=float(own[1]))


def with_priors(model: LatentRegression, sites: Sites, settings: Settings, space: Space) -> Space:
    """The space with a prior on each free parameter, unless the settings ask for none."""
    if not settings.use_priors:
        return space
    stated = model.priors(sites, settings.fixed)
    defaults = {one.name: _default(model, stated.get(one.name)) for one in space.spatial if not one.fixed}
    domains = {one.parameter: POSITIVE for one in model.smooths} | dict(model.domains)
    given = {name: one for name, one in settings.priors.items() if name != "detection" or model.detection is None}
    priors = spatial_priors(defaults, given, domains)
    spatial = tuple(_under(one, priors.get(one.name), defaults.get(one.name)) for one in space.spatial)
    if settings.method == "mcmc":
        return Space(space.coefficients, spatial)
    return Space(space.coefficients, spatial, coefficient_prior(model, sites, settings, space.coefficients))


def _cancelling_offsets(sites: Sites, count: int) -> np.ndarray:
    """The coefficients that bring the predictors nearest to zero. A prior about them ignores an offset's unit."""
    designs, offsets = [sites.X], [sites.offset]
    if DETECTION in sites.inputs:
        designs, offsets = [*designs, sites.inputs[DETECTION]], [*offsets, sites.inputs[DETECTION_OFFSET]]
    return -np.linalg.lstsq(np.vstack(designs)[:, :count], np.concatenate(offsets))[0]


def coefficient_prior(model: LatentRegression, sites: Sites, settings: Settings, count: int) -> CoefficientPrior | None:
    """They are flat, unless the user says otherwise or the observations are imperfect.

    An imperfect observation keeps some chance however extreme the coefficients, so flat priors would have no posterior.
    """
    if "beta" not in settings.priors and not is_imperfect(sites):
        return None
    basis = np.eye(count) if settings.basis is None else settings.basis
    places = {"beta": slice(count)}
    if model.detection is not None:
        places = {"beta": slice(model.detection.start), "detection": slice(model.detection.start, count)}
    spread = _IMPERFECT_SD * model.link.per_logit
    found = CoefficientPrior(_cancelling_offsets(sites, count), np.eye(count) / spread**2, words="")
    words = []
    for name, own in places.items():
        if name in settings.priors:
            given = normal_coefficient_prior(name, settings.priors[name], basis[own, own])
            found.mean[own], found.precision[own, own] = given.mean, given.precision
            words.append(given.words)
    if len(words) < len(places):
        which = "other " * bool(words)
        words.append(
            f"normal about zero with a standard deviation of {spread:g} for the {which}standardised coefficients"
        )
    return replace(found, words="; ".join(words))
