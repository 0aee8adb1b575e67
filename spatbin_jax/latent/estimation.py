"""Fitting a latent field by its likelihood, whole or in blocks."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import special

from spatbin_jax.errors import ConvergenceWarning, InputError, warn
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.profile import profile_interval
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.uncertainty import Uncertainty, from_curvature
from spatbin_jax.latent.adjustment import adjusted
from spatbin_jax.latent.blocks import Blocked
from spatbin_jax.latent.data import LatentData
from spatbin_jax.latent.engine import Engine
from spatbin_jax.latent.field import Field, aimed
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.devices import memory_bytes, warn_past_quota

_PROFILED = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)


def refuse_past_memory(method: str, size: int, matrices: int, alternative: str) -> None:
    needed, available = 8 * matrices * size**2, memory_bytes()
    if needed > available:
        raise InputError(
            f"Method {method!r} at this size ({size:,}) needs about {needed / 1e9:,.0f} GB, and the machine has "
            f"{available / 1e9:,.0f}. Use {alternative}."
        )
    warn_past_quota(f"Method {method!r} at this size ({size:,})", needed, alternative)


def check_knots(knots: Any, method: str) -> None:
    if knots is not None and method != "mcmc":
        raise InputError("In this model, knots are for method='mcmc'.")


class Dense:
    """A latent field's data as one problem: the counterpart of `Blocked`."""

    note = None

    def __init__(self, data: LatentData, engine: Engine) -> None:
        self._engine, self._host, self.data = engine, data, jax.device_put(data)

    def objective(self, engine: Engine, space: Space) -> DifferencedObjective:
        return DifferencedObjective(space.flatten(engine), self.data, engine.cold(self._host), space.bounds)

    def uncertainty(self, objective: Any, optimum: Optimum, space: Space) -> Uncertainty:
        found = from_curvature(optimum, space, "inverse Hessian of the marginal likelihood")
        return adjusted(found, self._engine, self.data, objective.warm, space, optimum)


def arranged(
    data: LatentData, engine: Engine, method: str, size: int | None, neighbours: int | None, precision: str
) -> tuple[Dense | Blocked, contextlib.AbstractContextManager[Any]]:
    """The data as the method takes them, and the context to compute in."""
    if method == "blocks":
        blocked = Blocked(data, size, neighbours, precision)
        return blocked, blas_threads_for(sum(blocked.shape))
    if size or neighbours:
        raise InputError(f"block_size and block_neighbors are for method='blocks', not {method!r}.")
    refuse_past_memory(method, len(data.coords), 12, "method='blocks'")
    # Plain EM would count the padding as unobserved sites, and crawl the more.
    return Dense(data if method == "em" else data.bucketed(), engine), blas_threads_for(len(data.coords))


def prepared(
    problem: Dense | Blocked, engine: Engine, space: Space, beta: np.ndarray, settings: Settings
) -> tuple[DifferencedObjective, Space, np.ndarray]:
    """The objective, and the space and start to search it from."""
    objective = problem.objective(engine, space)
    start, index = np.clip(settings.start(space.start(beta)), *space.bounds), space.index("range")
    # A smooth field with no nugget is singular to rounding at long ranges, so start where it is not.
    while not np.isfinite(objective(start)[0]) and start[index] > space.bounds[0][index] + 0.7:
        start[index] -= 0.7
    space, start = aimed(space, start, lambda theta: objective(theta)[0])
    objective.bounds = space.bounds
    return objective, space, start


def at_best_scale(
    data: LatentData, engine: Engine, space: Space, beta: np.ndarray, settings: Settings, ranges: list[float]
) -> Space:
    """For MCMC: the parameters, started at the scale that the likelihood prefers. Chains do not cross between peaks."""
    if not ranges:
        return space
    problem, threads = arranged(data, engine, "blocks", None, None, "float64")
    with threads:
        objective, aimed_space, start = prepared(problem, engine, space, beta, settings)
        best = aimed_space.values(settings.best_scale(objective, aimed_space, start, ranges))["range"]
    return replace(
        space, spatial=tuple(replace(one, start=best) if one.name == "range" else one for one in space.spatial)
    )


def uncertainty_of(
    problem: Dense | Blocked, objective: Any, optimum: Optimum, space: Space, settings: Settings
) -> Uncertainty:
    return from_curvature(optimum, space) if settings.rough else problem.uncertainty(objective, optimum, space)


def tolerance_of(method: str) -> float:
    """Blocks are an approximation, and each evaluation is dear, so a hundredth of a standard error will do."""
    return 1e-4 if method == "blocks" else 1e-8


def describe_field(
    field: Field, space: Space, optimum: Optimum, gain: float | None
) -> tuple[list[str], dict[str, Any]]:
    """Notes and details. `gain` is the log-likelihood over that of independence, if that is a fair test."""
    reach = field.practical_range(space.values(optimum.theta))
    along = " along the angle (degrees anticlockwise from the x axis)" if field.anisotropy else ""
    notes = [f"The practical range, where the field's correlation falls to 0.05, is {reach:.4g}{along}."]
    if gain is not None and 2 * gain < special.chdtri(sum(not one.fixed for one in space.spatial), 0.05):
        notes.insert(
            0,
            f"No clear spatial dependence: the log-likelihood is only {max(gain, 0):.2f} above that of ordinary "
            "regression, so the spatial parameters mean little.",
        )
    return notes, {"practical_range": reach} | ({} if gain is None else {"gain_over_independence": gain})


def profile_smoothness(estimate: Callable[[Settings], Estimate], settings: Settings) -> Estimate:
    """Fit at each smoothness on a grid, and keep the best. Its standard errors take the smoothness as known."""

    def held(smoothness: float, near: np.ndarray | None) -> Estimate:
        return estimate(replace(settings, fixed={**settings.fixed, "smoothness": smoothness}, near=near))

    fits = [held(_PROFILED[0], None)]
    settings = replace(settings, points=fits[0].details.get("points"))
    for smoothness in _PROFILED[1:]:
        fits.append(held(smoothness, fits[-1].optimum.theta))
    if unfinished := [f"{value:g}" for value, fit in zip(_PROFILED, fits, strict=True) if fit.optimum.problem]:
        warn(
            f"The profile did not converge at smoothness {', '.join(unfinished)}; it may be low there.",
            ConvergenceWarning,
        )
    values = np.array([fit.optimum.value for fit in fits])
    peak = {name: value for name, value in fits[np.argmax(values)].params.items() if name != "beta"}
    settings = replace(settings, initial=peak)
    best = held(peak["smoothness"], None)
    ends = np.exp(profile_interval(np.log(_PROFILED), values, 0.95))
    note = (
        f"The smoothness is the best of {len(_PROFILED)} values from {_PROFILED[0]:g} to {_PROFILED[-1]:g}, with a "
        "profile interval. The other standard errors take it as known."
    )
    counted = best.uncertainty.effective_parameters + 1
    return replace(
        best,
        uncertainty=replace(best.uncertainty, intervals={"smoothness": tuple(ends)}, effective_parameters=counted),
        notes=(*best.notes, note),
        details={**best.details, "smoothness_grid": np.array(_PROFILED), "smoothness_profile": values},
    )
