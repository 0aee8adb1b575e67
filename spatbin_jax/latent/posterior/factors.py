"""The normal factors that a fit keeps, so that nothing after it need solve for them again."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from spatbin_jax.errors import ConvergenceWarning, InputError, Message, warn
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import SITE
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.choices import RowFactors
from spatbin_jax.latent.fitting.objectives import LatentObjective, Searched
from spatbin_jax.latent.layout.batches import Batches
from spatbin_jax.latent.layout.blocks import in_blocks, one_block
from spatbin_jax.latent.layout.data import Responses, by_unit
from spatbin_jax.latent.layout.units import Params, spatial_part
from spatbin_jax.latent.observations.entries import entries_of_rows
from spatbin_jax.latent.posterior.conditioning import FOR_REFINING, Conditioner
from spatbin_jax.runtime.compiling import blas_threads_for, quick_jit

DENSE_UP_TO, _NEIGHBOURS = 2000, 32


def by_row(sites: Sites, data: Responses, factors: np.ndarray, cells: np.ndarray | None) -> RowFactors:
    row = entries_of_rows(sites).row
    precision, shift = (np.bincount(row, data.times * one, len(sites)) for one in factors)
    return RowFactors(precision, shift, cells)


def kept_factors(objective: Searched, theta: np.ndarray, sites: Sites, cells: np.ndarray | None) -> RowFactors | None:
    """None if they do not settle."""
    factors, data = objective.factors(theta), objective.data
    if factors is None:
        return None
    if isinstance(objective, LatentObjective) and len(objective.batches.blocks) > 1:
        conditioner = Conditioner(objective.engine, objective.space.values(theta), data.inputs, FOR_REFINING)
        factors = conditioner.refined(replace(data, X=None).with_predictor(objective.predictor(theta)), factors)
    return by_row(sites, data, factors, cells)


@partial(quick_jit, static_argnums=0)
def _solved(engine: Engine, params: Params, data: Responses, cold: Array) -> Any:
    return engine.conditioned(params, data, cold)[1:]


def solved_factors(engine: Engine, estimate: Estimate, sites: Sites, added: np.ndarray) -> RowFactors:
    """For a fit that has none: one by pairs or MCMC, or one that an earlier release saved.

    `added` is the part of each row's predictor that is not from the design.
    """
    if SITE in sites.inputs:
        raise InputError(Message("The fit did not settle, so it cannot predict from the visits. Use marginal=True."))
    sites = replace(sites, offset=sites.offset + added)
    data, params = by_unit(sites, engine.covariance.inputs), estimate.params
    if data.units > DENSE_UP_TO:
        with blas_threads_for(2 * _NEIGHBOURS):
            objective = LatentObjective(
                engine, Batches(in_blocks(data, None, _NEIGHBOURS), engine.covariance, "float64"), estimate.space
            )
            objective.inner_tolerance = 1e-3
            if found := kept_factors(objective, estimate.optimum.theta, sites, None):
                return found
        raise InputError(
            Message("The field given the responses cannot be found at these estimates. Use marginal=True.")
        )
    alone = replace(data, X=data.X[:, :0], offset=data.observed(params).predictor)
    block = jax.tree.map(
        lambda values: values[0], one_block(alone).stacked(np.zeros(1, int), engine.covariance, design=True)
    )
    with blas_threads_for(data.units):
        factors, settled = _solved(
            engine, spatial_part(params), replace(block, X=None), engine.approximation.cold(block)
        )
    if not settled:
        warn(Message("Conditioning on the responses did not settle. Use marginal=True."), ConvergenceWarning)
    return by_row(sites, data, np.asarray(factors)[:, : len(data.which)], None)
