"""`Fit` and `CrossValidation`, as users hold them: thin methods over `results`, `validation` and `plots`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError, Message, each_once
from spatbin_jax.faces import Profile, with_face
from spatbin_jax.fit_maps import MapMethods
from spatbin_jax.models.protocol import Model
from spatbin_jax.plots.decisions import decision_sections
from spatbin_jax.plots.fit import fit_figure
from spatbin_jax.plots.report import write_report
from spatbin_jax.plots.validation import validation_figure
from spatbin_jax.results.checks.checks import Checks, run_checks
from spatbin_jax.results.checks.replicas import simulated_responses
from spatbin_jax.results.checks.residuals import quantile_residuals
from spatbin_jax.results.display import Summary
from spatbin_jax.results.likelihood import Likelihood, likelihood, log_prior
from spatbin_jax.results.maps.areas import Aggregation, aggregate
from spatbin_jax.results.maps.cells import in_system
from spatbin_jax.results.maps.mapping import MapRequest
from spatbin_jax.results.saved import storage
from spatbin_jax.results.tables import coefficients, occupancy
from spatbin_jax.results.tables.effect_curves import effect_curve
from spatbin_jax.results.tables.effects import marginal_effects
from spatbin_jax.results.tables.groups import random_effects
from spatbin_jax.results.tables.profile import profile
from spatbin_jax.results.tables.smooths import smooth_curves
from spatbin_jax.results.tables.summary import spatial_table, summarise
from spatbin_jax.runtime.files import check_writable
from spatbin_jax.runtime.progress import showing
from spatbin_jax.validation.cross_validation import ValidationRecord


@dataclass(frozen=True, repr=False, eq=False)
class Fit(MapMethods):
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
    def detection(self) -> pd.DataFrame:
        """For an occupancy model, the coefficients of detection, with 95% intervals and p-values."""
        if self.design.detection is None:
            raise AttributeError(f"Only an occupancy model has detection, and this is a {self.model.name} fit.")
        return coefficients.table(self, detection=True)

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

    def occupied(self) -> pd.DataFrame:
        """For an occupancy model, each surveyed site's chance of being `occupied`, given its visits and all others.

        A site's row has the label of its first visit, and its numbers of `visits` and `detections`.
        """
        return occupancy.occupied(self)

    def number_occupied(self, level: float = 0.95, *, draws: int = 2000, seed: int = 0) -> pd.DataFrame:
        """How many of the surveyed `sites` are occupied, with its interval, and at how many the species was `seen`.

        With `time`, each time has a row.
        """
        return occupancy.number_occupied(self, level, draws, seed)

    def visits_needed(self, new: Any = None, chance: float = 0.95, level: float = 0.95) -> pd.DataFrame:
        """The chance of `detection` on one visit, and the `visits` that find a species, if there, with this `chance`.

        It is for the survey's average visit, or for each row of `new`, which has the covariates of detection.
        """
        return occupancy.visits_needed(self, new, chance, level)

    def residuals(self, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals, each given the responses around it: standard normal if the model holds."""
        return quantile_residuals(self, seed)

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each covariate's effect on the probability of yes, averaged over the sites: one scale for all models."""
        return marginal_effects(self, level)

    def effect_curve(self, name: str, values: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The mean `probability` over the sites, with its interval, if each had these `values` of one covariate.

        By default they span the covariate's range, or are its levels.
        """
        return effect_curve(self, name, values, level)

    def simulate(self, n: int = 1, seed: int = 0) -> np.ndarray:
        """(n, rows) new responses at the fitted sites, not conditional on the observed ones."""
        return simulated_responses(self, n, seed)

    def likelihood(self) -> Likelihood:
        """`(function, params, data)`: this fit's log-likelihood as a pure JAX function, its estimate and its data.

        `params` has the coefficients as "beta", any of detection as "detection", and each spatial parameter that
        was not fixed.
        """
        return likelihood(self)

    def log_prior(self, params: Mapping[str, Any]) -> Any:
        """What was added to that log-likelihood before it was maximised, as a JAX function. Zero with no priors.

        It takes natural values. Up to a constant, it is the log-density of the coefficients and of the spatial
        parameters on their unbounded scales, such as log(range), so it includes those scales' Jacobians.
        """
        return log_prior(self, params)

    def profile(self, name: str, values: Any = None, level: float = 0.95) -> Profile:
        """The profile likelihood of a spatial parameter, at given values or outwards until it has fallen enough."""
        return with_face(Profile, profile(self, name, values, level))

    def plot(self, kind: str = "overview", *, estimates: pd.DataFrame | None = None) -> Any:
        """A matplotlib figure: "data", "dependence" (fitted against empirical), both as "overview", "residuals", or
        "effects".

        With such terms in the formula, also "smooths" and "groups". With priors, "priors" sets each spatial
        parameter's prior beside its posterior. With survey weights, "direct" sets the model beside direct estimates.
        For their intervals to allow for strata and clusters, give the table of `sb.direct_estimates` as `estimates`.
        """
        return fit_figure(self, kind, estimates)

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
