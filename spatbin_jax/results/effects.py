"""Average marginal effects, with standard errors by the delta method."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.errors import DataWarning, InputError
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.latent.fitting.vague_scale import for_delta_method
from spatbin_jax.models.protocol import Margin
from spatbin_jax.options import LEVEL
from spatbin_jax.results.display import Summary
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing

# The step of the finite differences, in standard errors. Some models find their mean probability by simulation,
# and its noise would swamp a shorter step.
_STEP = 0.25

# A step changes the logarithm of a variance by at most this, since the effects are far from linear in a vague one.
_MOST_IN_VARIANCE = 0.1

# A label, the change in words, and the effect at each of the parameter vectors.
_Effect = tuple[str, str, np.ndarray]


class _Arrays(NamedTuple):
    """All that the covariates decide, in the sites' order; or its derivative in one of them."""

    design: np.ndarray  # the user's, and then the offset
    multipliers: dict[str, np.ndarray]  # of random slopes and varying coefficients, which alter the latent variance


class _Scenarios:
    """The mean probability at each of `thetas`, for changed covariates."""

    def __init__(self, fit: FitRecord, thetas: np.ndarray) -> None:
        self.fit, self.covariates = fit, fit.source.covariates
        sites, self.thetas = fit.arrangement.sites, thetas
        self.margins = list(self._margins({}))
        # With a last column of ones, for the offset.
        self.betas = np.column_stack([thetas[:, : sites.X.shape[1]], np.ones(len(thetas))])
        self._gradients: list[np.ndarray] = []

    def _margins(self, multipliers: dict[str, np.ndarray]) -> Iterator[Margin]:
        estimate, sites = self.fit.estimate, self.fit.arrangement.sites
        sites = replace(sites, inputs={**sites.inputs, **multipliers}) if multipliers else sites
        return (self.fit.model.margin(estimate.space.values(theta), estimate.choices, sites) for theta in self.thetas)

    def arrays(self, name: str, values: Any) -> _Arrays:
        """With this covariate changed."""
        changed, design, order = self.covariates.copy(deep=False), self.fit.design, self.fit.arrangement.order
        changed[name] = values
        # A finite difference may step just past a spline's last knot, which deserves no warning of extrapolation.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            multipliers = {key: one[order] for key, one in design.multipliers(changed).items()}
            return _Arrays(np.column_stack(design.matrix(changed)[:2])[order], multipliers)

    def predictors(self, design: np.ndarray) -> Iterator[np.ndarray]:
        inner = np.column_stack([design[:, :-1] @ self.fit.arrangement.basis, design[:, -1]])
        return (inner @ beta for beta in self.betas)

    def averages(self, arrays: _Arrays) -> np.ndarray:
        margins = self._margins(arrays.multipliers) if arrays.multipliers else self.margins
        return np.array([one.average(at) for one, at in zip(margins, self.predictors(arrays.design), strict=True)])

    def slopes(self, derivative: _Arrays) -> np.ndarray:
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


def _of_levels(scenarios: _Scenarios, name: str) -> Iterator[_Effect]:
    column = scenarios.covariates[name].cat.remove_unused_categories()

    def arrays(level: str) -> _Arrays:
        return scenarios.arrays(name, pd.Categorical([level], dtype=column.dtype).repeat(len(column)))

    # Levels with equal designs, such as "yes" and "Yes", count once. The reference has the fewest nonzero entries.
    levels: dict[int, tuple[str, int]] = {}
    for level in column.cat.categories:
        design, multipliers = arrays(level)
        found = np.column_stack([design, *multipliers.values()])
        levels.setdefault(hash(found.tobytes()), (level, int(np.count_nonzero(found))))
    reference = min(levels.values(), key=lambda one: one[1])[0]
    base = scenarios.averages(arrays(reference))
    for level, _ in levels.values():
        if level != reference:
            yield f"{name}[T.{level}]", f"from {reference}", scenarios.averages(arrays(level)) - base


def _derivative(scenarios: _Scenarios, name: str, values: np.ndarray) -> _Arrays | None:
    """The derivative in a covariate; None if a small step leaves the formula undefined, as at sqrt(0)."""
    # The step shrinks with the value, so that log(x) stays defined for an x near zero.
    step = 1e-5 * np.where(values == 0, np.inf, np.abs(values)).clip(1e-4 * values.std(), values.std())
    try:
        up, down = scenarios.arrays(name, values + step), scenarios.arrays(name, values - step)
    except InputError:
        return None
    width = 2 * step[scenarios.fit.arrangement.order]
    rates = {key: ((one - down.multipliers[key]).T / width).T for key, one in up.multipliers.items()}
    return _Arrays((up.design - down.design) / width[:, None], rates)


def _of_number(scenarios: _Scenarios, name: str) -> Iterator[_Effect]:
    values, smooth = scenarios.covariates[name].to_numpy(), scenarios.fit.design.variables[name]
    if np.isin(values, (0, 1)).all():
        low, high = 0.0, 1.0
    elif smooth and np.ptp(values) > 0 and (derivative := _derivative(scenarios, name, values)) is not None:
        yield name, "per unit", scenarios.slopes(derivative)
        return
    else:
        low, high = np.quantile(values, [0.25, 0.75], method="nearest")
        low, high = (low, high) if low < high else (values.min(), values.max())
    before, after = (scenarios.averages(scenarios.arrays(name, value)) for value in (low, high))
    yield name, f"from {low:.6g} to {high:.6g}", after - before


def _directions(estimate: Estimate) -> np.ndarray:
    """(directions, parameters): uncorrelated changes of one standard error each."""
    covariance = for_delta_method(estimate)
    if not np.all(np.isfinite(covariance)):
        raise InputError("This fit has no standard errors, so its effects have none. See its checks for the remedy.")
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.maximum(np.outer(scale, scale), 1e-300))
    return (scale[:, None] * vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])).T


def _table(fit: FitRecord, level: float) -> pd.DataFrame:
    estimate, n_coefficients = fit.estimate, len(fit.design.terms)
    theta, uncertainty, directions = estimate.optimum.theta, estimate.uncertainty, _directions(estimate)
    variances = [estimate.space.index(one.name) for one in estimate.space.spatial if one.name.startswith("variance")]
    steps = _MOST_IN_VARIANCE / np.abs(directions[:, variances]).max(axis=1, initial=_MOST_IN_VARIANCE / _STEP)
    moves = steps[:, None] * directions
    thetas = np.clip(theta + np.vstack([0 * theta, moves, -moves]), *estimate.space.bounds)
    scenarios, rows = _Scenarios(fit, thetas), {}
    for name in fit.design.variables:
        progress.report(f"Marginal effects: {name!r}")
        is_factor = isinstance(fit.source.covariates[name].dtype, pd.CategoricalDtype)
        for label, change, values in (_of_levels if is_factor else _of_number)(scenarios, name):
            up, down = values[1:].reshape(2, -1)
            along = (up - down) / (2 * steps)
            # The effect is nearly a linear combination of the coefficients, so its interval takes that
            # combination's degrees of freedom and its allowance for estimating the spatial parameters.
            contrast = np.linalg.lstsq(directions, along)[0][:n_coefficients]
            (widened,), (df,) = uncertainty.errors_of(contrast[None])
            error, plain = (
                np.linalg.norm(along),
                np.sqrt(contrast @ uncertainty.covariance[:n_coefficients, :n_coefficients] @ contrast),
            )
            scale = max(error * widened / max(plain, 1e-300), 1e-300)
            margin, p_value = critical_value(level, df) * scale, 2 * special.stdtr(df, -abs(values[0]) / scale)
            rows[label] = change, values[0], error, values[0] - margin, values[0] + margin, p_value
    columns = ["change", "estimate", "std_error", "lower", "upper", "p_value"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def marginal_effects(fit: FitRecord, level: float = 0.95) -> pd.DataFrame:
    LEVEL.check("level", level)
    with showing(None), computing():
        return _table(fit, level)


def effects_summary(fit: FitRecord) -> Summary:
    table = marginal_effects(fit)
    return Summary("Average marginal effects", {}, {"Covariate": table}, () if len(table) else ("There are none.",))
