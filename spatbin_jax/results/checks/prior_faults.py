"""Where a fit rests on its priors, and where a fit without them needs some."""

from typing import Any

import numpy as np

from spatbin_jax.inference.estimate import Estimate

# In posterior standard deviations.
_MOST_PULL = 2.0
# With this standard error in the logarithm of the coefficients' common scale, a straight interval nears zero.
_VAGUE_SCALE = 0.35


def resting_on_priors(estimate: Estimate) -> tuple[list[str], list[str]]:
    """The parameters of which the prior says more than the data; and those that it holds far from where they would.

    On the scale where a prior is a standard normal, its precision is one. The data's is the rest of the posterior's.
    """
    vague, pulled = [], []
    for name, learned in estimate.learned.items():
        if estimate.space.parameter(name).hidden:
            continue
        priors_share = learned.spread**2
        if priors_share > 0.5:
            vague.append(name)
        elif abs(learned.shift) * learned.spread / (1 - priors_share) > _MOST_PULL:
            pulled.append(name)
    return vague, pulled


def logit_scale(variance: Any) -> Any:
    """About the factor by which logits given a field of this variance exceed those averaged over it."""
    return np.sqrt(1 + 0.346 * variance)


def on_ridge(estimate: Estimate) -> bool:
    """Whether a logit's variance and its coefficients can grow together, and leave the probabilities as they are."""
    if "variance" not in estimate.params or estimate.space.parameter("variance").fixed:
        return False
    own, place = slice(estimate.space.coefficients), estimate.space.index("variance")
    covariance, beta = estimate.uncertainty.covariance, estimate.optimum.theta[own]
    error = np.sqrt(covariance[place, place])
    if not len(beta) or error * (1 - logit_scale(estimate.params["variance"]) ** -2) / 2 < _VAGUE_SCALE:
        return False
    # A long range leaves the variance vague too, but then the coefficients do not move with it.
    moves = covariance[own, place] / error
    weights = np.linalg.lstsq(covariance[own, own] - np.outer(moves, moves), beta)[0]
    return bool(abs(weights @ moves) > _VAGUE_SCALE * weights @ beta)
