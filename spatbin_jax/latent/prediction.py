"""Prediction given the responses: from all of them, or if they are many, from those nearby."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import ConvergenceWarning, Message, warn
from spatbin_jax.geometry.neighbourhoods import neighbourhoods
from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.regression import critical_value, linear_margin
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.data import Responses, by_unit
from spatbin_jax.latent.engine import Engine
from spatbin_jax.latent.mcmc import predict_sampled
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.units import Inputs, Params, count_of, inputs_of, take
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for, quick_jit
from spatbin_jax.runtime.devices import map_over, over_blocks, own_devices

_DENSE_UP_TO, _NEIGHBOURS = 2000, 256


@partial(quick_jit, static_argnums=(0, 1))
def condition_each(engine: Engine, mesh: Any, params: Params, parts: Responses, cold: Array) -> Any:
    """For each of the stacked `parts`: what `effect_of_each` needs, and whether it settled."""

    def one(params: Params, inputs: Any) -> Any:
        data, cold = inputs
        (found, _, settled), sensitivity = engine.conditioned(params, data, cold)
        return (data.inputs, found.weights, found.whitener, sensitivity), settled

    return map_over(mesh, one, params, (parts, cold), over_blocks)


@partial(quick_jit, static_argnums=(0, 1))
def effect_of_each(engine: Engine, mesh: Any, params: Params, states: Any, new: Inputs) -> Any:
    """(parts, sites, 2 + terms): the effect's mean, its variance and its mean sensitivity at the new sites."""

    def one(params: Params, inputs: Any) -> Array:
        (known, weights, whitener, sensitivity), new = inputs
        towards = engine.covariance.matrix(params, new, known)
        variance = engine.covariance.diagonal(params, new) - jnp.sum((towards @ whitener.T) ** 2, axis=1)
        return jnp.column_stack([towards @ weights, variance, towards @ sensitivity])

    return map_over(mesh, one, params, (states, new), over_blocks)


def _rounds(data: Responses, new: np.ndarray, width: int) -> Iterator[tuple[list[np.ndarray], list[Responses]]]:
    """`width` groups of new sites at a time, each with the nearby data that it is predicted from."""
    counts, order = np.bincount(data.which), np.argsort(data.which, kind="stable")
    starts = np.cumsum(counts) - counts

    def part(near: np.ndarray) -> Responses:
        which = np.repeat(np.arange(len(near), dtype=np.int32), counts[near])
        entries = order[np.arange(len(which)) + (starts[near] - np.cumsum(counts[near]) + counts[near])[which]]
        return replace(data.part(near, entries), which=which)

    # Groups of like size go together, so that no device waits long for another.
    groups = sorted(neighbourhoods(data.inputs["position"], new, _NEIGHBOURS), key=lambda group: len(group[0]))
    for start in range(0, len(groups), width):
        chosen = groups[start : start + width]
        parts = [part(near) for _, near in chosen + chosen[-1:] * (width - len(chosen))]
        entries = 1 << (max(len(one.which) for one in parts) - 1).bit_length()
        yield [sites for sites, _ in chosen], [one.padded(_NEIGHBOURS, entries) for one in parts]


def _effect_at(engine: Engine, params: Params, data: Responses, new: Inputs) -> tuple[np.ndarray, ...]:
    wanted = count_of(new)
    if data.units <= _DENSE_UP_TO:
        mesh, batch, rounds = None, 256, iter([([np.arange(wanted)], [data.bucketed()])])
    else:
        mesh, batch = own_devices(wanted // 4), 64 if wanted < 2 * data.units else 256
        width = (mesh.size if mesh else 1) * (4 if jax.default_backend() == "cpu" else 128)
        rounds = _rounds(data, new["position"], width)
    found, done, unsettled = np.empty((wanted, 2 + data.X.shape[1])), 0, 0
    for groups, parts in rounds:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
        cold = np.stack([engine.approximation.cold(one) for one in parts])
        states, settled = condition_each(engine, mesh, params, stacked, cold)
        for start in range(0, max(map(len, groups)), batch):
            progress.report(f"Predicting: {done + start * len(groups):,} of {wanted:,}")
            rows = np.array([one.take(np.arange(start, start + batch), mode="clip") for one in groups])
            padded = rows.take(np.arange(len(parts)), axis=0, mode="clip")
            found[rows] = np.asarray(effect_of_each(engine, mesh, params, states, take(new, padded)))[: len(rows)]
        done += sum(map(len, groups))
        unsettled += sum(len(one) for one, fine in zip(groups, np.asarray(settled), strict=False) if not fine)
    if unsettled:
        warn(
            Message("Conditioning did not settle at {:,} sites. Use marginal=True for them.", unsettled),
            ConvergenceWarning,
        )
    return found[:, 0], np.maximum(found[:, 1], 0), found[:, 2:]


def predict_latent(
    model: LatentRegression, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool
) -> Prediction:
    """The probability averages over the latent effect. Unless marginal, the interval is for a site's own one."""
    if estimate.latent_draws is not None:
        return predict_sampled(model, estimate, sites, new, level, marginal)
    params, link, names = estimate.params, model.link, model.covariance.inputs
    at = inputs_of(new, names, sites)
    mean, variance, X = new.predictor(params["beta"]), model.covariance.diagonal(params, at), new.X
    if not marginal:
        data = by_unit(sites, names)
        with blas_threads_for(data.units if data.units <= _DENSE_UP_TO else _NEIGHBOURS):
            shift, variance, sensitivity = _effect_at(model.engine(estimate.choices.method), params, data, at)
        mean, X = mean + shift, X - sensitivity
    probability, margin, averaged = (
        link.probability(params, mean, variance),
        linear_margin(estimate, X, level),
        variance,
    )
    if not marginal and (softening := link.interval_variance(estimate)) is not None:
        margin, averaged = np.hypot(margin, critical_value(level, np.inf) * np.sqrt(variance)), softening
    lower, upper = (link.probability(params, mean + side, averaged) for side in (-margin, margin))
    # With a steep link, a mean can lie outside the central interval.
    return Prediction(probability, np.minimum(lower, probability), np.maximum(upper, probability))
