"""A latent fit's likelihood as a pure function, in a layout that suits any responses."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.fit_data import LaidOut, Regression
from spatbin_jax.inference.objective import DifferencedObjective, Objective
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import (
    DETECTION_OFFSET,
    EFFECTIVE_WEIGHT,
    SENSITIVITY,
    SITE,
    SPECIFICITY,
    Detection,
)
from spatbin_jax.latent.approximations.genz import genz_likelihood
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.fitting.integrated import Integrated, refuse_too_large
from spatbin_jax.latent.layout.blocks import Blocks, Conditional, Near, in_blocks, unpadded
from spatbin_jax.latent.layout.data import Responses, by_unit
from spatbin_jax.latent.layout.units import Inputs, Params, inputs_of, take
from spatbin_jax.latent.observations.entries import chances_of_test, entries_of_rows, is_imperfect, site_numbers
from spatbin_jax.latent.observations.kinds import NEVER
from spatbin_jax.latent.observations.visits import log_histories
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.numerics.derivatives import streamed_sum
from spatbin_jax.runtime.devices import over_blocks


class _Layout(NamedTuple):
    blocks: (
        Responses  # `times` is a trial's weight, or zero for padding; a `sign` of zero stands for the response's own
    )
    row: Any  # (blocks, entries)
    groups: Any  # by row, the inputs of the penalised groups
    basis: Any  # makes the unpenalised columns of the design orthonormal
    observing: Any  # by row, the inputs that say how the responses were observed


def _of_visits(
    detection: Detection, params: Params, rows: Regression, observing: Inputs, count: int
) -> tuple[Params, Regression, Array]:
    """The parameters with all the coefficients together; the rows, with each site's y; and their `chances`.

    The columns of the design are those of occupancy and then those of detection.
    """
    site, own = observing[SITE], jnp.arange(rows.X.shape[1]) < detection.start
    beta = jnp.concatenate([params["beta"], params["detection"]])
    histories = log_histories(rows.X @ (beta * ~own) + observing[DETECTION_OFFSET], rows.y, rows.trials, site, count)
    seen = jax.ops.segment_sum(rows.y, site, count) > 0
    by_site = rows._replace(y=seen[site].astype(rows.y.dtype), trials=jnp.ones_like(rows.y), X=rows.X * own)
    return {**params, "beta": beta}, by_site, jnp.column_stack([histories, jnp.where(seen, NEVER, 0)])[site]


@dataclass(frozen=True)
class _Likelihood:
    model: LatentRegression
    method: str
    near: Near

    def __call__(self, params: Params, rows: Regression, layout: _Layout) -> Array:
        constant, chances, observing = rows.log_binomials, None, layout.observing
        if self.model.detection is not None:
            params, rows, chances = _of_visits(self.model.detection, params, rows, observing, len(rows.y))
            chances = chances[layout.row]
        y, trials = rows.y[layout.row], rows.trials[layout.row]
        sign = jnp.where(layout.blocks.sign == 0, 2 * y - 1, layout.blocks.sign)
        if SENSITIVITY in observing:
            chances = chances_of_test(sign, observing[SENSITIVITY][layout.row], observing[SPECIFICITY][layout.row], jnp)
        blocks = replace(
            layout.blocks,
            sign=sign,
            times=layout.blocks.times * jnp.where(sign > 0, y, trials - y),
            X=rows.X[layout.row],
            offset=rows.offset[layout.row],
            chances=chances,
        )
        conditional = Conditional(self.model.engine(self.method), self.near)
        if self.model.smooths or self.model.penalised_groups:
            integrated = Integrated(self.model, conditional)
            return integrated(params, blocks, take(layout.groups, layout.row), layout.basis) + constant

        def term(params: Params, block: Responses) -> Array:
            return conditional(params, block, jax.tree.map(jnp.asarray, conditional.cold(block)))[0]

        if len(layout.row) == 1:
            return term(params, jax.tree.map(lambda one: one[0], blocks)) + constant
        loop = partial(over_blocks, size=blocks.inputs["position"].shape[1])
        return streamed_sum(term, loop, params, blocks) + constant


def of_blocks(model: LatentRegression, method: str, blocks: Blocks, sites: Sites, basis: np.ndarray) -> LaidOut:
    """`blocks` has an entry for each of the outcomes of `sites`."""
    if model.smooths or model.effect_groups:
        if is_imperfect(sites):
            raise InputError(
                "With imperfect observation, smooths and penalised groups have no pure likelihood, which "
                "`likelihood` and an `optimizer` need. Use poly() or bs() for a curve, and a factor for a group."
            )
        refuse_too_large(model, blocks)
    stacked = blocks.stacked(np.arange(len(blocks)), model.covariance, design=False)
    row = entries_of_rows(sites).row[blocks.entries]
    stacked = replace(
        stacked,
        sign=np.where((sites.trials[row] > 1) & (model.detection is None), stacked.sign, 0),
        chances=None,
        times=np.sign(stacked.times)
        * sites.inputs.get(EFFECTIVE_WEIGHT, np.ones(len(sites), stacked.times.dtype))[row],
        constant=np.zeros(len(blocks)),
    )
    groups = inputs_of(sites, [name for group in model.penalised_groups for name in group.inputs])
    observing = {key: sites.inputs[key] for key in (SENSITIVITY, SPECIFICITY, DETECTION_OFFSET) if key in sites.inputs}
    if model.detection is not None:
        observing[SITE] = site_numbers(sites)[1]
    return LaidOut(_Likelihood(model, method, blocks.near), _Layout(stacked, row, groups, basis, observing))


def pure_objective(model: LatentRegression, method: str, blocks: Blocks, sites: Sites, space: Space) -> Objective:
    """The likelihood of a fit that is being made, as an optimiser sees it."""
    laid_out = of_blocks(model, method, blocks, sites, basis=np.eye(space.coefficients))
    data = Regression(sites.y, sites.trials, sites.X, sites.offset), laid_out
    return DifferencedObjective(space.flatten(_of_laid_out), jax.device_put(data), None, space.bounds)


def _of_laid_out(params: Params, data: tuple[Regression, LaidOut]) -> Array:
    rows, laid_out = data
    return laid_out.function(params, rows, laid_out.layout)


def own_likelihood(
    model: LatentRegression, options: LatentOptions, estimate: Estimate, sites: Sites, settings: Settings
) -> LaidOut:
    choices = estimate.choices
    if choices.method == "genz":
        return genz_likelihood(sites, model.covariance, estimate.params, settings.seed, choices.points)
    model = model.with_penalised_groups(choices.penalised_groups)
    # Each row of several trials gets an entry for successes and one for failures, whichever it has.
    both = replace(sites, y=np.ones(len(sites)))
    data = by_unit(both, model.covariance.inputs, choices.factors and choices.factors.cells)
    if choices.in_blocks:
        blocks = in_blocks(data, options.block_size, options.block_neighbors or choices.neighbours)
    else:
        blocks = unpadded(data)
    assert settings.basis is not None
    own = slice(sites.X.shape[1] - model.penalised_columns)
    return of_blocks(model, choices.method, blocks, both, settings.basis[own, own])
