"""Standard errors for a fitted composite likelihood."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from spatbin_jax.errors import ConvergenceWarning, InputError, Message, warn
from spatbin_jax.inference.objective import Objective, jacobian_rows
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.refits import refits
from spatbin_jax.inference.sandwich import keep_undetermined_wide, with_sandwich
from spatbin_jax.inference.uncertainty import LEAST_DF, Uncertainty, from_curvature
from spatbin_jax.inference.variability import estimate_variability
from spatbin_jax.options import refuse_endless
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import host_jit
from spatbin_jax.wording import measure

METHODS = ("bootstrap", "simulation", "hac", "subsampling", "naive")

_DESCRIPTIONS = {
    "simulation": "Godambe sandwich, J from {count} simulated data sets",
    "hac": "Godambe sandwich, J by spatial HAC with bandwidth {width}",
    "subsampling": "Godambe sandwich, J by subsampling windows of width {width}",
}


@dataclass(frozen=True)
class Composite:
    """A composite likelihood with its data, and what each way of finding its variability needs."""

    space: Space
    loglik: Callable[..., Array]  # (params, data)
    by_site: Callable[..., Array]  # the same arguments; one contribution for each row of `coords`
    data: Any
    coords: np.ndarray
    simulate: Callable[[dict[str, Any], int], Iterable[Any]]  # (params, count) gives that many `data`
    # Roughly, the factor by which dependence raises the variance of a mean.
    inflation: Callable[[dict[str, Any]], float] = lambda params: 1.0
    # The model's own way to the scores of simulated data: (theta, count) gives (count, parameters).
    simulated_scores: Callable[[np.ndarray, int], np.ndarray] | None = None

    def objective(self, data: Any = None) -> Objective:
        return Objective(self.space.flatten(self.loglik), self.data if data is None else data)


@partial(host_jit, static_argnums=0)
def _site_scores(by_site: Callable[..., Array], theta: Array, data: Any) -> Array:
    return jacobian_rows(lambda at: by_site(at, data), theta)


def site_scores(composite: Composite, theta: np.ndarray) -> np.ndarray:
    """(sites, parameters), with zeros for those that are fixed."""
    by_site = _site_scores(composite.space.flatten(composite.by_site), theta, composite.data)
    return np.where(composite.space.free, np.asarray(by_site).T[: len(composite.coords)], 0)


def composite_uncertainty(
    composite: Composite,
    optimum: Optimum,
    method: str,
    replicates: int | None,
    own: Mapping[str, Callable[[], Uncertainty]] | None = None,
) -> Uncertainty:
    """`own` are the model's own further methods, by name."""
    if method not in (known := [*METHODS, *(own or {})]):
        raise InputError(f"std_errors must be 'auto' or one of {', '.join(known)}, not {method!r}.")
    naive = from_curvature(optimum, composite.space, "inverse Hessian, which is far too small for this objective")
    naive = replace(naive, method=method, effective_parameters=np.nan)
    if method == "naive" or not np.all(np.isfinite(naive.covariance)) or not composite.space.free.any():
        return replace(naive, method="naive")
    if own and method in own:
        return own[method]()
    if method in ("bootstrap", "simulation") and replicates:
        refuse_endless("replicates", replicates)
    if method == "bootstrap":
        return _bootstrap(composite, optimum, naive, replicates or 100)
    if method == "simulation":
        scores = _simulated_scores(composite, optimum.theta, replicates or 200)
    else:
        progress.report("Standard errors")
        scores = site_scores(composite, optimum.theta)
    found = estimate_variability(method, scores, composite.coords, naive.covariance)
    description = _DESCRIPTIONS[method].format(count=len(scores), width=measure(found.width or 0))
    df = found.df if method == "simulation" else float(found.df)
    return with_sandwich(naive, composite.space, found.matrix, df, description)


def _simulated_scores(composite: Composite, theta: np.ndarray, count: int) -> np.ndarray:
    if composite.simulated_scores is not None:
        return composite.simulated_scores(theta, count)
    scores = []
    for data in composite.simulate(composite.space.values(theta), count):
        scores.append(composite.objective(data)(theta)[1])
        progress.report(f"Simulating scores: {len(scores)} of {count}")
    return np.array(scores)


def _refits(composite: Composite, optimum: Optimum, theta: np.ndarray, count: int, stage: str) -> tuple[Any, Any]:
    """Estimates, and scores at `theta`, for data simulated at `theta`."""
    space, found = composite.space, []
    sets = composite.simulate(space.values(theta), count)
    for one in refits(space.flatten(composite.loglik), composite.data, sets, theta, space.bounds, optimum.information):
        found.append(one)
        progress.report(f"{stage}: {len(found)} of {count}")
    unfinished = sum(not one.converged for one in found)
    if unfinished > count / 10:
        warn(
            Message(
                "{} of {} refits to simulated data did not converge, so the standard errors are unreliable. Drop "
                "terms, hold a spatial parameter with `fixed`, or use std_errors='hac'.",
                unfinished,
                count,
            ),
            ConvergenceWarning,
        )
    return np.array([one.theta for one in found]), np.array([one.score for one in found])


def _bootstrap(composite: Composite, optimum: Optimum, naive: Uncertainty, count: int) -> Uncertainty:
    """Refit simulated data twice: at the estimate to learn its bias, and again at the corrected value.

    A fit to a single map underestimates the dependence, because the fitted mean absorbs the broadest part of it.
    """
    space, estimate = composite.space, optimum.theta
    spatial = np.arange(len(estimate)) >= space.coefficients
    pilot, _ = _refits(composite, optimum, estimate, max(10, count // 3), "Estimating bias")
    corrected = np.clip(np.where(spatial, 2 * estimate - np.median(pilot, axis=0), estimate), *space.bounds)
    estimates, scores = _refits(composite, optimum, corrected, count, "Bootstrap")
    errors = np.where(space.free, estimates - corrected, 0)
    description = f"bias-corrected bootstrap, refitting {count} simulated data sets"
    found = with_sandwich(naive, space, estimate_variability("simulation", scores).matrix, count - 1, description)
    # The mean squared error includes the bias. We keep that in, since the estimate of the bias is itself rough.
    covariance = keep_undetermined_wide(errors.T @ errors / count, naive)
    centre = np.clip(estimate - np.where(spatial, errors.mean(axis=0), 0), *space.bounds)
    # The standard errors depend on the estimated dependence, so they are uncertain too. Satterthwaite's rule turns
    # that uncertainty into the degrees of freedom of a t interval.
    spread = np.var([np.log(composite.inflation(space.values(one))) for one in estimates])
    df = max(1 / (spread / 2 + 1 / count), LEAST_DF)
    return replace(found, covariance=covariance, centre=centre, df=df)
