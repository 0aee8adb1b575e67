"""Predicted probabilities and their intervals."""

import numpy as np

from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.regression import critical_value, linear_margin
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.mcmc import predict_sampled
from spatbin_jax.latent.posterior import Given
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.units import inputs_of


def predict_latent(
    model: LatentRegression, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool
) -> Prediction:
    """The probability averages over the latent effect. Unless marginal, the interval is for a site's own one."""
    if estimate.latent_draws is not None:
        return predict_sampled(model, estimate, sites, new, level, marginal)
    params, link = estimate.params, model.link
    if marginal:
        at = inputs_of(new, model.covariance.inputs, sites)
        mean, variance, X = new.predictor(params["beta"]), model.covariance.diagonal(params, at), new.X
    else:
        mean, variance, X = Given(model, estimate, sites).predictor(new)
    probability = link.probability(params, mean, variance)
    if not level:
        return Prediction(probability, probability, probability)
    margin, averaged = linear_margin(estimate, X, level), variance
    if not marginal and (softening := link.interval_variance(estimate)) is not None:
        margin, averaged = np.hypot(margin, critical_value(level, np.inf) * np.sqrt(variance)), softening
    lower, upper = (link.probability(params, mean + side, averaged) for side in (-margin, margin))
    # With a steep link, a mean can lie outside the central interval.
    return Prediction(probability, np.minimum(lower, probability), np.maximum(upper, probability))
