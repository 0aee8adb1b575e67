"""Spatial parameters as the normal scores of their priors, and each one's prior set beside its posterior.

On that scale every prior is a standard normal. So is the posterior where the data say nothing, and where they say
much it is a narrow normal. On the working scales it would have long tails, which few points could not cover.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spatbin_jax.inference.mixture import Normals
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import CELLS

# The chances below the quantiles that are kept for plotting.
LEVELS = special.ndtr(np.linspace(-3, 3, 61))


class PriorScores:
    """For one parameter. With no prior, it is flat between the limits of its search."""

    def __init__(self, parameter: Parameter) -> None:
        ends = np.array([parameter.lower, parameter.upper])
        if (prior := parameter.prior) is None:
            self._values = np.interp((np.arange(CELLS) + 0.5) / CELLS, [0, 1], parameter.working(ends))
            masses = np.zeros(CELLS)
        else:
            unbounded, masses = prior.cells(ends)
            self._values = parameter.working(prior.natural(unbounded))
        masses = masses - special.logsumexp(masses)
        # Each tail is summed from its own end, in logarithms, since the data may lie far out in either.
        below, above = _up_to_middles(masses), _up_to_middles(masses[::-1])[::-1]
        lesser = special.ndtri_exp(np.minimum(below, above))
        self._scores = np.where(below < above, lesser, -lesser)

    def score(self, working: Any) -> Any:
        return np.interp(working, self._values, self._scores)

    def working(self, score: Any) -> Any:
        return np.interp(score, self._scores, self._values)

    def slope(self, working: float) -> float:
        # Next to the end of a prior's support, neighbouring cells round to one value.
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.interp(working, self._values, np.gradient(self._scores) / np.gradient(self._values)))


def _up_to_middles(log_masses: np.ndarray) -> np.ndarray:
    before = np.r_[-np.inf, np.logaddexp.accumulate(log_masses)[:-1]]
    return np.logaddexp(before, log_masses - np.log(2))


class Learned(NamedTuple):
    """What the data did to one parameter's prior."""

    prior: np.ndarray  # its quantiles at LEVELS, in the user's units
    posterior: np.ndarray  # likewise
    interval: tuple[float, float]  # of 95%
    error: float  # the posterior standard deviation, on the working scale
    shift: float  # the posterior mean of its normal score, which the prior puts at zero
    spread: float  # the posterior standard deviation of that score, which the prior puts at one


def smoothed(weights: np.ndarray, scores: np.ndarray, bandwidth: float = 0.9) -> Normals:
    """Weighted scores as a smooth distribution of the same mean and variance, so that it has quantiles."""
    mean = weights @ scores
    spread = np.sqrt(weights @ (scores - mean) ** 2)
    # The usual bandwidth shrinks as the fifth root of the effective number of points.
    share = bandwidth * (weights @ weights) ** 0.2
    centres = mean + np.sqrt(1 - share**2) * (scores - mean)
    return Normals(weights, centres[:, None], np.full((len(weights), 1), share * spread))


def learned(parameter: Parameter, scale: PriorScores, posterior: Normals) -> Learned:
    """`posterior` is the distribution of the parameter's normal score."""
    *quantiles, lower, upper = parameter.natural(scale.working(posterior.quantile(np.r_[LEVELS, 0.025, 0.975])))
    weights = special.softmax(-(special.ndtri(LEVELS) ** 2) / 2)
    return Learned(
        prior=parameter.natural(scale.working(special.ndtri(LEVELS))),
        posterior=np.array(quantiles),
        interval=(float(lower), float(upper)),
        error=float(np.sqrt(np.cov(parameter.working(np.array(quantiles)), aweights=weights, ddof=0))),
        shift=float(posterior.mean[0]),
        spread=float(posterior.std[0]),
    )
