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
from spatbin_jax.models.latent.mcmc import predict_sampled
from spatbin_jax.models.regression import critical_value, linear_margin

_DENSE_UP_TO, _NEIGHBOURS, _BATCH = 2000, 256, 256


@partial(quick_jit, static_argnums=0)
def _condition(engine: Engine, params: Params, data: LatentData, cold: Array) -> Any:
    (found, _, settled), drag = engine.conditioned(params, data, cold)
    return (kernel(params, data.smoothness, cold.dtype), data.coords, found.weights, found.whitener, drag), settled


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
    engine: Engine,
    field: Field,
    estimate: Estimate,
    sites: Sites,
    new: Sites,
    level: float,
    marginal: bool,
    blur: float | None = 0.0,
) -> Prediction:
    """The probability averages over the field. Unless marginal, the interval is for the site's own probability.

    `blur` is a variance that softens the link for that interval; None says that a site has no probability
    of its own, and the interval then spans the coefficients only.
    """
    if estimate.method == "mcmc":
        return predict_sampled(engine, field, estimate, sites, new, level, marginal)
    params = estimate.params
    mean, variance, X = new.predictor(params["beta"]), engine.variance(params), new.X
    if not marginal:
        data = by_location(sites, field.stated)
        with blas_threads_for(len(data.coords) if len(data.coords) <= _DENSE_UP_TO else _NEIGHBOURS):
            shift, variance, drag = _field_at(engine, params, data, local_axes(new.coords, sites.coords))
        mean, X = mean + shift, X - drag
    probability, margin, within = (
        engine.probability(params, mean, variance),
        linear_margin(estimate, X, level),
        variance,
    )
    if not marginal and blur is not None:
        margin, within = np.hypot(margin, critical_value(level, np.inf) * np.sqrt(variance)), blur
    lower, upper = (engine.probability(params, mean + side, within) for side in (-margin, margin))
    # With a steep link, a mean can lie outside the central interval.
    return Prediction(probability, np.minimum(lower, probability), np.maximum(upper, probability))
