"""A weighted fit's estimates by area, beside those that each area's own rows give."""

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data.messages import listing
from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.design_based import by_design, interval
from spatbin_jax.inference.structure import SURVEY_WEIGHT
from spatbin_jax.results.maps.areas import DRAWS, totals_and_draws
from spatbin_jax.results.record import FitRecord


def beside_direct(fit: FitRecord, estimates: pd.DataFrame | None, level: float) -> pd.DataFrame:
    """By area of the graph, or else by the grouping with most levels, or else for all the rows together.

    The model's estimate is its weighted mean over the same rows. Both include any errors of a test. A fit does not
    know its strata and clusters, so `estimates` from `direct_estimates` take the place of its own direct ones.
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
    if estimates is None:
        own = by_design(sites.y, sites.trials, weights, area=codes, stratum=np.zeros(len(sites), int), unit=None)
        direct = pd.DataFrame({"probability": own.mean, **interval(own, level)}, labels)
    else:
        direct = _in_order(estimates, labels)
    shares = weights * sites.trials / np.bincount(codes, weights * sites.trials)[codes]
    if_no, if_yes = (fit.model.observed_chance(fit.estimate, sites, np.full(len(sites), truth)) for truth in (0.0, 1.0))
    averaging = sparse.csr_array((shares * (if_yes - if_no), (codes, np.arange(len(sites)))))
    model, draws = totals_and_draws(fit, sites, averaging, DRAWS, seed=0)
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
    model, lower, upper = np.vstack([model, ends]) + np.bincount(codes, shares * if_no)
    direct = direct.rename(columns={"probability": "direct", "lower": "direct_lower", "upper": "direct_upper"})
    return direct.assign(model=model, lower=lower, upper=upper)


def _in_order(estimates: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    columns = ["probability", "lower", "upper"]
    if not isinstance(estimates, pd.DataFrame) or not set(columns) <= set(estimates) or not estimates.index.is_unique:
        raise InputError("The direct estimates must be a table from `sb.direct_estimates`, with a row for each area.")
    rows = pd.Index(map(str, estimates.index)).get_indexer(labels.astype(str))
    if (rows < 0).any():
        message = "The direct estimates have no row for {}. Make them from the fitted data, with by={!r}."
        raise InputError(Message(message, listing(labels[rows < 0]), labels.name))
    return estimates[columns].iloc[rows].set_axis(labels)
