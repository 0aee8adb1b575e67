"""Which of the surveyed sites are occupied, given their visits; and the chance of detection."""

import numpy as np
from scipy import special

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.mixture import Normals
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.observations.entries import site_numbers
from spatbin_jax.latent.observations.visits import Visits
from spatbin_jax.latent.posterior.effects import Posterior, points_of
from spatbin_jax.latent.posterior.joint import joint_draws
from spatbin_jax.latent.regression import LatentRegression

_MOST_VALUES = 20_000_000


def visits_of(model: LatentRegression, estimate: Estimate, sites: Sites) -> Visits:
    """Of detection, the columns of any other penalised groups are zeros, so `sites` needs no levels for those."""
    found = model.with_penalised_groups(estimate.choices.penalised_groups).visits(sites)
    assert found is not None
    return found


def detection_chances(model: LatentRegression, estimate: Estimate, sites: Sites) -> np.ndarray:
    """For one trial of each visit, at the estimate."""
    effects = estimate.choices.penalised_effects
    coefficients = np.r_[estimate.params["beta"], () if effects is None else effects.mean]
    return special.expit(visits_of(model, estimate, sites).predictor(coefficients))


def mean_detection(model: LatentRegression, estimate: Estimate, sites: Sites) -> Normals:
    """The logit of the chance of detection, averaged over the visits, by the delta method at each point."""
    visits, points, found = visits_of(model, estimate, sites), points_of(estimate), []
    shares = sites.trials / sites.trials.sum()
    for point in points:
        chances, count = detection_chances(model, point.estimate, sites), len(point.covariance)
        mean = shares @ chances
        slopes = (shares * chances * (1 - chances)) @ visits.design / (mean * (1 - mean))
        contrast, variance = slopes[:count], 0.0
        if (effects := point.estimate.choices.penalised_effects) is not None:
            contrast = contrast + slopes[count:] @ effects.slope
            variance = slopes[count:] @ effects.covariance @ slopes[count:]
        for group in model.visit_groups:
            # One new visit can have a level that the fit has not seen.
            unseen = sites.inputs[group.grouping.codes] >= group.grouping.levels
            variance += shares @ (unseen * group.variance(point.estimate.params, sites.inputs))
        found.append([[special.logit(mean)], [np.sqrt(variance + contrast @ point.covariance @ contrast)]])
    return Normals(np.array([one.weight for one in points]), *np.moveaxis(np.array(found), 1, 0))


class Occupied:
    """Sites are in the order of `site_numbers`."""

    def __init__(self, model: LatentRegression, estimate: Estimate, sites: Sites) -> None:
        self._points = points_of(estimate)
        self._posteriors = [Posterior(model, one.estimate, sites) for one in self._points]
        self._visits = visits_of(model, estimate, sites)
        first, site = site_numbers(sites)
        self._sites, self.seen = sites[first], np.bincount(site, sites.y) > 0

    def chances(self) -> np.ndarray:
        found = np.zeros(len(self._sites))
        for point, posterior in zip(self._points, self._posteriors, strict=True):
            assert posterior.histories is not None
            part = posterior.predictor(self._sites)
            found += point.weight * posterior.histories.occupied(part.variance + part.doubt(point.covariance))
        return np.where(self.seen, 1, found)

    def counts(self, labels: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """(labels, draws): the number of sites that are occupied, among those with each label."""
        found = np.bincount(labels, self.seen)[:, None] + np.zeros(draws)
        if not len(unseen := np.flatnonzero(~self.seen)):
            return found
        for piece in joint_draws(self._points, self._posteriors, self._sites[unseen], draws, rng, paired=True):
            assert piece.coefficients is not None
            sites, size = unseen[piece.rows], len(piece.numbers)
            for some in np.array_split(np.arange(size), min(size, 1 + size * len(self._visits.y) // _MOST_VALUES)):
                chances = piece.chances[:, some]
                missed = chances * np.exp(self._visits.log_histories(piece.coefficients[:, some])[sites])
                occupied = rng.random(missed.shape) * (missed + 1 - chances) < missed
                np.add.at(found, np.ix_(labels[sites], piece.numbers[some]), occupied)
        return found
