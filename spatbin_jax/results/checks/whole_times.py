"""Whether whole times share something that the model lacks, such as a good or a bad year."""

import re
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.inference.structure import TIME
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.results.record import FitRecord

_LIKE_A_TIME = re.compile(r"(?<![a-z])(year|yr|season)s?(?![a-z])", re.IGNORECASE)
_FEWEST_TIMES, _MOST_TIMES, _FEWEST_ROWS_A_TIME = 3, 200, 5


def _times(fit: FitRecord) -> tuple[str, np.ndarray] | None:
    """The column of times, or else a covariate that is named like one; and each site's time, numbered from zero."""
    if fit.design.time is not None:
        return fit.design.time, np.unique(fit.arrangement.sites.inputs[TIME], return_inverse=True)[1]
    for name in filter(_LIKE_A_TIME.search, fit.design.variables):
        column = fit.source.covariates[name]
        if column.dtype.kind == "f" and column.nunique() <= min(_MOST_TIMES, fit.nobs / _FEWEST_ROWS_A_TIME):
            return name, pd.factorize(column, sort=True)[0][fit.arrangement.order]
    return None


def whole_times(fit: FitRecord) -> tuple[str, Any] | None:
    """The times' column, and a p-value or why there is none. None if there are no times, or each has an intercept."""
    if not isinstance(fit.model, LatentModel) or (found := _times(fit)) is None or found[1].max() + 1 < _FEWEST_TIMES:
        return None
    (name, when), estimate, sites = found, fit.estimate, fit.arrangement.sites
    for grouping in fit.design.structure.groupings:
        alike = len(np.unique(sites.inputs[grouping.codes] * len(when) + when)) == when.max() + 1 == grouping.levels
        if alike and "Intercept" in grouping.columns:
            return None
    if when.max() >= _MOST_TIMES:
        return name, f"There are more than {_MOST_TIMES} times. Round them, or add ar1({name})."
    if (
        estimate.optimum.failure
        or estimate.choices.factors is None
        or estimate.uncertainty.undetermined[: sites.X.shape[1]].any()
    ):
        return name, "This needs a converged fit by a likelihood."
    p_value = fit.model.shared_by_times(estimate, sites, when)
    return None if p_value is None else (name, p_value)
