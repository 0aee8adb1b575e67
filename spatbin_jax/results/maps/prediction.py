"""Predictions at new sites, with what a map of them needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from spatbin_jax.data import Rows
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.inference.regression import linear_margin
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.models.protocol import Predictor
from spatbin_jax.options import LEVEL, Domain, check_flag
from spatbin_jax.results.maps.cells import Cells, NewSites, TableCells
from spatbin_jax.results.maps.filling import unseen_level
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing

_THRESHOLD = Domain("a probability between 0 and 1, such as 0.2 for 20%", LEVEL.holds)


@dataclass(frozen=True, eq=False)
class Surface:
    """Predictions, with the fit and the new rows that they came from."""

    fit: FitRecord
    rows: Rows
    table: pd.DataFrame  # a row for each new row, with gaps where a covariate was missing
    level: float
    exceed: float | None
    groups: Mapping[str, str]  # by grouping, what the user chose for rows with no fitted level

    @property
    def held(self) -> str:
        """The covariates that are the same at every site, in words."""
        columns = {name: values for name, values in self.rows.covariates.items() if len(pd.unique(values)) == 1}
        said = {name: f"{name} = {_in_words(values[0])}" for name, values in columns.items()}
        for grouping, choice in self.groups.items():
            for name in self.fit.design.group_columns[grouping][-1:] if choice != "new" else ():
                if name in self.fit.design.only_groups and said.get(name) == f"{name} = {unseen_level(self.fit, name)}":
                    said[name] = f"the average over {name}" if choice == "average" else f"no effect of {name}"
        return ", ".join(said.values())


def _in_words(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return without_midnight(str(pd.Timestamp(value)))
    return value if isinstance(value, str) else f"{value:.6g}"


def checked(wanted: Wanted) -> Wanted:
    LEVEL.check("level", wanted.level)
    check_flag("median", wanted.median)
    if wanted.exceed is not None:
        _THRESHOLD.check("exceed", wanted.exceed)
    return wanted


def predictor_of(fit: FitRecord) -> Predictor:
    return fit.model.predictor(fit.estimate, fit.arrangement.sites)


def predicted(fit: FitRecord, asked: NewSites, wanted: Wanted) -> Surface:
    """At a table's sites, or on the fit's own grid."""
    cells = TableCells(fit, asked, checked(wanted).marginal)
    return surface_of(cells, cells.table, wanted)


def surface_of(cells: Cells, table: pd.DataFrame, wanted: Wanted) -> Surface:
    if not len(table):
        cells.report()
    rows, sites = cells.sites(table)
    cells.report()
    with showing(None), computing():
        columns = predictor_of(cells.fit).columns(sites, wanted)
    return Surface(cells.fit, rows, _by_row(rows, columns), wanted.level, wanted.exceed, cells.choices)


def _by_row(rows: Rows, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    found = np.full((len(rows.index), len(columns)), np.nan)
    found[rows.kept] = np.column_stack(list(columns.values()))
    return pd.DataFrame(found, index=rows.index, columns=list(columns))


def linear_predictor(fit: FitRecord, asked: NewSites, wanted: Wanted) -> pd.DataFrame:
    if checked(wanted).exceed is not None or wanted.median:
        raise InputError(Message("`exceed` and `median` are about the probability. Leave them out, or `scale`."))
    estimate, model = fit.estimate, fit.model
    if not (wanted.marginal or (isinstance(model, LatentModel) and estimate.latent_draws is None)):
        message = (
            "This fit gives its linear predictor only from the covariates. Add marginal=True, or leave out `scale`."
        )
        raise InputError(Message(message))
    rows, sites = TableCells(fit, asked, wanted.marginal).checked()
    if not wanted.marginal:
        with showing(None), computing():
            found = cast(LatentModel, model).linear_predictor(estimate, fit.arrangement.sites, sites)
    elif estimate.mixture is not None:
        found = estimate.mixture.of(sites.X)
        found = found._replace(means=found.means + sites.offset)
    else:
        mean = sites.predictor(estimate.optimum.theta[: sites.X.shape[1]])
        margin = linear_margin(estimate, sites.X, wanted.level)
        error = estimate.uncertainty.errors_of(sites.X)[0]
        return _by_row(rows, {"estimate": mean, "std_error": error, "lower": mean - margin, "upper": mean + margin})
    lower, upper = found.interval(wanted.level)
    return _by_row(rows, {"estimate": found.mean, "std_error": found.std, "lower": lower, "upper": upper})
