"""The result of every model."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.data import Design, Source
from spatbin_jax.data.arrangement import Arrangement
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.inference.settings import Settings
from spatbin_jax.models.protocol import Model
from spatbin_jax.options import LEVEL, integer_from
from spatbin_jax.plots.report import write_report
from spatbin_jax.results.checks import Checks, run_checks
from spatbin_jax.results.display import Summary
from spatbin_jax.results.drawing import draw
from spatbin_jax.results.effects import marginal_effects
from spatbin_jax.results.grid import grid
from spatbin_jax.results.prediction import predicted
from spatbin_jax.results.profile import Profile, profile
from spatbin_jax.results.residuals import quantile_residuals
from spatbin_jax.results.saved import storage
from spatbin_jax.results.summary import spatial_table, summarise
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model. `sb.fit` makes one; start with `summary()`."""

    model: Model
    design: Design
    arrangement: Arrangement
    estimate: Estimate
    settings: Settings
    index: pd.Index  # of the rows that were used
    dropped: int  # the number that were not
    source: Source

    @property
    def params(self) -> pd.Series:
        """Regression coefficients."""
        return self._by_term(self.arrangement.basis @ self.estimate.optimum.theta[: len(self.design.terms)], "estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._by_term(np.sqrt(np.diag(self.cov_params())), "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for each coefficient being zero. After MCMC, twice the smaller posterior tail."""
        if (draws := self._coefficient_draws()) is not None:
            return self._by_term(
                2 * np.minimum(np.mean(draws > 0, axis=(0, 1)), np.mean(draws < 0, axis=(0, 1))), "p_value"
            )
        scale, df = self._intervals()
        return self._by_term(2 * special.stdtr(df, -np.abs(self.params / scale)), "p_value")

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t interval."""
        return self._by_term(self._intervals()[1], "df")

    def cov_params(self) -> pd.DataFrame:
        basis, terms = self.arrangement.basis, list(self.design.terms)
        covariance = self.estimate.uncertainty.covariance[: len(terms), : len(terms)]
        if not np.all(np.isfinite(covariance)):
            return pd.DataFrame(np.diag(np.full(len(terms), np.inf)), index=terms, columns=terms)
        return pd.DataFrame(basis @ covariance @ basis.T, index=terms, columns=terms)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the coefficients, at level 1 - alpha."""
        LEVEL.check("alpha", alpha)
        if (draws := self._coefficient_draws()) is not None:
            ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=(0, 1))
            return pd.DataFrame(ends.T, index=list(self.design.terms), columns=["lower", "upper"])
        scale, df = self._intervals()
        margin = critical_value(1 - alpha, df) * scale
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @property
    def spatial(self) -> pd.DataFrame:
        """Dependence parameters with 95% intervals. A fixed one has a standard error of zero."""
        return spatial_table(self.estimate)

    @property
    def loglik(self) -> float:
        """The maximised objective; the summary says of which kind."""
        return self.estimate.optimum.value

    @property
    def criterion(self) -> float:
        """AIC; or with sandwich errors, -2 loglik + 2 tr(J H⁻¹). The summary names which. Lower is better."""
        return float(2 * self.estimate.uncertainty.effective_parameters - 2 * self.loglik)

    @property
    def converged(self) -> bool:
        return self.estimate.optimum.failure is None

    @property
    def method(self) -> str:
        return self.estimate.method

    @property
    def std_errors(self) -> str:
        """How the standard errors were found."""
        return self.estimate.uncertainty.method

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def details(self) -> dict[str, Any]:
        """The model's own figures, and what the fit chose: its cut-off, for example."""
        return dict(self.estimate.details)

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """After MCMC, (chains, draws) arrays by term and by free spatial parameter, as ArviZ reads them."""
        space, draws, coefficients = self.estimate.space, self.estimate.uncertainty.draws, self._coefficient_draws()
        if draws is None or coefficients is None:
            raise AttributeError(f"Only method='mcmc' makes draws, and this fit is by {self.method!r}.")
        found = {one.name: one.natural(draws[..., space.index(one.name)]) for one in space.spatial if not one.fixed}
        terms = [f"{term} (coefficient)" if term in found else term for term in self.design.terms]
        return dict(zip(terms, np.moveaxis(coefficients, 2, 0), strict=True)) | found

    def summary(self) -> Summary:
        """A table for the terminal or a notebook."""
        coefficients = pd.concat([self.params, self.bse, self.conf_int(), self.pvalues], axis=1)
        rows = f"{self.nobs:,}" + (f" ({self.dropped:,} more dropped for missing values)" if self.dropped else "")
        facts = {"Formula": self.design.formula, "Rows": rows}
        if self.design.lonlat:
            facts["Distances"] = "km"
        return summarise(
            self.model.title, facts, coefficients, self.spatial, self.estimate, self.criterion, self.check()
        )

    def check(self) -> Checks:
        """Named checks of whether the fit can be trusted, each with a remedy. The summary shows those that fail."""
        return self._checks

    def predict(self, new: Any, level: float = 0.95, marginal: bool = False) -> pd.DataFrame:
        """`probability`, `lower` and `upper` at new sites, given the observed responses unless `marginal`.

        Rows with a missing value get missing predictions, and a warning.
        """
        return predicted(self, new, level, marginal).table

    def grid(self, cells: int | None = None, spacing: float | None = None, at: Any = None) -> pd.DataFrame:
        """New sites for a map: square cells near the data, 100 along the longer side, or `cells`, or `spacing` apart.

        Each covariate is at its median or its commonest level, unless the dict `at` gives it a value.
        A lattice model gets its own cells.
        """
        return grid(self, cells, spacing, at or {})

    def residuals(self, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals, each given the responses around it: standard normal if the model holds."""
        integer_from(0).check("seed", seed)
        with showing(None), computing():
            found = quantile_residuals(self.model, self.estimate, self.arrangement.sites, seed)
        return pd.Series(self.arrangement.in_row_order(found), index=self.index, name="residual")

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each covariate's effect on the probability of yes, averaged over the sites: one scale for all models."""
        LEVEL.check("level", level)
        with showing(None), computing():
            return marginal_effects(self, level)

    def simulate(self, n: int = 1, seed: int = 0) -> np.ndarray:
        """(n, rows) new responses at the fitted sites, not conditional on the observed ones."""
        integer_from(1).check("n", n)
        integer_from(0).check("seed", seed)
        estimate, rng = self.estimate, np.random.default_rng(seed)
        with computing():
            draws = self.model.simulate(estimate.params, estimate.choices, self.arrangement.sites, n, rng)
        return self.arrangement.in_row_order(draws)

    def profile(self, name: str, values: Any = None, level: float = 0.95) -> Profile:
        """The profile likelihood of a spatial parameter, at given values or outwards until it has fallen enough."""
        LEVEL.check("level", level)
        with showing(None), computing():
            return profile(self.model, self.arrangement.sites, self.estimate, self.settings, name, values, level)

    def plot(self, kind: str = "overview") -> Any:
        """A matplotlib figure: "data", "dependence" (fitted against empirical), both as "overview", or "residuals"."""
        return draw(self, kind=kind)

    def plot_map(self, new: Any = None, level: float = 0.95, marginal: bool = False) -> Any:
        """Maps of the predicted probability and of its uncertainty, at `new` sites or else on `grid()`."""
        return predicted(self, self.grid() if new is None else new, level, marginal).plot()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the summary, checks, marginal effects and figures."""
        write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `sb.load`. It holds the rows that were fitted."""
        storage.write(self, path)

    def __repr__(self) -> str:
        return f"<Fit: {self.model.name} by {self.method}, {self.design.formula!r}, {self.nobs:,} rows>"

    @cached_property
    def _checks(self) -> Checks:
        with computing():
            return run_checks(self.model, self.estimate, self.arrangement.sites)

    def _coefficient_draws(self) -> np.ndarray | None:
        draws = self.estimate.uncertainty.draws
        return None if draws is None else draws[..., : len(self.design.terms)] @ self.arrangement.basis.T

    def _intervals(self) -> tuple[np.ndarray, np.ndarray]:
        if not np.all(np.isfinite(self.bse)):
            return self.bse.to_numpy(), np.full(len(self.bse), np.inf)
        return self.estimate.uncertainty.errors_of(self.arrangement.basis)

    def _by_term(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.asarray(values), index=list(self.design.terms), name=name)


def load(path: str | os.PathLike[str]) -> Fit:
    """A fit that `Fit.save` wrote. Nothing in the file is run."""
    return Fit(**storage.read(path))
