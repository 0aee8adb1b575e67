"""A weighted fit's estimates by area, beside those that each area's own rows give."""

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.design_based import by_design, logit_interval
from spatbin_jax.inference.structure import SURVEY_WEIGHT
from spatbin_jax.results.maps.areas import DRAWS, totals_and_draws
from spatbin_jax.results.record import FitRecord


def beside_direct(fit: FitRecord) -> pd.DataFrame:
    """By area of the graph, or else by the grouping with most levels, or else for all the rows together.

    The model's estimate is its weighted mean over the same rows. Both include any errors of a test.
    """
    if fit.design.survey_weights is None:
        raise InputError(Message("Direct estimates are set beside a fit with `survey_weights`, and this has none."))
    sites, structure = fit.arrangement.sites, fit.design.structure
    grouping = structure.areas or max(structure.groupings, key=lambda one: one.levels, default=None)
    codes, labels = np.zeros(len(sites), int), pd.Index(["all"])
    if grouping is not None:
        surveyed, codes = np.unique(sites.inputs[grouping.codes], return_inverse=True)
        labels = pd.Index(fit.design.group_levels(grouping.name), name=grouping.name)[surveyed]
    weights = sites.inputs[SURVEY_WEIGHT]
    mean, error = by_design(sites.y, sites.trials, weights, codes, np.zeros(len(sites), int), None)
    shares = weights * sites.trials / np.bincount(codes, weights * sites.trials)[codes]
    if_no, if_yes = (fit.model.observed_chance(fit.estimate, sites, np.full(len(sites), truth)) for truth in (0.0, 1.0))
    averaging = sparse.csr_array((shares * (if_yes - if_no), (codes, np.arange(len(sites)))))
    model, draws = totals_and_draws(fit, sites, averaging, DRAWS, seed=0)
    found = np.vstack([model, np.quantile(draws, [0.025, 0.975], axis=1)]) + np.bincount(codes, shares * if_no)
    direct = {f"direct_{end}": values for end, values in logit_interval(mean, error, 0.95).items()}
    return pd.DataFrame(
        {"direct": mean, **direct, **dict(zip(("model", "lower", "upper"), found, strict=True))}, labels
    )
