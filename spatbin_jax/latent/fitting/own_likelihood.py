"""A latent fit's likelihood as a pure function, in a layout that suits any responses."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.fit_data import LaidOut, Regression
from spatbin_jax.inference.objective import DifferencedObjective, Objective
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import (
    DETECTION,
    DETECTION_OFFSET,
    EFFECTIVE_WEIGHT,
    SENSITIVITY,
    SITE,
    SPECIFICITY,
)
from spatbin_jax.latent.approximations.genz import genz_likelihood
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.fitting.integrated import Integrated, Unpenalised, refuse_too_large
from spatbin_jax.latent.fitting.priors import coefficient_prior
from spatbin_jax.latent.layout.blocks import Blocks, Conditional, Near, in_blocks, unpadded
from spatbin_jax.latent.layout.data import Responses, by_unit, units_of
from spatbin_jax.latent.layout.units import Inputs, Params, inputs_of
from spatbin_jax.latent.observations.entries import chances_of_test, entries_of_rows, site_numbers, weighted_trials
from spatbin_jax.latent.observations.kinds import NEVER
from spatbin_jax.latent.observations.traced_visits import TracedVisits
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.tree.likelihood import tree_evidence
from spatbin_jax.latent.tree.planning import planner_of
from spatbin_jax.latent.tree.solver import Tree
from spatbin_jax.latent.tree.sweeps import Model
from spatbin_jax.numerics.derivatives import streamed_sum
from spatbin_jax.runtime.devices import over_blocks


class _Layout(NamedTuple):
    blocks: (
        Responses  # `times` is a trial's weight, or zero for padding; a `sign` of zero stands for the response's own
    )
    row: Any  # (blocks, entries)
    groups: Any  # by row, the inputs of the penalised groups
    unpenalised: Unpenalised | None  # needed only beside penalised coefficients
    observing: Any  # by row, the inputs that say how the responses were observed
    tree: Tree | None = None  # if the blocks are its leaves


def _of_visits(model: LatentRegression, rows: Regression, observing: Inputs) -> tuple[Regression, TracedVisits]:
    """The rows with each site's y, and the visits. Each design keeps its own columns, and has zeros in the other's."""
    detects = model.detection_columns(rows.X.shape[1])
    visits = TracedVisits(rows.y, rows.trials, rows.X * detects, observing[DETECTION_OFFSET], observing[SITE])
    seen = visits.by_site(rows.y)[visits.site] > 0
    return rows._replace(y=seen.astype(rows.y.dtype), trials=jnp.ones_like(rows.y), X=rows.X * ~detects), visits


@dataclass(frozen=True)
class _Likelihood:
    model: LatentRegression
    method: str
    near: Near

    def __call__(self, params: Params, rows: Regression, layout: _Layout) -> Array:
        if self.model.detection is not None:
            params = {**params, "beta": jnp.concatenate([params["beta"], params["detection"]])}
        return self.of_all_coefficients(params, rows, layout)

    def of_all_coefficients(self, params: Params, rows: Regression, layout: _Layout) -> Array:
        """Here "beta" holds the coefficients of any detection too."""
        constant, observing = rows.log_binomials, layout.observing
        visits, chances = None, None
        if self.model.detection is not None:
            rows, visits = _of_visits(self.model, rows, observing)
            penalised = jnp.zeros(self.model.penalised_columns, rows.X.dtype)
            histories = visits.log_histories(jnp.concatenate([params["beta"], penalised]))[visits.site]
            chances = jnp.column_stack([histories, jnp.where(rows.y > 0, NEVER, 0)])[layout.row]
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
        if layout.tree is not None:
            compiled = Model(self.model.engine(self.method), self.model.smooths)
            return tree_evidence(compiled, params, blocks, layout.tree) + constant
        conditional = Conditional(self.model.engine(self.method), self.near)
        if layout.unpenalised is not None:
            integrated = Integrated(self.model, conditional)
            return integrated(params, blocks, layout.row, layout.groups, layout.unpenalised, visits) + constant

        def term(params: Params, block: Responses) -> Array:
            return conditional(params, block, jax.tree.map(jnp.asarray, conditional.cold(block)))[0]

        if len(layout.row) == 1:
            return term(params, jax.tree.map(lambda one: one[0], blocks)) + constant
        loop = partial(over_blocks, size=blocks.inputs["position"].shape[1])
        return streamed_sum(term, loop, params, blocks) + constant


def of_blocks(
    model: LatentRegression,
    method: str,
    blocks: Blocks,
    sites: Sites,
    unpenalised: Unpenalised | None = None,
    tree: Tree | None = None,
) -> LaidOut:
    """`blocks` has an entry for each of the outcomes of `sites`."""
    if tree is None and (model.smooths or model.effect_groups):
        refuse_too_large(model, blocks, len(sites))
    else:
        unpenalised = None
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
    groups = inputs_of(sites, [name for group in model.effect_groups for name in group.inputs])
    observing = {key: sites.inputs[key] for key in (SENSITIVITY, SPECIFICITY, DETECTION_OFFSET) if key in sites.inputs}
    if model.detection is not None:
        observing[SITE] = site_numbers(sites)[1]
    return LaidOut(_Likelihood(model, method, blocks.near), _Layout(stacked, row, groups, unpenalised, observing, tree))


def pure_objective(
    model: LatentRegression, method: str, blocks: Blocks, sites: Sites, space: Space, tree: Tree | None = None
) -> Objective:
    """The likelihood of a fit that is being made, as an optimiser sees it."""
    unpenalised = Unpenalised.of(np.eye(space.coefficients), space.coefficient_prior)
    laid_out = of_blocks(model, method, blocks, sites, unpenalised, tree)
    X = sites.X if model.detection is None else sites.X + sites.inputs[DETECTION]
    data = Regression(sites.y, sites.trials, X, sites.offset), laid_out
    return DifferencedObjective(space.flatten(_of_laid_out), jax.device_put(data), None, space.bounds)


def _of_laid_out(params: Params, data: tuple[Regression, LaidOut]) -> Array:
    rows, laid_out = data
    assert isinstance(laid_out.function, _Likelihood)
    return laid_out.function.of_all_coefficients(params, rows, laid_out.layout)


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
    if choices.tree is not None:
        trials = np.bincount(units_of(sites, (), choices.factors and choices.factors.cells)[1], weighted_trials(sites))
        planner = planner_of(choices.tree, model.field, data.inputs, trials)
        tree = planner.tree(choices.tree, np.dtype(float))
        return of_blocks(model, choices.method, planner.leaves(choices.tree, data), both, tree=tree)
    if choices.in_blocks:
        blocks = in_blocks(data, options.block_size, options.block_neighbors or choices.neighbours)
    else:
        blocks = unpadded(data)
    assert settings.basis is not None
    count = sites.X.shape[1] - model.penalised_columns
    basis = settings.basis[:count, :count]
    # A saved fit does not keep its NumPyro priors. Here they only say where the curvature is measured.
    settings = replace(settings, priors={name: one for name, one in settings.priors.items() if one is not None})
    prior = coefficient_prior(model, sites, settings, count) if settings.use_priors else None
    return of_blocks(model, choices.method, blocks, both, Unpenalised.of(basis, prior))
