"""The result of every model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.data import Design
from spatbin_jax.inference.devices import computing
from spatbin_jax.inference.progress import showing
from spatbin_jax.models.base import Estimate, Model, Settings
from spatbin_jax.models.options import LEVEL, whole
from spatbin_jax.models.regression import critical_value
from spatbin_jax.results.drawing import draw
from spatbin_jax.results.profile import Profile, profile
from spatbin_jax.results.sites import Arrangement, as_sites
from spatbin_jax.results.summary import Summary, summarise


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
        space, uncertainty = self.estimate.space, self.estimate.uncertainty
        critical, values, rows = critical_value(0.95, uncertainty.df), self.estimate.params, {}
        for index, one in enumerate(space.spatial, space.coefficients):
            value, error = values[one.name], np.sqrt(uncertainty.covariance[index, index])
            ends = uncertainty.centre[index] + critical * error * np.array([-1, 1])
            ends = one.natural(np.clip(ends, one.working(one.lower), one.working(one.upper)))
            if one.name in uncertainty.intervals:
                ends = uncertainty.intervals[one.name]
                error = (one.working(ends[1]) - one.working(ends[0])) / (2 * critical)
            if uncertainty.draws is not None and not one.fixed:
                sampled = one.natural(uncertainty.draws[..., index])
                ends, error = np.quantile(sampled, [0.025, 0.975]), sampled.std() / (value if one.log else 1)
            rows[one.name] = (
                value,
                error * (value if one.log else 1),
                min(ends[0], value),
                max(ends[1], value),
            )
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error", "lower", "upper"])

    @property
    def loglik(self) -> float:
        """The maximised objective; the summary says of which kind."""
        return self.estimate.optimum.value

    @property
    def criterion(self) -> float:
        """AIC, or for a composite likelihood its counterpart -2 loglik + 2 tr(J H⁻¹). Lower is better."""
        return float(2 * self.estimate.uncertainty.effective_parameters - 2 * self.loglik)

    @property
    def converged(self) -> bool:
        return self.estimate.optimum.problem is None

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
        return {name: value for name, value in self.estimate.details.items() if not name.startswith("_")}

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
        return summarise(self.model.title, facts, coefficients, self.spatial, self.estimate, self.criterion)

    def predict(self, new: Any, level: float = 0.95, marginal: bool = False) -> pd.DataFrame:
        """`probability`, `lower` and `upper` at new sites, given the observed responses unless `marginal`.

        Rows with a missing value get missing predictions, and a warning.
        """
        LEVEL.check("level", level)
        rows = self.design.rows(new)
        sites = as_sites(rows, self.design.lonlat, self.arrangement.basis)
        table = np.full((len(rows.index), 3), np.nan)
        if len(sites):
            with computing():
                found = self.model.predict(self.estimate, self.arrangement.sites, sites, level, marginal)
            table[rows.kept] = np.column_stack(found)
        return pd.DataFrame(table, index=rows.index, columns=["probability", "lower", "upper"])

    def simulate(self, n: int = 1, seed: int = 0) -> np.ndarray:
        """(n, rows) new responses at the fitted sites, not conditional on the observed ones."""
        whole(1).check("n", n)
        whole(0).check("seed", seed)
        estimate, rng = self.estimate, np.random.default_rng(seed)
        with computing():
            draws = self.model.simulate(estimate.params, estimate.details, self.arrangement.sites, n, rng)
        return self.arrangement.in_row_order(draws)

    def profile(self, name: str, values: Any = None, level: float = 0.95) -> Profile:
        """The profile likelihood of a spatial parameter, at given values or outwards until it has fallen enough."""
        LEVEL.check("level", level)
        with showing(None), computing():
            return profile(self.model, self.arrangement.sites, self.estimate, self.settings, name, values, level)

    def plot(self) -> Any:
        """A matplotlib figure: the data on a map, and fitted against empirical dependence."""
        return draw(self)

    def __repr__(self) -> str:
        return f"<Fit: {self.model.name} by {self.method}, {self.design.formula!r}, {self.nobs:,} rows>"

    def _coefficient_draws(self) -> np.ndarray | None:
        draws = self.estimate.uncertainty.draws
        return None if draws is None else draws[..., : len(self.design.terms)] @ self.arrangement.basis.T

    def _intervals(self) -> tuple[np.ndarray, np.ndarray]:
        if not np.all(np.isfinite(self.bse)):
            return self.bse.to_numpy(), np.full(len(self.bse), np.inf)
        return self.estimate.uncertainty.errors_of(self.arrangement.basis)

    def _by_term(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.asarray(values), index=list(self.design.terms), name=name)
