"""Fitting the max-stable model by its pairwise likelihood."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from spatbin_jax.inference.composite import Composite, composite_uncertainty
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.max_stable.assumptions import Assumptions, MaxStableChoices
from spatbin_jax.models.max_stable.data import KnotData
from spatbin_jax.models.max_stable.intervals import for_few_events
from spatbin_jax.models.max_stable.pairwise import (
    max_stable_pairwise,
    max_stable_pairwise_by_site,
    max_stable_pairwise_data,
)
from spatbin_jax.models.max_stable.scores import Tabled, log_cells, scores_of
from spatbin_jax.models.max_stable.simulation import draw_responses
from spatbin_jax.models.max_stable.starts import starting_points
from spatbin_jax.models.pairs.choosing import PairRule, choose_pairs, default_errors
from spatbin_jax.runtime.devices import bucket

MOST_PAIRS = 1_000_000  # unless the user chooses the pairs


def fit_by_pairs(
    model: Assumptions,
    sites: Sites,
    knots: np.ndarray,
    data: KnotData,
    space: Space,
    beta: np.ndarray,
    settings: Settings,
    fold: bool,
) -> Estimate:
    pairs, weights, notes, details = choose_pairs(sites, PairRule.of(model), budget=MOST_PAIRS)
    # Sites in no pair are added, so that folds of nearly one size share compiled code.
    extra, rng = bucket(len(sites)) - len(sites), np.random.default_rng(settings.seed)
    padded = jax.tree.map(lambda one: np.concatenate([one, one[:1].repeat(extra, axis=0)]), data)
    paired = max_stable_pairwise_data(padded, pairs, weights=weights).in_precision(settings.precision)

    def responses(params: dict[str, Any], count: int) -> np.ndarray:
        choices = MaxStableChoices(sites.geometry.map_coordinates(knots))
        return draw_responses(model, params, choices, sites, count, rng).astype(np.int32)

    def simulate(params: dict[str, Any], count: int) -> Iterator[Any]:
        return (paired.with_response(np.r_[y, y[:1].repeat(extra)]) for y in responses(params, count))

    def tabled(theta: np.ndarray, count: int = settings.replicates or 200) -> Tabled:
        cells = space.flatten(model.at_stated_shape(log_cells))
        return scores_of(responses(space.values(theta), count), cells, theta, data, pairs, weights)

    loglik, by_site = (model.at_stated_shape(one) for one in (max_stable_pairwise, max_stable_pairwise_by_site))
    composite = Composite(
        space, loglik, by_site, paired, sites.coords, simulate, simulated_scores=lambda *at: tabled(*at).scores
    )
    # Folds differ in their number of pairs, and compiling each one's Hessian would take longer than its fit.
    objective = (
        DifferencedObjective(space.flatten(loglik), paired, None, space.bounds) if fold else composite.objective()
    )
    optimum = settings.maximise_from(objective, space, starting_points(space, beta, settings))[0]
    errors = default_errors(details["pairs"] <= 300_000, "simulation", settings, notes)
    uncertainty = composite_uncertainty(composite, optimum, errors, settings.replicates)
    if not fold:
        uncertainty = for_few_events(uncertainty, optimum.theta, space, sites, tabled)
    return Estimate("pairwise", "pairwise log-likelihood", True, space, optimum, uncertainty, tuple(notes), details)
