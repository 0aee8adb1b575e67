"""`Fit` and `CrossValidation`, as users hold them: thin methods over `results`, `validation` and `plots`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.geo.locations import active_geometry
from spatbin_jax.data.reading.rasters import are_rasters
from spatbin_jax.errors import InputError, Message, each_once, warn
from spatbin_jax.faces import Profile, with_face
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.models.protocol import Model
from spatbin_jax.options import check_choice
from spatbin_jax.plots.areas import areas_figure, ranking_figure
from spatbin_jax.plots.decisions import decision_sections
from spatbin_jax.plots.fit import fit_figure
from spatbin_jax.plots.prediction import coefficient_figure, map_figure
from spatbin_jax.plots.report import write_report
from spatbin_jax.plots.validation import validation_figure
from spatbin_jax.results.checks.checks import Checks, run_checks
from spatbin_jax.results.checks.replicas import simulated_responses
from spatbin_jax.results.checks.residuals import quantile_residuals
from spatbin_jax.results.display import Summary
from spatbin_jax.results.likelihood import Likelihood, likelihood, log_prior
from spatbin_jax.results.maps.areas import DRAWS, Aggregation, aggregate
from spatbin_jax.results.maps.cells import NewSites, in_system
from spatbin_jax.results.maps.geotiff import predict_raster
from spatbin_jax.results.maps.grid import grid
from spatbin_jax.results.maps.joint import sample
from spatbin_jax.results.maps.mapping import MapRequest, mapped
from spatbin_jax.results.maps.prediction import predicted
from spatbin_jax.results.maps.varying import coefficient_surface
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.saved import storage
from spatbin_jax.results.tables import coefficients
from spatbin_jax.results.tables.effects import marginal_effects
from spatbin_jax.results.tables.groups import random_effects
from spatbin_jax.results.tables.profile import profile
from spatbin_jax.results.tables.smooths import smooth_curves
from spatbin_jax.results.tables.summary import spatial_table, summarise
from spatbin_jax.runtime.files import check_writable
from spatbin_jax.runtime.progress import showing
from spatbin_jax.validation.cross_validation import ValidationRecord


@dataclass(frozen=True, repr=False, eq=False)
class Fit(FitRecord):
    """A fitted model. `sb.fit` makes one; start with `summary()`."""

    # The record's two public fields. The others hold the package's working objects.
    model: Model
    index: pd.Index  # the labels of the rows that were used

    @property
    def params(self) -> pd.Series:
        """Regression coefficients. Of a smooth, only the straight-line part is here; see `smooths`."""
        return coefficients.estimates(self)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return coefficients.standard_errors(self)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for each coefficient being zero. With priors, twice the smaller posterior tail."""
        return coefficients.p_values(self)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t interval. With priors none is used, and they are infinite."""
        return coefficients.degrees_of_freedom(self)

    def cov_params(self) -> pd.DataFrame:
        return coefficients.covariance(self)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the coefficients, at level 1 - alpha."""
        return coefficients.intervals(self, alpha)

    @property
    def spatial(self) -> pd.DataFrame:
        """Dependence parameters with 95% intervals. A fixed one has a standard error of zero."""
        return spatial_table(self.estimate)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """By grouping, each level's `estimate`, `std_error` and 95% interval. With slopes, by level and term."""
        return {name: table.copy() for name, table in self._random_effects.items()}

    @property
    def smooths(self) -> dict[str, pd.DataFrame]:
        """By smooth, its centred curve on the link's scale with a pointwise 95% band, indexed by the covariate."""
        return smooth_curves(self)

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """After MCMC, (chains, draws) arrays by term and by free spatial parameter, as ArviZ reads them."""
        if (draws := coefficients.posterior_draws(self)) is None:
            raise AttributeError(f"Only method='mcmc' makes draws, and this fit is by {self.method!r}.")
        return draws

    def summary(self) -> Summary:
        """A table for the terminal or a notebook."""
        return summarise(self, self.check())

    def check(self) -> Checks:
        """Named checks of whether the fit can be trusted, each with a remedy. The summary shows those that fail."""
        return self._checks

    @each_once()
    def predict(
        self,
        new: Any,
        level: float = 0.95,
        marginal: bool = False,
        *,
        exceed: float | None = None,
        median: bool = False,
        rasters: Mapping[str, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """The `probability` of a yes at new sites, with the `lower` and `upper` ends of its interval.

        Rows with a missing value get missing predictions, and a warning.

        Args:
            new: a table with the coordinates and the covariates.
            level: the coverage of the interval.
            marginal: predict from the covariates alone, and not from the observed responses nearby.
            exceed: adds `exceedance`, the chance that the site's probability is above this.
            median: adds the `median` of the site's probability. `probability` is its mean.
            rasters: GeoTIFFs by name, to read at the new sites.
            at: one value for each covariate or time that the table lacks.
            groups: for rows with no fitted level of a group: "new" gives each a fresh level, "average" averages the
                probability over levels, and "zero" sets the effect to zero. A dict chooses by grouping. Left out, it
                is "new", except that rows which name one new level share it.
        """
        if are_rasters(new) and new:
            raise InputError("`predict` takes a table. For rasters, use `predict_raster`.")
        return predicted(self, NewSites(new, at, groups, rasters), Wanted(level, marginal, exceed, median)).table

    @each_once()
    def predict_raster(
        self,
        rasters: Any,
        path: str | os.PathLike[str],
        exceed: float | None = None,
        *,
        level: float = 0.95,
        marginal: bool = False,
        median: bool = False,
        at: Mapping[str, Any] | None = None,
        crs: Any = None,
        progress: bool | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> None:
        """Write a GeoTIFF on the first raster's grid. Its bands are the columns of `predict`.

        Args:
            rasters: a GeoTIFF for each covariate, by name. Or a table of a regular grid's cells; or None for `grid()`.
            path: the .tif file to write.
            at: one value for each covariate or time that has no raster or column.
            crs: the reference system of the fit's coordinates, if the fit does not know it.
            progress: show progress on standard error; by default, if that is a terminal.
            groups: as for `predict`.
        """
        with showing(progress):
            wanted = Wanted(level, marginal, exceed, median)
            predict_raster(in_system(self, crs), NewSites(rasters, at, groups), path, wanted)

    @each_once()
    def sample(
        self,
        new: Any,
        n: int,
        seed: int = 0,
        *,
        rasters: Mapping[str, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> np.ndarray:
        """An (n, rows) array of joint draws of the probabilities at new sites, given the observed responses.

        Each draw is one plausible map, so any function of a map gets an interval from them. Rows with a missing
        value get NaN, and a warning. `rasters`, `at` and `groups` are as for `predict`.
        """
        if are_rasters(new) and new:
            raise InputError("`sample` takes a table. For rasters, use `aggregate`.")
        return sample(self, NewSites(new, at, groups, rasters), n, seed)

    @each_once()
    def aggregate(
        self,
        new: Any,
        by: Any,
        weights: Any = None,
        exceed: float | None = None,
        level: float = 0.95,
        *,
        label: str | None = None,
        at: Mapping[str, Any] | None = None,
        crs: Any = None,
        draws: int = DRAWS,
        seed: int = 0,
        geometry: bool = False,
        progress: bool | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """By area: the weighted mean `probability` and the weighted `total`, each with its interval.

        The columns are `probability`, `lower`, `upper`, `exceedance` if asked for, `total`, `total_lower`,
        `total_upper`, the `weight` that was counted, and the weight that was `left_out` for want of a prediction.

        Args:
            new: a table of new sites, or a GeoTIFF for each covariate by name.
            by: polygons, as a file or a GeoDataFrame; a column of the table; or a GeoTIFF of areas' numbers.
                A list divides by several columns, or by polygons and then columns.
            weights: a column or a GeoTIFF of counts, such as people. By default a row weighs one, and a cell its km².
            exceed: adds `exceedance`, the chance that the area's probability is above this.
            level: the coverage of the intervals.
            label: the polygons' column of names. Polygons that share a name are one area.
            at: one value for each covariate or time that has no raster or column.
            crs: the reference system of the fit's coordinates, if the fit does not know it.
            draws: the number of joint draws behind the intervals.
            seed: for those draws.
            geometry: return a GeoDataFrame with the polygons, to map or to write as a GeoPackage.
            progress: show progress on standard error; by default, if that is a terminal.
            groups: as for `predict`.
        """
        asked = Aggregation(new, by, weights, exceed, level, label, at, draws, seed, groups=groups)
        with showing(progress):
            table = aggregate(in_system(self, crs), asked, geometry)
        if geometry and active_geometry(table) is None:
            warn(Message("geometry=True was not used, since `by` gives no polygons."), UserWarning)
        return table

    def varying_coefficient(self, term: str, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The whole coefficient of a term such as "field(depth)", at `new` sites or else on `grid()`.

        The columns are `estimate`, `std_error`, `lower` and `upper`. The sites need only coordinates.
        """
        return coefficient_surface(self, term, self.grid() if new is None else new, level).table

    def grid(self, cells: int | None = None, spacing: float | None = None, at: Any = None) -> pd.DataFrame:
        """New sites for a map: square cells near the data, 100 along the longer side, or `cells`, or `spacing` apart.

        Each covariate is at its median or its commonest level, unless the dict `at` gives it a value.
        A lattice model gets its own cells.
        """
        return grid(self, cells, spacing, at)

    def residuals(self, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals, each given the responses around it: standard normal if the model holds."""
        return quantile_residuals(self, seed)

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each covariate's effect on the probability of yes, averaged over the sites: one scale for all models."""
        return marginal_effects(self, level)

    def simulate(self, n: int = 1, seed: int = 0) -> np.ndarray:
        """(n, rows) new responses at the fitted sites, not conditional on the observed ones."""
        return simulated_responses(self, n, seed)

    def likelihood(self) -> Likelihood:
        """`(function, params, data)`: this fit's log-likelihood as a pure JAX function, its estimate and its data.

        `params` has the coefficients as "beta", and each spatial parameter that was not fixed.
        """
        return likelihood(self)

    def log_prior(self, params: Mapping[str, Any]) -> Any:
        """What was added to that log-likelihood before it was maximised, as a JAX function. Zero with no priors."""
        return log_prior(self, params)

    def profile(self, name: str, values: Any = None, level: float = 0.95) -> Profile:
        """The profile likelihood of a spatial parameter, at given values or outwards until it has fallen enough."""
        return with_face(Profile, profile(self, name, values, level))

    def plot(self, kind: str = "overview") -> Any:
        """A matplotlib figure: "data", "dependence" (fitted against empirical), both as "overview", or "residuals".

        With such terms in the formula, also "smooths" and "groups". With priors, "priors" sets each spatial
        parameter's prior beside its posterior.
        """
        return fit_figure(self, kind)

    @each_once()
    def plot_map(
        self,
        new: Any = None,
        level: float = 0.95,
        marginal: bool = False,
        *,
        term: str | None = None,
        time: Any = None,
        exceed: float | None = None,
        borders: Any = None,
        at: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> Any:
        """Maps of the predicted probability and of its uncertainty.

        Args:
            new: a table of new sites, or a GeoTIFF for each covariate by name. By default, `grid()`.
            term: such as "field(depth)", to map that varying coefficient instead.
            time: the time to map, surveyed or not. New sites at several times get a map for each.
            exceed: adds a map of the chance that the probability is above this.
            borders: polygons to draw on top, as a file or a GeoDataFrame.
            at: one value for each covariate that has no raster or column, or that the grid is to hold.
            groups: as for `predict`.
        """
        polygons = None if borders is None else read_areas(borders)
        if term is None:
            request = MapRequest(new, exceed, level, marginal, time, at, groups=groups)
            return map_figure(mapped(self, request), polygons)
        if marginal or time is not None or exceed is not None or at or groups:
            message = "`time` and `marginal` are for maps of the probability, as are `exceed`, `at` and `groups`."
            raise InputError(Message(message + " Leave out `term`, or them."))
        return coefficient_figure(coefficient_surface(self, term, self.grid() if new is None else new, level), polygons)

    def plot_areas(self, table: pd.DataFrame, kind: str = "ranking") -> Any:
        """A figure of a table from `aggregate`: the "ranking" with its intervals, or with geometry a "map"."""
        check_choice("The kind of plot", kind, ("ranking", "map"))
        return (ranking_figure if kind == "ranking" else areas_figure)(table, str(self.design.response))

    @each_once()
    def report(self, path: str | os.PathLike[str], new: Any = None, **options: Any) -> None:
        """Write one self-contained HTML page: the summary, checks, marginal effects and figures.

        Given `new` sites or rasters, the page starts with their map. The `options` are those of `aggregate`, and if
        `by` is among them the areas' map, ranking and table follow.
        """
        check_writable(Path(path).expanduser())
        leading, fit = None, in_system(self, options.pop("crs", None))
        if new is not None or options:
            with showing(None):
                table = aggregate(fit, Aggregation(new, **options), geometry=True) if "by" in options else None
            shared = {name: options.pop(name) for name in ("exceed", "level", "at", "groups") if name in options}
            if table is None and options:
                raise InputError(Message("{} would summarise areas. Give `by` too.", ", ".join(options)))
            leading = decision_sections(fit, MapRequest(new, **shared), table)
        write_report(self, self.check, path, leading=leading)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `sb.load`. It holds the rows that were fitted."""
        storage.write(self, path)

    def __repr__(self) -> str:
        return f"<Fit: {self.model.name} by {self.method}, {self.design.formula!r}, {self.nobs:,} rows>"

    @cached_property
    def _checks(self) -> Checks:
        return run_checks(self)

    @cached_property
    def _random_effects(self) -> dict[str, pd.DataFrame]:
        return random_effects(self)


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(ValidationRecord):
    """A fit's held-out `predictions` and their `scores`. `sb.cross_validate` makes one; start with `summary()`.

    In its tables, "spatial" is the fit's model and "plain" is ordinary logistic regression.
    """

    fit: Fit

    def plot(self) -> Any:
        """The folds on a map, and calibration."""
        return validation_figure(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """The fit's HTML report, with the cross-validation added."""
        more = {
            "Cross-validation": ("Spatial is this model, and plain is ordinary logistic regression.", self.summary),
            "Calibration": ("Well calibrated predictions lie on the diagonal.", self.plot),
        }
        write_report(self.fit, self.fit.check, path, more)


def load(path: str | os.PathLike[str]) -> Fit:
    """A fit that `Fit.save` wrote. Nothing in the file is run."""
    return with_face(Fit, storage.read(path))
