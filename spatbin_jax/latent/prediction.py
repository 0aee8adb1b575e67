"""Prediction from a latent field, given the responses: from all of them, or if they are many, from those nearby."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import ConvergenceWarning, warn
from spatbin_jax.geometry.neighbourhoods import neighbourhoods
from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.regression import critical_value, linear_margin
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.data import LatentData, by_location
from spatbin_jax.latent.engine import Engine, Params
from spatbin_jax.latent.field import Field, correlation, kernel
from spatbin_jax.latent.mcmc import predict_sampled
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for, quick_jit
from spatbin_jax.runtime.devices import map_over, over_blocks, own_devices

_DENSE_UP_TO, _NEIGHBOURS = 2000, 256


@partial(quick_jit, static_argnums=(0, 1))
def condition_each(engine: Engine, mesh: Any, params: Params, parts: LatentData, cold: Array) -> Any:
    """For each of the stacked `parts`: what `field_of_each` needs, and whether it settled."""

    def one(params: Params, inputs: Any) -> Any:
        data, cold = inputs
        (found, _, settled), drag = engine.conditioned(params, data, cold)
        return (data.coords, found.weights, found.whitener, drag), settled

    return map_over(mesh, one, params, (parts, cold), over_blocks)


@partial(quick_jit, static_argnums=(0, 1, 2))
def field_of_each(engine: Engine, mesh: Any, smoothness: float | None, params: Params, states: Any, new: Array) -> Any:
    """(parts, sites, 2 + terms): the field's mean, its variance and its drag at each part's new sites."""

    def one(shared: Any, inputs: Any) -> Array:
        (params, matern), ((coords, weights, whitener, drag), new) = shared, inputs
        variance = engine.variance(params)
        towards = variance * correlation(params, matern, new, coords)
        explained = jnp.sum((towards @ whitener.T) ** 2, axis=1)
        return jnp.column_stack([towards @ weights, variance - explained, towards @ drag])

    return map_over(mesh, one, (params, kernel(params, smoothness, new.dtype)), (states, new), over_blocks)


def _rounds(data: LatentData, new: np.ndarray, width: int) -> Iterator[tuple[list[np.ndarray], list[LatentData]]]:
    """`width` groups of new sites at a time, each with the nearby data that it is predicted from."""
    counts, order = np.bincount(data.which), np.argsort(data.which, kind="stable")
    starts = np.cumsum(counts) - counts

    def part(near: np.ndarray) -> LatentData:
        which = np.repeat(np.arange(len(near), dtype=np.int32), counts[near])
        entries = order[np.arange(len(which)) + (starts[near] - np.cumsum(counts[near]) + counts[near])[which]]
        columns = {name: getattr(data, name)[entries] for name in ("sign", "times", "X", "offset")}
        return replace(data, coords=data.coords[near], which=which, **columns)

    # Groups of like size go together, so that no device waits long for another.
    groups = sorted(neighbourhoods(data.coords, new, _NEIGHBOURS), key=lambda group: len(group[0]))
    for start in range(0, len(groups), width):
        chosen = groups[start : start + width]
        parts = [part(near) for _, near in chosen + chosen[-1:] * (width - len(chosen))]
        entries = 1 << (max(len(one.which) for one in parts) - 1).bit_length()
        yield [sites for sites, _ in chosen], [one.padded(_NEIGHBOURS, entries) for one in parts]


def _field_at(engine: Engine, params: Params, data: LatentData, new: np.ndarray) -> tuple[np.ndarray, ...]:
    if len(data.coords) <= _DENSE_UP_TO:
        mesh, batch, rounds = None, 256, iter([([np.arange(len(new))], [data.bucketed()])])
    else:
        mesh, batch = own_devices(len(new) // 4), 64 if len(new) < 2 * len(data.coords) else 256
        rounds = _rounds(data, new, (mesh.size if mesh else 1) * (4 if jax.default_backend() == "cpu" else 128))
    found, done, unsettled = np.empty((len(new), 2 + data.X.shape[1])), 0, 0
    for groups, parts in rounds:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
        states, settled = condition_each(engine, mesh, params, stacked, np.stack([engine.cold(one) for one in parts]))
        for start in range(0, max(map(len, groups)), batch):
            progress.report(f"Predicting: {done + start * len(groups):,} of {len(new):,}")
            rows = np.array([one.take(np.arange(start, start + batch), mode="clip") for one in groups])
            padded = rows.take(np.arange(len(parts)), axis=0, mode="clip")
            found[rows] = np.asarray(field_of_each(engine, mesh, data.smoothness, params, states, new[padded]))[
                : len(rows)
            ]
        done += sum(map(len, groups))
        unsettled += sum(len(one) for one, fine in zip(groups, np.asarray(settled), strict=False) if not fine)
    if unsettled:
        warn(f"Conditioning did not settle at {unsettled:,} sites. Use marginal=True for them.", ConvergenceWarning)
    return found[:, 0], np.maximum(found[:, 1], 0), found[:, 2:]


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
            shift, variance, drag = _field_at(engine, params, data, sites.geometry.local_axes(new.coords, sites.coords))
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
