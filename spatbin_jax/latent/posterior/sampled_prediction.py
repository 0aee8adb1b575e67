"""Predictions and joint draws from the draws that MCMC kept."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from scipy import special

from spatbin_jax.inference.estimate import Columns, Drawn, Estimate, Wanted
from spatbin_jax.inference.sampling import chosen_draws, in_batches, stacked_params, summarise_draws
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.fitting.mcmc import field_at
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.posterior.joint import in_turns
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.numerics.lapack import cholesky, solve_lower
from spatbin_jax.runtime.compiling import blas_threads_for, quick_jit

# Draws with similar parameters share one correlation matrix for the part of the field that the knots leave out.
_SETS = 8


@partial(quick_jit, static_argnums=0)
def _drawn_fields(field: Field, draws: Any, knots: Array, coords: Array) -> tuple[Array, Array]:
    return lax.map(lambda draw: field_at(field, draw[0], knots, draw[1], coords), draws)


@partial(quick_jit, static_argnums=0)
def _kriged(field: Field, params: Params, knots: Array, values: Array, coords: Array) -> tuple[Array, Array]:
    """The part of a unit field that its (draws, knots) values carry, and the variance of the rest."""
    white = solve_lower(cholesky(field.correlation(params, knots, knots)), values.T)
    return field_at(field, params, knots, white.T, coords)


class SampledPredictor:
    def __init__(self, model: LatentRegression, estimate: Estimate, sites: Sites) -> None:
        assert estimate.latent_draws is not None
        self.model, self.sites, self.knots = model, sites, estimate.choices.knots
        self.params = stacked_params(estimate.space, estimate.latent_draws.theta)
        self.white = estimate.latent_draws.latent

    def _predictor(self, new: Sites, rows: np.ndarray, chosen: Any, marginal: bool) -> tuple[Params, Any, Any]:
        """The chosen draws' parameters as columns; and the (draws, rows) mean and variance of the linear predictor."""
        field, params = self.model.field, {name: values[chosen] for name, values in self.params.items()}
        beta = params.pop("beta")
        columns = {name: values[:, None] for name, values in params.items()}
        mean, rest, variance = 0, 1, field.variance(columns)
        if not marginal:
            coords = self.sites.geometry.local_axes(new.coords[rows], self.sites.coords)
            with blas_threads_for(len(self.knots)):
                mean, rest = jax.device_get(_drawn_fields(field, (params, self.white[chosen]), self.knots, coords))
        return columns, beta @ new.X[rows].T + new.offset[rows] + np.sqrt(variance) * mean, variance * rest

    def columns(self, new: Sites, wanted: Wanted) -> Columns:
        link, count = self.model.link, len(self.white)
        # A site's own probability has the part that the knots leave out, too. Even quantiles stand for its draws.
        own = special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)[:, None]

        def chances(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            params, mean, rest = self._predictor(new, rows, slice(None), wanted.marginal)
            averaged = link.probability(params, mean, rest)
            drawn = averaged if wanted.marginal else link.probability(params, mean + np.sqrt(rest) * own, 0)
            return averaged.mean(axis=0), drawn

        return summarise_draws(chances, len(new), wanted)

    def draws(self, new: Sites, count: int, rng: np.random.Generator, paired: bool) -> Iterator[Drawn]:
        chosen, unit = chosen_draws(len(self.white), count, rng), replace(self.model.field, size="one")
        coords = self.sites.geometry.local_axes(new.coords, self.sites.coords)
        ranked = np.argsort(self.params["range"][chosen], kind="stable")
        for numbers in np.array_split(ranked, min(count, _SETS)):
            middle = chosen[numbers[len(numbers) // 2]]
            typical = {name: values[middle] for name, values in self.params.items() if name not in ("beta", "nugget")}
            for turn in in_turns(numbers, len(new)):
                prior = unit.draw(typical, {"position": np.vstack([self.knots, coords])}, len(turn), rng, quick=True)
                at_knots, at_new = prior[:, : len(self.knots)].astype(float), prior[:, len(self.knots) :]
                for rows, real in in_batches(len(new)):
                    carried, left = jax.device_get(_kriged(unit, typical, self.knots, at_knots, coords[rows]))
                    own = (at_new[:, rows] - carried) / np.sqrt(np.maximum(left, 1e-6))
                    params, mean, rest = self._predictor(new, rows, chosen[turn], marginal=False)
                    chances = self.model.link.probability(params, mean + np.sqrt(rest) * own, 0)
                    yield Drawn(rows[:real], turn, chances.T[:real])
