"""Predicted probabilities and their intervals."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.inference.estimate import Columns, Drawn, Estimate, Prediction, Wanted
from spatbin_jax.inference.regression import critical_value, linear_margin
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.layout.units import inputs_of
from spatbin_jax.latent.posterior.effects import Posterior
from spatbin_jax.latent.posterior.joint import joint_draws
from spatbin_jax.latent.regression import LatentRegression


class LatentPredictor:
    """For a fit by a likelihood. It conditions on the responses once, however many sets of new sites it is given."""

    def __init__(self, model: LatentRegression, estimate: Estimate, sites: Sites) -> None:
        self.model, self.estimate, self.sites = model, estimate, sites

    @cached_property
    def _given(self) -> Posterior:
        return Posterior(self.model, self.estimate, self.sites)

    def columns(self, new: Sites, wanted: Wanted) -> Columns:
        """The probability averages over the latent effect. Unless marginal, the rest is about a site's own one."""
        model, estimate, params, link = self.model, self.estimate, self.estimate.params, self.model.link
        if wanted.marginal:
            at = inputs_of(new, model.covariance.inputs, self.sites)
            mean, variance, X = new.predictor(params["beta"]), model.covariance.diagonal(params, at), new.X
        else:
            mean, variance, X = self._given.predictor(new)
        probability = link.probability(params, mean, variance)
        if not wanted.level:
            return dict.fromkeys(("probability", "lower", "upper"), probability)
        softening = None if wanted.marginal else link.interval_variance(estimate)
        # Of the latent variance, one part is averaged over, and the other widens the interval.
        averaged, own = (variance, 0.0) if softening is None else (softening, variance)

        def margin(level: float) -> np.ndarray:
            return np.hypot(linear_margin(estimate, X, level), critical_value(level, np.inf) * np.sqrt(own))

        half = margin(wanted.level)
        lower, upper = (link.probability(params, mean + side, averaged) for side in (-half, half))
        # With a steep link, a mean can lie outside the central interval.
        found = Prediction(probability, np.minimum(lower, probability), np.maximum(upper, probability))._asdict()
        if wanted.median:
            found["median"] = link.probability(params, mean, averaged)
        if wanted.exceed is not None and softening is None and not wanted.marginal:
            found["exceedance"] = probability  # with no noise, a site's own probability is zero or one
        elif wanted.exceed is not None:
            # On the scale of the 95% interval, so that its upper end is exceeded with a chance of 2.5%.
            spread = np.maximum(margin(0.95) / critical_value(0.95, np.inf), 1e-150)
            found["exceedance"] = special.ndtr((mean - link.predictor_for(params, wanted.exceed, averaged)) / spread)
        return found

    def draws(self, new: Sites, count: int, rng: np.random.Generator, paired: bool) -> Iterator[Drawn]:
        if not np.all(np.isfinite(self.estimate.uncertainty.covariance)):
            raise InputError("This fit has no standard errors, so it cannot be drawn from. See its summary for why.")
        return joint_draws(self.model, self._given, new, count, rng, paired)
