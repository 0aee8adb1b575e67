"""Fitting the probit by its pairwise likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.distances import distance_profile
from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.inference.composite import Composite, composite_uncertainty
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.fit_data import LaidOut
from spatbin_jax.inference.regression import independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.choices import LatentChoices, LatentOptions
from spatbin_jax.latent.fitting.fitter import check_terms
from spatbin_jax.latent.fitting.notes import describe_field
from spatbin_jax.latent.fitting.starts import centre_angle
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.models.pairs.choosing import PairRule, choose_pairs, default_errors, quick_to_bootstrap
from spatbin_jax.models.pairs.data import pairwise_likelihood
from spatbin_jax.models.probit.pairwise import (
    ProbitPairs,
    probit_pairwise,
    probit_pairwise_by_site,
    probit_pairwise_data,
)


def _paired(model: LatentRegression, sites: Sites, pairs: Pairs, weights: Any) -> ProbitPairs:
    smoothness = model.field.stated or 0.5
    return probit_pairwise_data(
        sites.y, sites.X, sites.coords, pairs, weights=weights, offset=sites.offset, smoothness=smoothness
    )


def likelihood_by_pairs(model: LatentRegression, sites: Sites, rule: PairRule) -> LaidOut:
    single = sites.one_trial_each()
    pairs, weights, *_ = choose_pairs(single, rule)
    return pairwise_likelihood(probit_pairwise, _paired(model, single, pairs, weights), sites)


def fit_by_pairs(model: LatentRegression, sites: Sites, settings: Settings, rule: PairRule) -> Estimate:
    field = model.field
    check_terms(model, LatentOptions(), sites, "pairwise")
    if field.smoothness == "profile" and "smoothness" not in settings.fixed:
        raise InputError(Message("smoothness='profile' needs a full likelihood. With pairs, use 'estimate'."))
    space, sites = model.space(sites, settings), sites.one_trial_each()
    pairs, weights, notes, details = choose_pairs(sites, rule)
    data = _paired(model, sites, pairs, weights).in_precision(settings.precision)
    del pairs, weights
    rng, (distance, neighbours) = np.random.default_rng(settings.seed), distance_profile(sites.coords)

    def simulate(params: dict[str, Any], count: int) -> Iterator[Any]:
        return map(data.with_response, model.simulate(params, sites, count, rng).astype(np.int32))

    def inflation(params: dict[str, Any]) -> float:
        # At even odds, the responses' correlation is (2/π) arcsin of the latent one.
        isotropic = {name: value for name, value in params.items() if name not in ("angle", "ratio")}
        latent = field.variance(params) * field.correlation_at(isotropic, distance[None])
        return 1 + float(neighbours @ np.arcsin(latent)) * 2 / np.pi

    composite = Composite(space, probit_pairwise, probit_pairwise_by_site, data, sites.coords, simulate, inflation)
    objective, start = composite.objective(), settings.start(space.start(independence_fit(sites, "probit").beta))
    space, start = centre_angle(space, start, lambda theta: objective(theta)[0])
    optimum = settings.maximise(objective, space, settings.best_scale(objective, space, start, sites.separate_scales))
    errors = default_errors(quick_to_bootstrap(len(sites), details["pairs"]), "bootstrap", settings, notes)
    uncertainty = composite_uncertainty(replace(composite, space=space), optimum, errors, settings.replicates)
    params = space.values(optimum.theta)
    described, figures = describe_field(field, space, params, None, sites.unit)
    if inflation(params) < 1.2:
        described.insert(0, "No clear spatial dependence: it raises the variance of a mean by less than a fifth.")
    said = (*described, *notes), details | figures
    return Estimate(
        "pairwise", "pairwise log-likelihood", True, space, optimum, uncertainty, *said, LatentChoices("ep")
    )
