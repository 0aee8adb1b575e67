"""The max-stable model's probabilities at new sites."""

import numpy as np

from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.regression import linear_margin
from spatbin_jax.inference.sampling import stacked_params, summarise_draws
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.max_stable.assumptions import Assumptions, knot_spacing
from spatbin_jax.models.max_stable.effects import CHAINS, draw_effects, predict_from_effects
from spatbin_jax.numerics.extremes import gev_log_rate, gev_probability


def predict_at(
    model: Assumptions, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool
) -> Prediction:
    space, choices, sampled = estimate.space, estimate.choices, estimate.latent_draws
    params = model.with_shape(
        stacked_params(space, sampled.theta if sampled else _parameter_draws(model, estimate, sites))
    )
    if sampled:
        shapes = np.reshape(params.get("shape", 0.0), (-1, 1))
        found = summarise_draws(
            lambda rows: gev_probability(params["beta"] @ new.X[rows].T + new.offset[rows], shapes, np),
            len(new),
            level,
        )
    else:
        found = _marginal(model, estimate, new, level)
    if marginal:
        return found
    knots = model.knot_positions(sites, choices)
    data, wanted = model.knot_data(sites.one_trial_each(), knots), model.knot_data(new, knots)
    effects = sampled.latent[:, None] if sampled else draw_effects(params, data, len(knots))
    # Weights sum to one however far away the knots are, but out there the knots say nothing.
    reach = np.sqrt(data.near.squared[:, 0].max()) + 2 * knot_spacing(knots, data)
    near = wanted.near.squared[:, 0] <= reach**2
    return Prediction(*np.where(near, predict_from_effects(params, effects, wanted, level), found))


def _marginal(model: Assumptions, estimate: Estimate, new: Sites, level: float) -> Prediction:
    """By the delta method on the log rate, where an estimated shape and the coefficients offset each other."""
    shape, predictor = model.with_shape(estimate.params).get("shape", 0.0), new.predictor(estimate.params["beta"])
    if model.shape != "estimate":
        margin = linear_margin(estimate, new.X, level)
        return Prediction(*(gev_probability(predictor + side * margin, shape, np) for side in (0, -1, 1)))
    rate, slopes = gev_log_rate(predictor, shape, np), np.zeros((len(new), len(estimate.optimum.theta)))
    inside = shape * predictor < 1 - 1e-3
    held = np.where(inside, predictor, 0)
    slopes[:, : new.X.shape[1]] = new.X / (1 - shape * held)[:, None]
    slopes[:, -1] = (gev_log_rate(held, shape + 1e-6, np) - gev_log_rate(held, shape - 1e-6, np)) / 2e-6
    margin = np.where(inside, np.nan_to_num(linear_margin(estimate, slopes, level), nan=np.inf), np.inf)
    ends = (np.where(inside, rate, 0) + side * margin for side in (-1, 1))
    return Prediction(*(gev_probability(one, 0.0, np) for one in (rate, *ends)))


def _parameter_draws(model: Assumptions, estimate: Estimate, sites: Sites) -> np.ndarray:
    """Antithetic draws of the parameters about their estimate, one for each chain of effects."""
    space, theta, settled = estimate.space, estimate.optimum.theta, ~estimate.uncertainty.undetermined
    values, vectors = np.linalg.eigh(np.where(np.outer(settled, settled), estimate.uncertainty.covariance, 0))
    steps = np.random.default_rng(0).normal(size=(CHAINS // 2, len(values))) @ (vectors * np.sqrt(values.clip(0))).T

    def possible(theta: np.ndarray) -> bool:
        params = model.with_shape(space.values(theta))
        rate = gev_log_rate(sites.predictor(params["beta"]), params.get("shape", 0.0), np)
        return not np.any(np.where(rate > 0, sites.y < sites.trials, sites.y > 0) & np.isinf(rate))

    # A draw under which an observed response is impossible is moved towards the estimate until it is possible.
    nearer = ((np.clip(theta + step / 2**k, *space.bounds) for k in range(10)) for step in np.r_[steps, -steps])
    return np.array([next(filter(possible, tries), theta) for tries in nearer])
