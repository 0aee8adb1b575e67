"""Predictions at new sites, with what a map of them needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data import Rows
from spatbin_jax.data.arrangement import as_sites
from spatbin_jax.data.dates import without_midnight
from spatbin_jax.data.messages import which_rows
from spatbin_jax.errors import DataWarning, warn
from spatbin_jax.geometry.distances import diameter
from spatbin_jax.options import LEVEL
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing


@dataclass(frozen=True, eq=False)
class Surface:
    """Predictions, with the fit and the new rows that they came from."""

    fit: FitRecord
    rows: Rows
    table: pd.DataFrame  # a row for each new row, with gaps where a covariate was missing
    level: float

    @property
    def held(self) -> str:
        """The covariates that are the same at every site, in words."""
        columns = {name: values for name, values in self.rows.covariates.items() if len(pd.unique(values)) == 1}
        return ", ".join(f"{name} = {_in_words(values[0])}" for name, values in columns.items())


def _in_words(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return without_midnight(str(pd.Timestamp(value)))
    return value if isinstance(value, str) else f"{value:.6g}"


def warn_if_far(known: np.ndarray, new: np.ndarray, rows: Rows) -> None:
    beyond = np.linalg.norm(new - np.clip(new, known.min(axis=0), known.max(axis=0)), axis=1)
    if (far := beyond > (width := diameter(known))).any():
        warn(
            f"{far.sum():,} of {len(new):,} new sites lie far outside the data, which span {width:.4g}: up to "
            f"{beyond.max():.4g} away, in {which_rows(rows.index, far, rows.kept)}. Check that their coordinates "
            "have the fit's units and order. The observed responses say nothing out there.",
            DataWarning,
        )


def predicted(fit: FitRecord, new: Any, level: float, marginal: bool) -> Surface:
    LEVEL.check("level", level)
    rows = fit.design.rows(new, fitted=fit.source)
    known, sites = fit.arrangement.sites, as_sites(rows, fit.design.lonlat, fit.arrangement.basis)
    if not marginal:
        warn_if_far(known.coords, sites.coords, rows)
    table = np.full((len(rows.index), 3), np.nan)
    with showing(None), computing():
        table[rows.kept] = np.column_stack(fit.model.predict(fit.estimate, known, sites, level, marginal))
    return Surface(fit, rows, pd.DataFrame(table, index=rows.index, columns=["probability", "lower", "upper"]), level)
