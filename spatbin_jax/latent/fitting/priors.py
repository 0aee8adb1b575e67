"""The priors of a latent fit: each term's own, or the user's."""

from dataclasses import replace

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.inference.given_priors import normal_coefficient_prior, spatial_priors
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.priors import CoefficientPrior, NuggetPrior, Prior, RangePrior, SdPrior
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import DETECTION, DETECTION_OFFSET
from spatbin_jax.inference.whole_prior import WholePrior
from spatbin_jax.latent.observations.entries import is_imperfect
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.options import POSITIVE, Domain

# A prior keeps a variance from running off, so its limits can be this many times wider.
_WIDER = 100
# A range's limits follow a user's prior by up to this factor. By then the field is a constant, or pure noise.
_WIDER_RANGE = 1e4
_NEGLIGIBLE = 1e-6
# Where a default prior's own scale has no end short of a limit, the search stops this far along that scale.
_FAR = 8.0
# On the logit's scale. An average probability then lies between 1% and 99% with a chance of 93%.
_IMPERFECT_SD = 2.5


def _default(model: LatentRegression, prior: Prior | None) -> Prior | None:
    """Terms state their standard deviations on the logit's scale."""
    return replace(prior, above=prior.above * model.link.per_logit) if isinstance(prior, SdPrior) else prior


def _widened(parameter: Parameter, default: Prior | None) -> np.ndarray:
    limits = np.array([parameter.lower, parameter.upper])
    is_variance = isinstance(default, SdPrior) and not isinstance(default, NuggetPrior)
    return limits * [1 / _WIDER, _WIDER] if is_variance else limits


def _under_default(parameter: Parameter, prior: Prior | None) -> Parameter:
    """With the prior, and with limits inside which that has a density."""
    if prior is None:
        return parameter
    limits = _widened(parameter, prior)
    with np.errstate(divide="ignore", invalid="ignore"):
        endless = ~np.isfinite(prior.unbounded(limits))
    if endless.any():
        limits[endless] = np.clip(prior.natural(np.array([-_FAR, _FAR])[endless]), *limits)
    return replace(parameter, prior=prior, lower=float(limits[0]), upper=float(limits[1]))


def _under_given(parameter: Parameter, stated: Prior, default: Prior | None, domain: Domain) -> Parameter:
    """With a user's prior. The limits bound the search for the mode, but do not cut the prior off."""
    prior, limits = WholePrior.of(stated), _widened(parameter, default)
    middles, masses = prior.cells()
    support = prior.natural(middles[[0, -1]])
    is_proper = np.isfinite(masses).all()
    if parameter.name == "angle":
        # An angle has no natural ends, so its half turn is centred where the prior is highest.
        parameter = replace(parameter, start=float(prior.natural(prior.centre)) if is_proper else 0.0)
        limits = parameter.start + np.array([-90.0, 90.0])
    if support[0] >= limits[1] or support[1] <= limits[0]:
        raise InputError(
            f"The prior for {parameter.name} lies outside the values that these data can speak of, {limits[0]:.3g} "
            f"to {limits[1]:.3g}. Check its units."
        )
    if isinstance(default, RangePrior) and is_proper:
        shortest, longest = prior.quantiles([_NEGLIGIBLE, 1 - _NEGLIGIBLE])
        limits[0] = np.clip(shortest, limits[0] / _WIDER_RANGE, limits[0])
        limits[1] = np.clip(longest, limits[1], limits[1] * _WIDER_RANGE)
    limits = np.clip(limits, *support)
    # At the very end of its support a prior has no density, so the search stops just short.
    inside = parameter.working(limits) + _NEGLIGIBLE * np.diff(parameter.working(limits)) * [1, -1]
    lower, upper = parameter.natural(inside).tolist()
    if not (is_proper and all(map(domain.holds, support))):
        prior = replace(prior, cut=(lower, upper))
    return replace(parameter, prior=prior, lower=lower, upper=upper)


def with_priors(model: LatentRegression, sites: Sites, settings: Settings, space: Space) -> Space:
    """The space with a prior on each free parameter, unless the settings ask for none."""
    if not settings.use_priors:
        return space
    stated = model.priors(sites, settings.fixed)
    defaults = {one.name: _default(model, stated.get(one.name)) for one in space.spatial if not one.fixed}
    domains = {one.parameter: POSITIVE for one in model.smooths} | dict(model.domains)
    given = {name: one for name, one in settings.priors.items() if name != "detection" or model.detection is None}
    priors = spatial_priors(defaults, given, domains)

    def under(one: Parameter) -> Parameter:
        prior = priors.get(one.name)
        if prior is None or one.name not in given:
            return _under_default(one, prior)
        return _under_given(one, prior, defaults[one.name], domains[one.name])

    spatial = tuple(map(under, space.spatial))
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
