"""The posterior of an average marginal effect, for a fit with priors.

An effect on the probability is one on the link's scale, times the link's average slope over the sites. For a rare
event that slope can be uncertain by a factor of two while the effect's sign is beyond doubt. So the product is far from
normal, and its two factors are each taken as normal instead: the first as it is, and the slope in its logarithm.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.mixture import Normals
from spatbin_jax.inference.regression import Pointwise
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.changes import Arrays, Jump, Slope

# For finite differences: in a covariate's standard deviations, on the link's scale, and in standard errors.
_STEP = 1e-3
# The link's slope is averaged along the way from one value of a covariate to another, at this many places.
_ALONG_A_JUMP = 7
_NODES = np.linspace(-6, 6, 241)


class _Pair(NamedTuple):
    """The effect is the mean probability after, less that before, over the width."""

    before: Arrays
    after: Arrays
    width: float
    places: int  # at which the link's slope is taken, between the two


def _as_pair(fit: FitRecord, change: Jump | Slope) -> _Pair:
    if isinstance(change, Jump):
        return _Pair(change.before, change.after, 1.0, _ALONG_A_JUMP)
    sites, rates = fit.arrangement.sites, change.derivative
    # The step moves no row's design by more than a small share of what a typical change in the covariate would.
    sizes = np.linalg.norm(rates.design, axis=1) * change.spread
    step = _STEP * change.spread / max(sizes.max(), 1)

    def moved(by: float) -> Arrays:
        multipliers = {key: sites.inputs[key] + by * rate for key, rate in rates.multipliers.items()}
        return Arrays(np.column_stack([sites.X, sites.offset]) + by * rates.design, multipliers)

    return _Pair(moved(-step), moved(step), 2 * step, 1)


def _margin(fit: FitRecord, estimate: Estimate, theta: np.ndarray, arrays: Arrays) -> Pointwise:
    sites = fit.arrangement.sites
    sites = replace(sites, inputs={**sites.inputs, **arrays.multipliers}) if arrays.multipliers else sites
    return cast(Pointwise, fit.model.margin(estimate.space.values(theta), estimate.choices, sites))


def _predictor(arrays: Arrays, theta: np.ndarray) -> np.ndarray:
    return arrays.design[:, :-1] @ theta[: arrays.design.shape[1] - 1] + arrays.design[:, -1]


def _mean_effect(fit: FitRecord, estimate: Estimate, covariance: np.ndarray, pair: _Pair) -> float:
    """At one point, averaged over its coefficients as `predict` does."""

    def average(arrays: Arrays) -> float:
        X, theta = arrays.design[:, :-1], estimate.optimum.theta
        margin = _margin(fit, estimate, theta, arrays)
        chances = margin.probability(_predictor(arrays, theta), np.einsum("ij,ij->i", X @ covariance, X).clip(0))
        return float(np.average(chances, weights=margin.weights))

    return (average(pair.after) - average(pair.before)) / pair.width


def _factors(fit: FitRecord, estimate: Estimate, pair: _Pair, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The effect on the link's scale and the logarithm of the link's slope; and their gradients in the coefficients."""
    effect, by_effect = 0.0, np.zeros(estimate.space.coefficients)
    for sign, arrays in ((-1, pair.before), (1, pair.after)):
        margin, predictor = _margin(fit, estimate, theta, arrays), _predictor(arrays, theta)
        effect += sign * margin.average(predictor) / pair.width
        by_effect += sign * margin.slopes(predictor) @ arrays.design[:, :-1] / pair.width
    slope, by_slope = 1e-300, np.zeros_like(by_effect)
    for place, weight in zip(*np.polynomial.legendre.leggauss(pair.places), strict=True):
        between = pair.after._replace(design=((1 - place) * pair.before.design + (1 + place) * pair.after.design) / 2)
        above, below = (margin.slopes(_predictor(between, theta) + side) for side in (_STEP, -_STEP))
        slope += weight * np.sum(above + below) / 4
        by_slope += weight * (above - below) @ between.design[:, :-1] / (4 * _STEP)
    by_log_slope = by_slope / slope
    values = np.array([effect / slope, np.log(slope)])
    return values, np.array([by_effect / slope - values[0] * by_log_slope, by_log_slope])


def _normal_factors(fit: FitRecord, point: int, pair: _Pair) -> tuple[np.ndarray, np.ndarray]:
    """Their mean and covariance at one point."""
    mixture, estimate = fit.estimate.mixture, fit.estimate.at_point(point)
    assert mixture is not None
    theta, space = estimate.optimum.theta, estimate.space
    values, gradients = _factors(fit, estimate, pair, theta)
    if mixture.spatial:
        return values, gradients @ mixture.covariance[point] @ gradients.T
    # One point stands for all values of the spatial parameters, so their uncertainty is taken in here.
    covariance = estimate.uncertainty.covariance
    gradients = np.pad(gradients, ((0, 0), (0, len(space.spatial))))
    for place, one in enumerate(space.spatial, space.coefficients):
        if not (one.fixed or one.hidden or one.name.startswith("range")):
            # Towards the middle of its limits, so that the step crosses neither.
            step = _STEP * np.sqrt(covariance[place, place])
            step *= 1 if 2 * theta[place] < one.working(one.lower) + one.working(one.upper) else -1
            moved = theta + step * (np.arange(len(theta)) == place)
            gradients[:, place] = (_factors(fit, estimate, pair, moved)[0] - values) / step
    return values, gradients @ covariance @ gradients.T


def posterior_effect(fit: FitRecord, change: Jump | Slope, level: float) -> tuple[float, ...]:
    """Its mean, standard deviation, interval and p-value."""
    mixture, pair = fit.estimate.mixture, _as_pair(fit, change)
    assert mixture is not None
    points = range(len(mixture.weights))
    mean = mixture.weights @ [_mean_effect(fit, fit.estimate.at_point(k), mixture.covariance[k], pair) for k in points]
    values, covariances = map(np.array, zip(*(_normal_factors(fit, k, pair) for k in points), strict=True))
    own, between, of_slope = covariances[:, 0, 0, None], covariances[:, 0, 1, None], covariances[:, 1, 1, None]
    linked = Normals(mixture.weights, values[:, :1], np.sqrt(own.clip(0)))
    # Given the link's slope, the effect is normal. So it is a mixture over the points and over nodes for that slope.
    log_spread = np.sqrt(of_slope.clip(1e-300))
    slopes, following = np.exp(values[:, 1:] + log_spread * _NODES), between / log_spread
    effect = Normals(
        weights=np.outer(mixture.weights, special.softmax(-(_NODES**2) / 2)).ravel(),
        means=(slopes * (values[:, :1] + following * _NODES)).reshape(-1, 1),
        spreads=(slopes * np.sqrt((own - following**2).clip(0))).reshape(-1, 1),
    )
    return float(mean), *(float(one[0]) for one in (effect.std, *effect.interval(level), linked.p_values))
