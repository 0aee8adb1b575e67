"""From the maximum that a search found to an estimate, with its uncertainty, its notes and its posterior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.log_prior import log_prior
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.priors import priors_in_words
from spatbin_jax.inference.structure import EFFECTIVE_WEIGHT
from spatbin_jax.inference.uncertainty import Uncertainty, from_curvature, inverse_information
from spatbin_jax.latent.choices import LatentChoices
from spatbin_jax.latent.fitting.expansion import expanded
from spatbin_jax.latent.fitting.layouts import Layouts
from spatbin_jax.latent.fitting.methods import METHODS
from spatbin_jax.latent.fitting.notes import (
    Described,
    describe_areas,
    describe_field,
    describe_merging,
    describe_terms,
)
from spatbin_jax.latent.fitting.objectives import LatentObjective
from spatbin_jax.latent.fitting.penalised import PenalisedObjective
from spatbin_jax.latent.fitting.point_solvers import DensePoints, TreePoints
from spatbin_jax.latent.fitting.points import as_one_point, as_weighted_points
from spatbin_jax.latent.fitting.searches import Found, Task
from spatbin_jax.latent.fitting.short_range import has_many_patches
from spatbin_jax.latent.fitting.tree_objective import TreeObjective
from spatbin_jax.latent.fitting.uncertainty import latent_uncertainty, towards_the_maximum
from spatbin_jax.latent.posterior.factors import kept_factors

# Past this many entries, or fewer if there are more than this many coefficients, solving a dense fit again at dozens of
# values of its spatial parameters would take several times as long as finding their mode.
_AVERAGED_ENTRIES, _AVERAGED_COEFFICIENTS = 20_000, 100
# Where no spatial parameter is uncertain by this share of its own size, their posterior is as good as normal.
_WELL_DETERMINED = 0.08


class Layout(NamedTuple):
    """How the data were laid out for the last search."""

    cells: np.ndarray | None  # each row's, if sites were merged
    merging_error: float
    described: Described  # the tree or the blocks


def _averages(choices: LatentChoices, task: Task, optimum: Optimum) -> bool:
    """Whether the fit is to be solved at many values of its spatial parameters, and not at their mode alone."""
    settings, (entries, columns) = task.settings, task.objective.data.X.shape
    if not settings.use_priors or settings.std_errors != "auto" or settings.near is not None:
        return False
    if isinstance(task.objective, TreeObjective):
        errors = np.sqrt(np.diag(inverse_information(optimum, task.space)[0])) / task.objective.scales
        return not np.all(errors[task.space.coefficients :] < _WELL_DETERMINED)
    work = entries * max(columns / _AVERAGED_COEFFICIENTS, 1) ** 2
    return not choices.in_blocks and work <= _AVERAGED_ENTRIES


def _uncertainty(layouts: Layouts, choices: LatentChoices, task: Task, found: Found) -> Uncertainty:
    optimum = found.optimum
    if task.settings.refit or _averages(choices, task, optimum):
        uncertainty = from_curvature(optimum, task.space)
    else:
        params = task.space.values(optimum.theta)
        blocks_are_right = layouts.may_take_tree(choices) and has_many_patches(layouts, params)
        uncertainty = latent_uncertainty(task.objective, optimum, task.space, sandwich=not blocks_are_right)
    if choices.method == "em" and not optimum.failure:
        return towards_the_maximum(uncertainty, optimum, task.space)
    return uncertainty


def finished(layouts: Layouts, choices: LatentChoices, task: Task, found: Found, layout: Layout) -> Estimate:
    space, settings, objective, theta = task.space, task.settings, task.objective, found.optimum.theta
    uncertainty = _uncertainty(layouts, choices, task, found)
    loglik = found.optimum.value - float(log_prior(space, theta))
    held = settings.fixed.keys() & {"variance", "range", "nugget"}
    gain = None if held or not layouts.is_plain else loglik - layouts.plain.loglik
    notes, details = describe_field(layouts.model.field, space, space.values(theta), gain, layouts.sites.unit)
    for said, figures in (
        describe_merging(objective.data.units, layouts.data.units, layout.merging_error),
        layout.described,
    ):
        notes, details = notes + said, details | figures
    # A point of a profile predicts nothing, and passes on the cells that it was given.
    factors = kept_factors(objective, theta, layouts.sites, layout.cells) if settings.near is None else choices.factors
    where = " on a tree" if choices.tree else " in conditional blocks" * choices.in_blocks
    words = METHODS[choices.method].words + where + found.qualifier
    estimate = Estimate(
        method="blocks" if choices.in_blocks else choices.method,
        kind=f"{'weighted ' * (EFFECTIVE_WEIGHT in layouts.sites.inputs)}log-likelihood{words}",
        composite=False,
        space=space,
        optimum=replace(found.optimum, value=loglik),
        uncertainty=uncertainty,
        notes=(*notes, *describe_terms(layouts.model), *found.notes),
        details={**details, **describe_areas(layouts.model), **found.details, "approximation": choices.method},
        choices=replace(choices, points=found.points, factors=factors),
    )
    if isinstance(objective, PenalisedObjective) or (isinstance(objective, TreeObjective) and layouts.model.smooths):
        estimate = expanded(estimate, objective, layouts.model)
    return _posterior(layouts, estimate, task, found) if settings.use_priors and settings.near is None else estimate


def _posterior(layouts: Layouts, estimate: Estimate, task: Task, found: Found) -> Estimate:
    space = estimate.space
    priors = {one.name: one.prior for one in space.spatial if not one.fixed}
    normal = space.coefficient_prior
    words = priors_in_words(priors, None if normal is None else normal.words, layouts.sites.unit)
    estimate = replace(estimate, notes=(*estimate.notes, words))
    if found.optimum.failure or not _averages(estimate.choices, task, found.optimum):
        return as_one_point(estimate)
    model, objective = layouts.model, task.objective
    if isinstance(objective, TreeObjective):
        return as_weighted_points(TreePoints(estimate, model, objective), layouts.sites)
    assert isinstance(objective, LatentObjective)
    return as_weighted_points(DensePoints(estimate, model, objective, found.optimum.theta, found.tilt), layouts.sites)
