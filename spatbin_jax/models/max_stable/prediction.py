"""The max-stable model's probabilities at new sites."""

from collections.abc import Iterator
from functools import cached_property

import jax
import numpy as np
from scipy import special

from spatbin_jax.inference.estimate import Columns, Drawn, Estimate, Prediction, Wanted
from spatbin_jax.inference.regression import critical_value, linear_margin
from spatbin_jax.inference.sampling import chosen_draws, in_batches, stacked_params, summarise_draws
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.max_stable.assumptions import Assumptions, knot_spacing
from spatbin_jax.models.max_stable.data import KnotData, Params
from spatbin_jax.models.max_stable.effects import chances_given, draw_effects
from spatbin_jax.numerics.extremes import draw_log_positive_stable, gev_log_rate, gev_probability


class MaxStablePredictor:
    """Works from draws of the parameters and of the knots' effects: those of MCMC, or else its own."""

    def __init__(self, model: Assumptions, estimate: Estimate, sites: Sites, chains: int) -> None:
        self.model, self.estimate, self.sites, self.chains = model, estimate, sites, chains
        self.knots = model.knot_positions(sites, estimate.choices)

    @cached_property
    def _data(self) -> KnotData:
        return self.model.knot_data(self.sites.one_trial_each(), self.knots)

    @cached_property
    def _params(self) -> Params:
        """By chain. They are so few that drawing new ones would move a total's interval away from the map."""
        sampled = self.estimate.latent_draws
        thetas = sampled.theta if sampled else _parameter_draws(self.model, self.estimate, self.sites, self.chains)
        return self.model.with_shape(stacked_params(self.estimate.space, thetas))

    def _posterior(self, seed: int) -> tuple[Params, np.ndarray]:
        """Parameters by chain, and (chains, draws, knots) log effects."""
        sampled, params = self.estimate.latent_draws, self._params
        return params, sampled.latent[:, None] if sampled else draw_effects(params, self._data, len(self.knots), seed)

    @cached_property
    def _for_predicting(self) -> tuple[Params, np.ndarray]:
        return self._posterior(0)

    def _is_near(self, new: KnotData) -> np.ndarray:
        """Weights sum to one however far away the knots are, but out there the knots say nothing."""
        reach = np.sqrt(self._data.near.squared[:, 0].max()) + 2 * knot_spacing(self.knots, self._data)
        return new.near.squared[:, 0] <= reach**2

    def columns(self, new: Sites, wanted: Wanted) -> Columns:
        if wanted.marginal:
            return self._marginal(new, wanted)
        at, (params, effects) = self.model.knot_data(new, self.knots), self._for_predicting
        near, unconditioned = self._is_near(at), _from_the_prior(params, effects, np.random.default_rng(0))

        def chances(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            drawn = _chances(params, effects, unconditioned, at, rows, near)
            return drawn.mean(axis=0), drawn

        found = summarise_draws(chances, len(new), wanted)
        if not near.all():
            # Out there the mean is known without the draws' noise.
            found["probability"][~near] = self._marginal(new[~near], Wanted(level=0, marginal=True))["probability"]
            found["lower"] = np.minimum(found["lower"], found["probability"])
            found["upper"] = np.maximum(found["upper"], found["probability"])
        return found

    def _marginal(self, new: Sites, wanted: Wanted) -> Columns:
        if self.estimate.latent_draws is None:
            return _by_delta_method(self.model, self.estimate, new, wanted)
        params = self._params
        shapes = np.reshape(params.get("shape", 0.0), (-1, 1))

        def chances(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            drawn = gev_probability(params["beta"] @ new.X[rows].T + new.offset[rows], shapes, np)
            return drawn.mean(axis=0), drawn

        return summarise_draws(chances, len(new), wanted)

    def draws(self, new: Sites, count: int, rng: np.random.Generator, paired: bool) -> Iterator[Drawn]:
        at, done = self.model.knot_data(new, self.knots), 0
        near = self._is_near(at)
        while done < count:
            params, effects = self._posterior(int(rng.integers(2**31)))
            available, unconditioned = effects.shape[0] * effects.shape[1], _from_the_prior(params, effects, rng)
            chosen = chosen_draws(available, min(count - done, available), rng)
            for rows, real in in_batches(len(new)):
                drawn = _chances(params, effects, unconditioned, at, rows, near)
                yield Drawn(rows[:real], done + np.arange(len(chosen)), drawn[chosen, :real].T)
            done += len(chosen)


def _from_the_prior(params: Params, like: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.array([draw_log_positive_stable(alpha, like.shape[1:], rng) for alpha in params["alpha"]])


def _chances(
    params: Params, effects: np.ndarray, unconditioned: np.ndarray, new: KnotData, rows: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """(draws, rows). Sites that are not `near` take the `unconditioned` effects."""
    batch = jax.tree.map(lambda one: one[rows], new)
    found = np.asarray(chances_given(params, effects, batch))
    return found if near[rows].all() else np.where(near[rows], found, chances_given(params, unconditioned, batch))


def _by_delta_method(model: Assumptions, estimate: Estimate, new: Sites, wanted: Wanted) -> Columns:
    """With an estimated shape it works on the log rate, where the shape and the coefficients offset each other."""
    shape, centre = model.with_shape(estimate.params).get("shape", 0.0), new.predictor(estimate.params["beta"])
    probability, slopes, inside = gev_probability(centre, shape, np), new.X, np.ones(len(new), bool)
    if model.shape == "estimate":
        slopes, inside = np.zeros((len(new), len(estimate.optimum.theta))), shape * centre < 1 - 1e-3
        held = np.where(inside, centre, 0)
        slopes[:, : new.X.shape[1]] = new.X / (1 - shape * held)[:, None]
        slopes[:, -1] = (gev_log_rate(held, shape + 1e-6, np) - gev_log_rate(held, shape - 1e-6, np)) / 2e-6
        centre, shape = gev_log_rate(held, shape, np), 0.0

    def margin(level: float) -> np.ndarray:
        return np.where(inside, np.nan_to_num(linear_margin(estimate, slopes, level), nan=np.inf), np.inf)

    ends = (gev_probability(centre + side * margin(wanted.level), shape, np) for side in (-1, 1))
    found = Prediction(probability, *ends)._asdict() | ({"median": probability} if wanted.median else {})
    if wanted.exceed is not None:
        log_rate = np.log(-np.log1p(-wanted.exceed))
        threshold = -np.expm1(-shape * log_rate) / shape if shape else log_rate
        found["exceedance"] = special.ndtr((centre - threshold) * critical_value(0.95, np.inf) / margin(0.95))
    return found


def _parameter_draws(model: Assumptions, estimate: Estimate, sites: Sites, chains: int) -> np.ndarray:
    """Antithetic draws of the parameters about their estimate, one for each chain of effects."""
    space, theta, settled = estimate.space, estimate.optimum.theta, ~estimate.uncertainty.undetermined
    values, vectors = np.linalg.eigh(np.where(np.outer(settled, settled), estimate.uncertainty.covariance, 0))
    steps = np.random.default_rng(0).normal(size=(chains // 2, len(values))) @ (vectors * np.sqrt(values.clip(0))).T

    def possible(theta: np.ndarray) -> bool:
        params = model.with_shape(space.values(theta))
        rate = gev_log_rate(sites.predictor(params["beta"]), params.get("shape", 0.0), np)
        return not np.any(np.where(rate > 0, sites.y < sites.trials, sites.y > 0) & np.isinf(rate))

    # A draw under which an observed response is impossible is moved towards the estimate until it is possible.
    nearer = ((np.clip(theta + step / 2**k, *space.bounds) for k in range(10)) for step in np.r_[steps, -steps])
    return np.array([next(filter(possible, tries), theta) for tries in nearer])
