"""The changes in each covariate whose effects are reported, as changes in the design."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError, quietly
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime import progress


class Arrays(NamedTuple):
    """All that the covariates decide, in the sites' order; or its derivative in one of them."""

    design: np.ndarray  # and then the offset
    multipliers: dict[str, np.ndarray]  # of random slopes and varying coefficients, which alter the latent variance


class Jump(NamedTuple):
    """Every site's covariate goes from one value to another."""

    label: str
    words: str
    before: Arrays
    after: Arrays


class Slope(NamedTuple):
    """Every site's covariate rises a little from its own value."""

    label: str
    words: str
    derivative: Arrays
    spread: float  # the covariate's standard deviation


def _arrays(fit: FitRecord, name: str, values: Any) -> Arrays:
    """With this covariate changed."""
    changed, order = fit.source.covariates.copy(deep=False), fit.arrangement.order
    changed[name] = values
    # A finite difference may step just past a spline's last knot, which deserves no warning of extrapolation.
    with quietly():
        multipliers = {key: one[order] for key, one in fit.design.multipliers(changed).items()}
        return Arrays(np.column_stack(fit.design.matrix(changed)[:2])[order], multipliers)


def _for_model(fit: FitRecord, arrays: Arrays) -> Arrays:
    """The model's coefficients are those of an orthonormalised design."""
    design = np.column_stack([arrays.design[:, :-1] @ fit.arrangement.basis, arrays.design[:, -1]])
    return arrays._replace(design=design)


def with_value(fit: FitRecord, name: str, value: Any) -> Arrays:
    """With this covariate at one value for every site."""
    column = fit.source.covariates[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        value = pd.Categorical([value], dtype=column.dtype).repeat(len(column))
    return _for_model(fit, _arrays(fit, name, value))


def _of_levels(fit: FitRecord, name: str) -> Iterator[Jump]:
    column = fit.source.covariates[name].cat.remove_unused_categories()

    def arrays(level: str) -> Arrays:
        return _arrays(fit, name, pd.Categorical([level], dtype=column.dtype).repeat(len(column)))

    # Levels with equal designs, such as "yes" and "Yes", count once. The reference has the fewest nonzero entries.
    levels: dict[int, tuple[str, int]] = {}
    for level in column.cat.categories:
        design, multipliers = arrays(level)
        found = np.column_stack([design, *multipliers.values()])
        levels.setdefault(hash(found.tobytes()), (level, int(np.count_nonzero(found))))
    reference = min(levels.values(), key=lambda one: one[1])[0]
    before = _for_model(fit, arrays(reference))
    for level, _ in levels.values():
        if level != reference:
            yield Jump(f"{name}[T.{level}]", f"from {reference}", before, _for_model(fit, arrays(level)))


def _derivative(fit: FitRecord, name: str, values: np.ndarray) -> Arrays | None:
    """The derivative in a covariate; None if a small step leaves the formula undefined, as at sqrt(0)."""
    # The step shrinks with the value, so that log(x) stays defined for an x near zero.
    step = 1e-5 * np.where(values == 0, np.inf, np.abs(values)).clip(1e-4 * values.std(), values.std())
    try:
        up, down = _arrays(fit, name, values + step), _arrays(fit, name, values - step)
    except InputError:
        return None
    width = 2 * step[fit.arrangement.order]
    rates = {key: ((one - down.multipliers[key]).T / width).T for key, one in up.multipliers.items()}
    return _for_model(fit, Arrays((up.design - down.design) / width[:, None], rates))


def _of_number(fit: FitRecord, name: str) -> Jump | Slope:
    values, smooth = fit.source.covariates[name].to_numpy(), fit.design.variables[name]
    if np.isin(values, (0, 1)).all():
        low, high = 0.0, 1.0
    elif smooth and np.ptp(values) > 0 and (derivative := _derivative(fit, name, values)) is not None:
        return Slope(name, "per unit", derivative, float(values.std()))
    else:
        low, high = np.quantile(values, [0.25, 0.75], method="nearest")
        low, high = (low, high) if low < high else (values.min(), values.max())
    before, after = (with_value(fit, name, value) for value in (low, high))
    return Jump(name, f"from {low:.6g} to {high:.6g}", before, after)


def changes(fit: FitRecord) -> Iterator[Jump | Slope]:
    for name in fit.design.variables:
        progress.report(f"Marginal effects: {name!r}")
        if isinstance(fit.source.covariates[name].dtype, pd.CategoricalDtype):
            yield from _of_levels(fit, name)
        else:
            yield _of_number(fit, name)
