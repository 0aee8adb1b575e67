"""Predicted probabilities and their intervals."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.inference.estimate import Columns, Drawn, Estimate, Prediction, Wanted
from spatbin_jax.inference.mixture import Normals
from spatbin_jax.inference.regression import critical_value, linear_margin
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.layout.units import inputs_of
from spatbin_jax.latent.posterior.effects import Part, Point, Posterior, points_of, posteriors_of
from spatbin_jax.latent.posterior.joint import joint_draws
from spatbin_jax.latent.regression import LatentRegression


class LatentPredictor:
    """For a fit by a likelihood. It conditions on the responses once, however many sets of new sites it is given."""

    def __init__(self, model: LatentRegression, estimate: Estimate, sites: Sites) -> None:
        self.model, self.estimate, self.sites = model, estimate, sites

    @cached_property
    def _points(self) -> list[Point]:
        return points_of(self.estimate)

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        return list(posteriors_of(self.model, self._points, self.sites))

    def _predictor(self, place: int, new: Sites, marginal: bool) -> Part:
        """The new sites' linear predictors, at one of the points."""
        if not marginal:
            return self._posteriors[place].predictor(new)
        params = self._points[place].estimate.params
        variance = self.model.covariance.diagonal(params, inputs_of(new, self.model.covariance.inputs, self.sites))
        return Part(new.predictor(params["beta"]), variance + np.zeros(len(new)), new.X)

    def _about_own_probability(self, wanted: Wanted) -> bool:
        """Whether the intervals are. If not, they are about its average over the latent effect."""
        return not wanted.marginal and self.model.link.has_own_probability(self.estimate.params)

    def columns(self, new: Sites, wanted: Wanted) -> Columns:
        """The probability averages over the latent effect. Unless marginal, the rest is about a site's own one."""
        found = self._at_estimate(new, wanted) if self.estimate.mixture is None else self._over_points(new, wanted)
        # With a steep link, a mean can lie outside the central interval.
        found["lower"] = np.minimum(found["lower"], found["probability"])
        found["upper"] = np.maximum(found["upper"], found["probability"])
        if "exceedance" in found and not (wanted.marginal or self._about_own_probability(wanted)):
            found["exceedance"] = found["probability"]  # with no noise, a site's own probability is zero or one
        return found

    def _over_points(self, new: Sites, wanted: Wanted) -> Columns:
        link, probability = self.model.link, np.zeros(len(new))
        centres, spreads = np.zeros((2, len(self._points), len(new)))
        for place, point in enumerate(self._points):
            params, part = point.estimate.params, self._predictor(place, new, wanted.marginal)
            doubt, groups = part.doubt(point.covariance), self.model.averaged_variance(params, new)
            probability += point.weight * link.probability(params, part.mean, part.variance + groups + doubt)
            if wanted.level:
                own = part.variance * self._about_own_probability(wanted)
                averaged = groups + (part.variance - own)
                # Exact, but for a logit that is averaged over its field. That is matched at the ends of a 95% interval.
                low, high = (link.linked(params, part.mean + z * np.sqrt(own + doubt), averaged) for z in (-2, 2))
                centres[place], spreads[place] = (low + high) / 2, (high - low) / 4
        if not wanted.level:
            return dict.fromkeys(Prediction._fields, probability)
        linked = Normals(np.array([one.weight for one in self._points]), centres, spreads)
        found = Prediction(probability, *map(link.from_link, linked.interval(wanted.level)))._asdict()
        if wanted.median:
            found["median"] = link.from_link(linked.quantile(0.5))
        if wanted.exceed is not None:
            found["exceedance"] = linked.above(link.to_link(wanted.exceed))
        return found

    def _at_estimate(self, new: Sites, wanted: Wanted) -> Columns:
        """Without priors: the probability at the estimate, and an interval that takes t for the coefficients' part."""
        estimate, params, link = self.estimate, self.estimate.params, self.model.link
        mean, variance, X = self._predictor(0, new, wanted.marginal)
        groups = self.model.averaged_variance(params, new)
        probability = link.probability(params, mean, variance + groups)
        if not wanted.level:
            return dict.fromkeys(Prediction._fields, probability)
        # Of the latent variance, one part is averaged over, and the other widens the interval.
        own = variance * self._about_own_probability(wanted)
        averaged = groups + (estimate.choices.added_noise if self._about_own_probability(wanted) else variance)

        def ends(level: float) -> tuple[np.ndarray, np.ndarray]:
            half = np.hypot(linear_margin(estimate, X, level), critical_value(level, np.inf) * np.sqrt(own))
            return link.linked(params, mean - half, averaged), link.linked(params, mean + half, averaged)

        found = Prediction(probability, *map(link.from_link, ends(wanted.level)))._asdict()
        if wanted.median:
            found["median"] = link.probability(params, mean, averaged)
        if wanted.exceed is not None:
            # On the scale of the 95% interval, so that each of its ends is passed with a chance of 2.5%.
            low, high = ends(0.95)
            spread = np.maximum((high - low) / (2 * critical_value(0.95, np.inf)), 1e-150)
            found["exceedance"] = special.ndtr(((low + high) / 2 - link.to_link(wanted.exceed)) / spread)
        return found

    def draws(self, new: Sites, count: int, rng: np.random.Generator, paired: bool) -> Iterator[Drawn]:
        if not np.all(np.isfinite(self.estimate.uncertainty.covariance)):
            raise InputError("This fit has no standard errors, so it cannot be drawn from. See its summary for why.")
        return joint_draws(self._points, self._posteriors, new, count, rng, paired)
