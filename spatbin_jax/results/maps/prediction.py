"""Predictions at new sites, with what a map of them needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data import Rows
from spatbin_jax.data.design.arrangement import as_sites
from spatbin_jax.data.messages import which_rows
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.errors import DataWarning, warn
from spatbin_jax.geometry.distances import diameter
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.protocol import Predictor
from spatbin_jax.options import LEVEL, Domain, check_flag
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing
from spatbin_jax.wording import measure

_THRESHOLD = Domain("a probability between 0 and 1, such as 0.2 for 20%", LEVEL.holds)


@dataclass(frozen=True, eq=False)
class Surface:
    """Predictions, with the fit and the new rows that they came from."""

    fit: FitRecord
    rows: Rows
    table: pd.DataFrame  # a row for each new row, with gaps where a covariate was missing
    level: float
    exceed: float | None

    @property
    def held(self) -> str:
        """The covariates that are the same at every site, in words."""
        columns = {name: values for name, values in self.rows.covariates.items() if len(pd.unique(values)) == 1}
        return ", ".join(f"{name} = {_in_words(values[0])}" for name, values in columns.items())


def _in_words(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return without_midnight(str(pd.Timestamp(value)))
    return value if isinstance(value, str) else f"{value:.6g}"


def distances_beyond(known: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, float]:
    """How far each new site lies outside the data's box; and the box's diagonal, past which that counts as far."""
    return np.linalg.norm(new - np.clip(new, known.min(axis=0), known.max(axis=0)), axis=1), diameter(known)


def warn_if_far(known: Sites, new: Sites, rows: Rows) -> None:
    beyond, width = distances_beyond(known.coords, new.coords)
    if (far := beyond > width).any():
        warn(
            f"{far.sum():,} of {len(new):,} new sites lie far outside the data, which span "
            f"{measure(width, known.unit)}: up to {measure(beyond.max(), known.unit)} away, in "
            f"{which_rows(rows.index, far, rows.kept)}. Check that their coordinates have the fit's units and order. "
            "The observed responses say nothing out there.",
            DataWarning,
        )


def checked(wanted: Wanted) -> Wanted:
    LEVEL.check("level", wanted.level)
    check_flag("median", wanted.median)
    if wanted.exceed is not None:
        _THRESHOLD.check("exceed", wanted.exceed)
    return wanted


def new_sites(fit: FitRecord, new: Any, rasters: Any = None, marginal: bool = False) -> tuple[Rows, Sites]:
    rows = fit.design.rows(new, fitted=fit.source, rasters=rasters)
    sites = as_sites(rows, fit.design, fit.arrangement.basis)
    if not marginal:
        warn_if_far(fit.arrangement.sites, sites, rows)
    return rows, sites


def predictor_of(fit: FitRecord) -> Predictor:
    return fit.model.predictor(fit.estimate, fit.arrangement.sites)


def predicted(fit: FitRecord, new: Any, wanted: Wanted, rasters: Any = None) -> Surface:
    rows, sites = new_sites(fit, new, rasters, checked(wanted).marginal)
    with showing(None), computing():
        columns = predictor_of(fit).columns(sites, wanted)
    table = np.full((len(rows.index), len(columns)), np.nan)
    table[rows.kept] = np.column_stack(list(columns.values()))
    return Surface(fit, rows, pd.DataFrame(table, index=rows.index, columns=list(columns)), wanted.level, wanted.exceed)
