"""Standard errors in near-linear time: HAC for the scores of near sites, and the model's own word for the far ones.

To a distant site, dependence looks like a small random change in the logits, whose covariance is the log cross-ratio.
The scores respond to such a change by their second derivatives, so the far part of J is a sum over pairs of clusters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special
from scipy.spatial.distance import cdist

from spatbin_jax.inference.composite import Composite, site_scores
from spatbin_jax.inference.objective import jacobian_rows
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.sandwich import with_sandwich
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import Uncertainty, from_curvature
from spatbin_jax.inference.variability import at_least, hac, near_and_far
from spatbin_jax.models.cross_ratio.influence import PairSample
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import host_jit
from spatbin_jax.wording import measure

METHOD = "far-pairs"

# HAC must span this many times the pairs' typical length, since pairs that share a site are alike whatever the model.
_PAIR_LENGTHS = 7

_ROUNDS = 4

LogRatio = Callable[[dict[str, Any], np.ndarray], np.ndarray]


@partial(host_jit, static_argnums=0)
def _responses(loglik: Callable[..., Array], theta: Array, data: Any) -> Array:
    """(parameters, sites): how the total score changes with each site's logit."""

    def by_logits(theta: Array) -> Array:
        return jax.grad(lambda offset: loglik(theta, replace(data, offset=offset)))(data.offset)

    return jacobian_rows(by_logits, theta)


class _Bias(NamedTuple):
    """The fitted mean absorbs the broadest dependence, so each pair's log cross-ratio comes out too low.

    It loses the covariance of the two sites' fitted logits, or less if the pair is strongly dependent already.
    """

    sample: PairSample
    sites: Sites
    log_ratio: LogRatio
    composite: Composite

    def at(self, theta: np.ndarray, covariance: np.ndarray, moving: np.ndarray) -> np.ndarray:
        space, pairs, X = self.composite.space, self.sample.pairs, self.sites.X
        log_ratio = self.log_ratio(space.values(theta), pairs.distance)
        steps = np.diag(1e-6 * np.maximum(np.abs(theta), 1e-3))[moving]
        slopes = np.array(
            [(self.log_ratio(space.values(theta + one), pairs.distance) - log_ratio) / one.sum() for one in steps]
        )
        absorbed = np.einsum("ij,ij->i", X[pairs.first] @ covariance[: X.shape[1], : X.shape[1]], X[pairs.second])
        chance = special.expit(self.sites.predictor(theta[: X.shape[1]]))
        weighted, found = slopes * self.sample.information(chance, log_ratio), np.zeros(len(theta))
        found[moving] = -np.linalg.lstsq(weighted @ slopes.T, weighted @ (absorbed * (1 - np.tanh(log_ratio / 4))))[0]
        return found


def far_pairs_uncertainty(
    composite: Composite, optimum: Optimum, sites: Sites, sample: PairSample, log_ratio: LogRatio
) -> Uncertainty:
    space, theta, naive = composite.space, optimum.theta, from_curvature(optimum, composite.space)
    progress.report("Standard errors")
    responses = np.asarray(_responses(space.flatten(composite.loglik), theta, composite.data)).T * space.free
    scores, typical = site_scores(composite, theta), np.average(sample.pairs.distance, weights=sample.weights)
    split = near_and_far(scores, responses, composite.coords, _PAIR_LENGTHS * typical)
    distance, bias = cdist(split.centres, split.centres), _Bias(sample, sites, log_ratio, composite)
    moving = space.free & ~naive.undetermined & (np.arange(len(theta)) >= space.coefficients)
    centre, description = theta, f"Godambe sandwich, J by spatial HAC within {measure(split.width, sites.unit)}"
    shift, most = np.zeros((2, len(theta)))
    # The errors depend on the dependence, and its bias on the errors.
    for _ in range(_ROUNDS):
        with np.errstate(divide="ignore", invalid="ignore"):
            far = 4 * np.tanh(np.nan_to_num(log_ratio(space.values(centre), distance)).clip(0) / 4)
        variability = split.variability(far)
        found = with_sandwich(naive, space, variability, split.df, description)
        if moving.any():
            # A correction of many standard errors would rest on more than a first-order argument can bear.
            most = 3 * np.sqrt(np.diag(found.covariance))
            shift = -bias.at(centre, found.covariance, moving)
            centre = np.clip(theta + np.clip(shift, -most, most), *space.bounds)
    # Negative dependence between far sites would lower the errors, and is not counted.
    description += ", and from the model's cross-ratios beyond" * bool(far.any())
    description += "; the correction for bias was cut to 3 standard errors" * bool(np.any(np.abs(shift) > most))
    # If the data show more dependence than the model has, they are believed.
    own = np.ix_(space.free, space.free)
    variability[own] = at_least(variability[own], hac(scores, composite.coords, naive.covariance).matrix[own])
    return replace(with_sandwich(naive, space, variability, split.df, description), centre=centre, method=METHOD)
