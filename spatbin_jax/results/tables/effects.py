"""Average marginal effects, from the posterior or else by the delta method."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.models.protocol import Margin
from spatbin_jax.options import LEVEL
from spatbin_jax.results.display import Summary
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.changes import Arrays, Jump, Slope, changes
from spatbin_jax.results.tables.posterior_effects import posterior_effect
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing

# The step of the finite differences, in standard errors. Some models find their mean probability by simulation,
# and its noise would swamp a shorter step.
_STEP = 0.25

# A step changes the logarithm of a variance by at most this, since the effects are far from linear in a vague one.
_MOST_IN_VARIANCE = 0.1


class _Scenarios:
    """The mean probability at each of `thetas`, for changed covariates."""

    def __init__(self, fit: FitRecord, thetas: np.ndarray) -> None:
        self.fit = fit
        sites, self.thetas = fit.arrangement.sites, thetas
        self.margins = list(self._margins({}))
        # With a last column of ones, for the offset.
        self.betas = np.column_stack([thetas[:, : sites.X.shape[1]], np.ones(len(thetas))])
        self._gradients: list[np.ndarray] = []

    def _margins(self, multipliers: dict[str, np.ndarray]) -> Iterator[Margin]:
        estimate, sites = self.fit.estimate, self.fit.arrangement.sites
        sites = replace(sites, inputs={**sites.inputs, **multipliers}) if multipliers else sites
        return (self.fit.model.margin(estimate.space.values(theta), estimate.choices, sites) for theta in self.thetas)

    def predictors(self, design: np.ndarray) -> Iterator[np.ndarray]:
        return (design @ beta for beta in self.betas)

    def effects(self, change: Jump | Slope) -> np.ndarray:
        if isinstance(change, Slope):
            return self.slopes(change.derivative)
        return self.averages(change.after) - self.averages(change.before)

    def averages(self, arrays: Arrays) -> np.ndarray:
        margins = self._margins(arrays.multipliers) if arrays.multipliers else self.margins
        return np.array([one.average(at) for one, at in zip(margins, self.predictors(arrays.design), strict=True)])

    def slopes(self, derivative: Arrays) -> np.ndarray:
        sites = self.fit.arrangement.sites
        self._gradients = self._gradients or [
            one.slopes(sites.predictor(beta[:-1])) for one, beta in zip(self.margins, self.betas, strict=True)
        ]
        direct = np.array(list(map(np.dot, self._gradients, self.predictors(derivative.design))))
        return direct + self._through_variance({key: one for key, one in derivative.multipliers.items() if one.any()})

    def _through_variance(self, rates: dict[str, np.ndarray]) -> np.ndarray | float:
        """The part of a slope that comes from the latent variance, as the multipliers change at these rates."""
        if not rates:
            return 0.0
        sites = self.fit.arrangement.sites
        # The variance is quadratic in the multipliers, so one small step suits every row.
        step = 1e-4 * min(np.abs(sites.inputs[key]).max() / np.abs(rate).max() for key, rate in rates.items())
        up, down = (
            self._margins({key: sites.inputs[key] + side * rate for key, rate in rates.items()})
            for side in (step, -step)
        )
        predictors = (sites.predictor(beta[:-1]) for beta in self.betas)
        changes = [above.average(at) - below.average(at) for above, below, at in zip(up, down, predictors, strict=True)]
        return np.array(changes) / (2 * step)


def _directions(estimate: Estimate) -> np.ndarray:
    """(directions, parameters): uncorrelated changes of one standard error each."""
    covariance = estimate.uncertainty.covariance
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.maximum(np.outer(scale, scale), 1e-300))
    return (scale[:, None] * vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])).T


def _by_delta_method(fit: FitRecord, level: float) -> Iterator[tuple[Jump | Slope, tuple[float, ...]]]:
    estimate, n_coefficients = fit.estimate, len(fit.design.terms)
    theta, uncertainty, directions = estimate.optimum.theta, estimate.uncertainty, _directions(estimate)
    variances = [estimate.space.index(one.name) for one in estimate.space.spatial if one.name.startswith("variance")]
    steps = _MOST_IN_VARIANCE / np.abs(directions[:, variances]).max(axis=1, initial=_MOST_IN_VARIANCE / _STEP)
    moves = steps[:, None] * directions
    thetas = np.clip(theta + np.vstack([0 * theta, moves, -moves]), *estimate.space.bounds)
    scenarios, own = _Scenarios(fit, thetas), slice(n_coefficients)
    for change in changes(fit):
        values = scenarios.effects(change)
        up, down = values[1:].reshape(2, -1)
        along = (up - down) / (2 * steps)
        # The effect is nearly a linear combination of the coefficients, so its interval takes that
        # combination's degrees of freedom and its allowance for estimating the spatial parameters.
        contrast = np.linalg.lstsq(directions, along)[0][own]
        (widened,), (df,) = uncertainty.errors_of(contrast[None])
        error = float(np.linalg.norm(along))
        plain = np.sqrt(contrast @ uncertainty.covariance[own, own] @ contrast)
        scale = max(error * widened / max(plain, 1e-300), 1e-300)
        margin, p_value = critical_value(level, df) * scale, 2 * special.stdtr(df, -abs(values[0]) / scale)
        yield change, (values[0], error, values[0] - margin, values[0] + margin, p_value)


def marginal_effects(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    LEVEL.check("level", level)
    if not np.all(np.isfinite(fit.estimate.uncertainty.covariance)):
        raise InputError("This fit has no standard errors, so its effects have none. See its checks for the remedy.")
    with showing(None), computing():
        if fit.estimate.mixture is None:
            effects = _by_delta_method(fit, level)
        else:
            effects = ((change, posterior_effect(fit, change, level)) for change in changes(fit))
        rows = {change.label: (change.words, *figures) for change, figures in effects}
    columns = ["change", "estimate", "std_error", "lower", "upper", "p_value"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def effects_summary(fit: FitRecord) -> Summary:
    table = marginal_effects(fit)
    notes = () if fit.estimate.mixture is None else ("These estimates are posterior means.",)
    return Summary("Average marginal effects", {}, {"Covariate": table}, notes if len(table) else ("There are none.",))
