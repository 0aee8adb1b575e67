"""The profile likelihood of a spatial parameter."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.errors import ConvergenceWarning, InputError, Message, warn
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.profile import Profiler, profile_interval
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import inverse_information
from spatbin_jax.models.protocol import Model
from spatbin_jax.options import LEVEL, check_choice, check_values
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing
from spatbin_jax.wording import number


@dataclass(frozen=True, repr=False, eq=False)
class ProfileRecord:
    """`table` has `value`, the maximised `loglik` there, and its `fall` from the top.

    A composite likelihood's fall is scaled to match its Godambe variance.
    """

    name: str
    table: pd.DataFrame
    estimate: float
    lower: float
    upper: float
    level: float
    log: bool  # whether the parameter is estimated on the log scale

    def __repr__(self) -> str:
        ends = {"lower": self.lower == self.table.value.min(), "upper": self.upper == self.table.value.max()}
        cut = "".join(f"; the {side} end is where the profile stops" for side, stops in ends.items() if stops)
        interval = f"{self.level:.0%} profile interval {number(self.lower)} to {number(self.upper)}"
        return f"{self.name}: {number(self.estimate)}, {interval}{cut}"


def profile(fit: FitRecord, name: str, values: Any, level: float) -> ProfileRecord:
    LEVEL.check("level", level)
    if not fit.model.domains:
        raise InputError("This fit has no variance or range to profile. For its coefficients, see their intervals.")
    check_choice("The parameter to profile", name, list(fit.model.domains))
    sites, estimate, settings = fit.arrangement.sites, fit.estimate, fit.settings
    with showing(None), computing():
        if estimate.mixture is not None and not (values is None and f"{name}_profile" in estimate.details):
            # A profile shows what the data alone say, so it falls from the likelihood's own maximum.
            mode = {one.name: estimate.params[one.name] for one in estimate.space.spatial}
            settings = replace(settings, use_priors=False, priors={}, initial=mode)
            estimate = fit.model.estimate(sites, settings)
            if failure := estimate.optimum.failure:
                message = "A profile leaves the priors out, and without them the fit did not converge. {}"
                warn(Message(message, Message(failure)), ConvergenceWarning)
        return _trace(fit.model, sites, estimate, settings, name, values, level)


def _trace(
    model: Model, sites: Sites, estimate: Estimate, settings: Settings, name: str, values: Any, level: float
) -> ProfileRecord:
    space, uncertainty = estimate.space, estimate.uncertainty
    index = space.index(name)
    parameter, centre = space.spatial[index - space.coefficients], estimate.optimum.theta[index]
    variance = uncertainty.covariance[index, index]
    if values is None and f"{name}_profile" in estimate.details:
        points, logliks = parameter.working(estimate.details[f"{name}_grid"]), estimate.details[f"{name}_profile"]
        return _assemble(parameter, estimate, points, logliks, 1.0, level)
    if parameter.fixed and (values is None or estimate.composite):
        raise InputError(f"{name} was held fixed. Fit with it free, or for a full likelihood give `values`.")
    scale = inverse_information(estimate.optimum, space)[0][index, index] / variance if estimate.composite else 1.0
    profiler, heights = Profiler(partial(model.estimate, sites), settings, name), {centre: estimate.optimum.value}

    def visit(point: float, near: Estimate) -> Estimate:
        found = profiler.visit(float(np.clip(parameter.natural(point), *limits)), near)
        heights[point] = found.optimum.value
        return found

    limits = (parameter.lower, parameter.upper) if values is None else (-np.inf, np.inf)
    for value in [] if values is None else np.ravel(values).tolist():
        check_values("values", {name: value}, model.domains)
        visit(parameter.working(value), estimate)
    # Go somewhat past the fall that ends the interval, so that each end lies between two points.
    enough = 1.3 * special.chdtri(1, 1 - level) / 2
    for side, limit in zip((-1, 1), space.bounds, strict=True) if values is None else ():
        width = space.bounds[1][index] - space.bounds[0][index]
        point, near, step = centre, estimate, min(0.6 * np.sqrt(variance), width / 12)
        while side * (limit[index] - point) > 1e-3 * step and scale * (heights[centre] - heights[point]) < enough:
            point += side * min(step, side * (limit[index] - point))
            near, step = visit(point, near), 1.25 * step
    profiler.warn_of_failures()
    points, logliks = np.array(sorted(heights.items())).T
    return _assemble(parameter, estimate, points, logliks, scale, level)


def _assemble(
    parameter: Parameter, estimate: Estimate, points: np.ndarray, logliks: np.ndarray, scale: float, level: float
) -> ProfileRecord:
    name = parameter.name
    lower, upper = parameter.natural(profile_interval(points, scale * logliks, level))
    table = pd.DataFrame(
        {"value": parameter.natural(points), "loglik": logliks, "fall": scale * (logliks.max() - logliks)}
    )
    return ProfileRecord(name, table, estimate.params[name], float(lower), float(upper), level, parameter.log)
