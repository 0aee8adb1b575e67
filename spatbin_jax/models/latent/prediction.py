"""Prediction from a latent field, given the responses: from all of them, or if they are many, from those nearby."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import ConvergenceWarning, warn
from spatbin_jax.geometry.distances import local_axes
from spatbin_jax.geometry.neighbourhoods import neighbourhoods
from spatbin_jax.inference import progress
from spatbin_jax.inference.compiling import blas_threads_for, quick_jit
from spatbin_jax.inference.devices import bucket
from spatbin_jax.models.base import Estimate, Prediction, Sites
from spatbin_jax.models.latent.data import LatentData, by_location
from spatbin_jax.models.latent.engine import Engine, Params
from spatbin_jax.models.latent.field import Field, correlation, kernel
from spatbin_jax.models.regression import critical_value, linear_error

_DENSE_UP_TO, _NEIGHBOURS, _BATCH = 2000, 256, 256


@partial(quick_jit, static_argnums=0)
def _condition(engine: Engine, params: Params, data: LatentData, cold: Array) -> Any:
    covariance, observed = engine.variance(params) * data.correlation(params), data.observed(params)
    found, precision, settled = engine.condition(params, covariance, observed, cold)
    # Raising the coefficients lowers the field that the responses imply, by kᵀ `drag` at a new site.
    pull = observed.by_location(precision * data.X.T, len(covariance)).T
    drag = pull - found.whitener.T @ (found.whitener @ (covariance @ pull))
    return (
        kernel(params, data.smoothness, covariance.dtype),
        data.coords,
        found.weights,
        found.whitener,
        drag,
    ), settled


@quick_jit
def _at(params: Params, variance: Array, state: Any, new: Array) -> tuple[Array, Array, Array]:
    matern, coords, weights, whitener, drag = state
    towards = variance * correlation(params, matern, new, coords)
    return towards @ weights, variance - jnp.sum((towards @ whitener.T) ** 2, axis=1), towards @ drag


def _problems(data: LatentData, new: np.ndarray) -> Iterator[tuple[np.ndarray, LatentData]]:
    """Groups of new sites, each with the data that it is predicted from."""
    if len(data.coords) <= _DENSE_UP_TO:
        yield np.arange(len(new)), data
        return
    counts, order = np.bincount(data.which), np.argsort(data.which, kind="stable")
    starts = np.cumsum(counts) - counts
    for group, near in neighbourhoods(data.coords, new, _NEIGHBOURS):
        which = np.repeat(np.arange(len(near), dtype=np.int32), counts[near])
        entries = order[np.arange(len(which)) + (starts[near] - np.cumsum(counts[near]) + counts[near])[which]]
        spare = 0, bucket(len(entries)) - len(entries)
        times, entries = np.pad(data.times[entries], spare), np.pad(entries, spare)
        columns = {name: getattr(data, name)[entries] for name in ("sign", "X", "offset")}
        yield group, replace(data, coords=data.coords[near], which=np.pad(which, spare), times=times, **columns)


def _field_at(engine: Engine, params: Params, data: LatentData, new: np.ndarray) -> tuple[np.ndarray, ...]:
    mean, variance, drag = np.empty(len(new)), np.empty(len(new)), np.empty((len(new), data.X.shape[1]))
    done = unsettled = 0
    for group, part in _problems(data, new):
        state, settled = _condition(engine, params, part, engine.cold(part))
        for start in range(0, len(group), _BATCH):
            progress.report(f"Predicting: {done + start:,} of {len(new):,}")
            batch = group[np.minimum(np.arange(start, start + _BATCH), len(group) - 1)]
            mean[batch], variance[batch], drag[batch] = _at(params, engine.variance(params), state, new[batch])
        done, unsettled = done + len(group), unsettled + (0 if settled else len(group))
    if unsettled:
        warn(f"Conditioning did not settle at {unsettled:,} sites. Use marginal=True for them.", ConvergenceWarning)
    return mean, np.maximum(variance, 0), drag


def predict_latent(
    engine: Engine, field: Field, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool
) -> Prediction:
    """The probability averages over the field. The interval spans the coefficients and, unless marginal, the field."""
    params, critical = estimate.params, critical_value(level, estimate.uncertainty.df)
    predictor = new.predictor(params["beta"])
    if marginal:
        margin = critical * linear_error(estimate, new.X)
        ends = (predictor + side for side in (0, -margin, margin))
        return Prediction(*(engine.probability(params, end, engine.variance(params)) for end in ends))
    data = by_location(sites, field.stated)
    with blas_threads_for(len(data.coords) if len(data.coords) <= _DENSE_UP_TO else _NEIGHBOURS):
        mean, variance, drag = _field_at(engine, params, data, local_axes(new.coords, sites.coords))
    margin = critical * np.sqrt(variance + linear_error(estimate, new.X - drag) ** 2)
    probability = engine.probability(params, predictor + mean, variance)
    lower, upper = (engine.probability(params, predictor + mean + side, 0.0) for side in (-margin, margin))
    # With a steep link, a mean can lie outside the central interval.
    return Prediction(probability, np.minimum(lower, probability), np.maximum(upper, probability))
