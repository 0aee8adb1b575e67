"""Predicted probabilities and their intervals."""

import numpy as np

from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.regression import critical_value, linear_margin
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.conditioning import FOR_PREDICTING, Conditioner, Effect
from spatbin_jax.latent.data import sums_by_unit, units_of
from spatbin_jax.latent.factors import DENSE_UP_TO, solved_factors
from spatbin_jax.latent.mcmc import predict_sampled
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.units import Inputs, count_of, inputs_of


def _effect_at(model: LatentRegression, estimate: Estimate, sites: Sites, new: Inputs) -> Effect:
    choices = estimate.choices
    engine = model.engine(choices.method)
    precision, shift, cells = choices.factors or solved_factors(engine, estimate, sites)
    inputs, which = units_of(sites, model.covariance.inputs, cells)
    dense = not choices.in_blocks and count_of(inputs) <= DENSE_UP_TO
    sums = np.bincount(which, precision), np.bincount(which, shift), sums_by_unit(which, precision, sites.X)
    return Conditioner(engine, estimate.params, inputs, None if dense else FOR_PREDICTING).at(new, *sums)


def predict_latent(
    model: LatentRegression, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool
) -> Prediction:
    """The probability averages over the latent effect. Unless marginal, the interval is for a site's own one."""
    if estimate.latent_draws is not None:
        return predict_sampled(model, estimate, sites, new, level, marginal)
    params, link, at = estimate.params, model.link, inputs_of(new, model.covariance.inputs, sites)
    mean, variance, X = new.predictor(params["beta"]), model.covariance.diagonal(params, at), new.X
    if not marginal:
        effect = _effect_at(model, estimate, sites, at)
        mean, variance, X = mean + effect.mean, effect.variance, X - effect.sensitivity
    probability = link.probability(params, mean, variance)
    if not level:
        return Prediction(probability, probability, probability)
    margin, averaged = linear_margin(estimate, X, level), variance
    if not marginal and (softening := link.interval_variance(estimate)) is not None:
        margin, averaged = np.hypot(margin, critical_value(level, np.inf) * np.sqrt(variance)), softening
    lower, upper = (link.probability(params, mean + side, averaged) for side in (-margin, margin))
    # With a steep link, a mean can lie outside the central interval.
    return Prediction(probability, np.minimum(lower, probability), np.maximum(upper, probability))
