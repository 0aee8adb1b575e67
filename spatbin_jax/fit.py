"""`Fit` and `CrossValidation`, as users hold them: thin methods over `results`, `validation` and `plots`."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError, Message
from spatbin_jax.faces import Profile, with_face
from spatbin_jax.models.protocol import Model
from spatbin_jax.plots.fit import fit_figure
from spatbin_jax.plots.prediction import coefficient_figure, map_figure
from spatbin_jax.plots.report import write_report
from spatbin_jax.plots.validation import validation_figure
from spatbin_jax.results import coefficients
from spatbin_jax.results.checks import Checks, run_checks
from spatbin_jax.results.display import Summary
from spatbin_jax.results.effects import marginal_effects
from spatbin_jax.results.grid import grid
from spatbin_jax.results.groups import random_effects
from spatbin_jax.results.prediction import predicted
from spatbin_jax.results.profile import profile
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.replicas import simulated_responses
from spatbin_jax.results.residuals import quantile_residuals
from spatbin_jax.results.saved import storage
from spatbin_jax.results.smooths import smooth_curves
from spatbin_jax.results.summary import spatial_table, summarise
from spatbin_jax.results.times import at_times
from spatbin_jax.results.varying import coefficient_surface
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
        """Two-sided, for each coefficient being zero. After MCMC, twice the smaller posterior tail."""
        return coefficients.p_values(self)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t interval."""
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

    def predict(self, new: Any, level: float = 0.95, marginal: bool = False) -> pd.DataFrame:
        """`probability`, `lower` and `upper` at new sites, given the observed responses unless `marginal`.

        Rows with a missing value get missing predictions, and a warning.
        """
        return predicted(self, new, level, marginal).table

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

    def profile(self, name: str, values: Any = None, level: float = 0.95) -> Profile:
        """The profile likelihood of a spatial parameter, at given values or outwards until it has fallen enough."""
        return with_face(Profile, profile(self, name, values, level))

    def plot(self, kind: str = "overview") -> Any:
        """A matplotlib figure: "data", "dependence" (fitted against empirical), both as "overview", or "residuals".

        With such terms in the formula, also "smooths" and "groups".
        """
        return fit_figure(self, kind)

    def plot_map(
        self, new: Any = None, level: float = 0.95, marginal: bool = False, *, term: str | None = None, time: Any = None
    ) -> Any:
        """Maps of the predicted probability and of its uncertainty, at `new` sites or else on `grid()`.

        `time` is the time to map, surveyed or not. New sites at several times get a map for each.
        `term`, such as "field(depth)", maps that varying coefficient instead.
        """
        if term is not None and (marginal or time is not None):
            raise InputError(
                Message("`time` and `marginal` are for maps of the probability. Leave out `term`, or them.")
            )
        new = self.grid() if new is None else new
        if term is not None:
            return coefficient_figure(coefficient_surface(self, term, new, level))
        return map_figure(predicted(self, new if time is None else at_times(self, new, [time]), level, marginal))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the summary, checks, marginal effects and figures."""
        write_report(self, self.check, path)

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
