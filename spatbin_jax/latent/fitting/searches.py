"""How each method finds its estimate, from a likelihood that is laid out and a point to start from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.log_prior import plus_log_prior
from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.optimize import Optimum, UndefinedAtStart, maximise
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.approximations.em import solve_em
from spatbin_jax.latent.approximations.genz import NEGLIGIBLE, maximise_genz
from spatbin_jax.latent.approximations.laplace import EM_RESIDUAL
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.fitting.objectives import LatentObjective, Searched
from spatbin_jax.latent.fitting.starts import backed_off, ranges_to_try
from spatbin_jax.latent.layout.units import Params

# Laplace's search first keeps the variance under this, clear of the false maximum.
_MODERATE_VARIANCE = 5.0

# Of the variance that neighbouring sites do not share. One or two trials a site cannot tell this much from more.
_MOST_LOCAL_VARIANCE = 8.0

# Beside a variance this large, the logistic noise is a few hundredths of the whole.
_ENDLESS_VARIANCE = 100

_LAPLACE_BREAKS_DOWN = (
    "Laplace's approximation has no true maximum here: it runs off to a huge variance at a short range."
)
_NO_LIMIT = (
    "Expectation propagation finds no limit to the variance, as if the responses had no noise. "
    "Use priors=True, or SpatialProbit, or hold the variance with `fixed`."
)


def _from_a_finite_start(
    run: Callable[[np.ndarray], Optimum], objective: Searched, space: Space, start: np.ndarray
) -> Optimum:
    """A start that suits one sample of blocks may make a block of the next singular."""
    try:
        return run(start)
    except UndefinedAtStart:
        return run(backed_off(objective, space, start))


@dataclass(frozen=True)
class Task:
    """What a search is given."""

    field: Field
    sites: Sites
    few_trials: bool  # at most locations
    objective: Searched
    space: Space
    start: np.ndarray
    settings: Settings
    accelerate: bool
    ep_option: str  # how the user would ask for expectation propagation in this layout
    is_near: bool = False  # whether an earlier search ended at `start`

    def climb(self, space: Space, start: np.ndarray, **options: Any) -> Optimum:
        """To the maximum, by way of those of the objective's samples."""
        for sample in self.objective.samples() if self.settings.near is None else ():
            height = plus_log_prior(sample, space)
            run = partial(maximise, height, bounds=space.bounds, tolerance=sample.tolerance, max_steps=30, **options)
            rough = _from_a_finite_start(run, sample, space, start)
            # A small sample can run to a limit that the whole data would not, and leaving a limit is slow.
            if not rough.failure and (sample.is_large or not Box(*space.bounds).touching(rough.theta).any()):
                start, options["information"] = rough.theta, rough.information
        options = {"tolerance": self.objective.tolerance} | options

        def to_the_top(start: np.ndarray, objective: Objective = self.objective, **changes: Any) -> Optimum:
            return self.settings.maximise(objective, space, start, **(options | changes))

        return _from_a_finite_start(partial(self.objective.search, to_the_top), self.objective, space, start)

    def best_start(self, space: Space) -> np.ndarray:
        if "range" not in self.field.domains or self.is_near:
            return self.start
        ranges = [*self.sites.separate_scales, *ranges_to_try(space.parameter("range"), self.sites)]
        return self.settings.best_scale(self.objective, space, self.start, ranges)


@dataclass(frozen=True)
class Found:
    optimum: Optimum
    qualifier: str = ""  # ends the description of the objective
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    points: int | None = None
    # If what was maximised is not the task's objective, the gradient of their difference at the estimate.
    tilt: np.ndarray | None = None


def by_propagation(task: Task) -> Found:
    optimum = task.climb(task.space, task.best_start(task.space))
    variance = task.field.variance(task.space.values(optimum.theta))
    if variance > _ENDLESS_VARIANCE and "variance" not in task.settings.fixed and not task.settings.use_priors:
        return Found(replace(optimum, failure=_NO_LIMIT))
    return Found(optimum)


def by_sampling(task: Task) -> Found:
    """Expectation propagation brings the search near, and guides the sampler."""
    near = task.climb(task.space, task.best_start(task.space), tolerance=1e-3)
    optimum, figures = maximise_genz(task.sites, task.objective.engine.covariance, task.space, near, task.settings)
    notes: tuple[str, ...] = ()
    if (error := figures["estimate_error"]) > 2.5 * NEGLIGIBLE:
        notes = (f"Monte Carlo error moves the estimates by about {error:.2f} standard errors. Raise `points`.",)
    qualifier = f"; Monte Carlo error {figures['loglik_error']:.2g} at {figures['points']:,} points"
    tilt = None
    if task.settings.use_priors:
        tilt = optimum.gradient - plus_log_prior(task.objective, task.space)(optimum.theta)[1]
        tilt = np.where(task.space.free, tilt, 0)
    return Found(optimum, qualifier=qualifier, notes=notes, details=figures, points=figures["points"], tilt=tilt)


def _moderate(space: Space) -> Space:
    variance = space.parameter("variance")
    return space if variance.fixed else space.having(replace(variance, upper=_MODERATE_VARIANCE))


def _laplace_start(task: Task) -> np.ndarray:
    return task.best_start(_moderate(task.space) if task.few_trials else task.space)


def _is_false_maximum(task: Task, params: Params) -> bool:
    shared = task.field.correlation_at(params, np.array([[task.sites.scales.spacing], [0.0]]))[0]
    return bool(task.few_trials and params["variance"] * (1 - shared) > _MOST_LOCAL_VARIANCE)


def by_laplace(task: Task) -> Found:
    """Climb while staying clear of the false maximum that Laplace's approximation has for 0/1 data.

    Where a field is large and nearly independent from site to site, each latent value's distribution given its
    response is far from normal, and the approximation overstates the likelihood without limit.
    """
    if "variance" not in task.field.domains:
        return Found(task.climb(task.space, task.start))
    space, moderate, index = task.space, _moderate(task.space), task.space.index("variance")
    bias = (
        "With so few trials a location, Laplace's approximation tends to understate the variance and overstate "
        f"the range. {task.ep_option} does not."
    )
    notes = (bias,) if task.few_trials else ()

    def large(theta: np.ndarray) -> bool:
        # The limit slows the climb well before it is reached.
        return bool(space.free[index] and theta[index] > np.log(0.7 * _MODERATE_VARIANCE))

    near = task.climb(moderate, _laplace_start(task), abandon=large)
    if not large(near.theta):
        return Found(near, notes=notes)
    found = task.climb(space, near.theta, information=near.information)
    found = replace(found, steps=near.steps + found.steps)
    if not _is_false_maximum(task, space.values(found.theta)):
        return Found(found, notes=notes)
    near = task.climb(moderate, near.theta, information=near.information)
    if not Box(*moderate.bounds).touching(near.theta)[index]:
        return Found(near, notes=notes)
    return Found(replace(found, failure=f"{_LAPLACE_BREAKS_DOWN} Use {task.ep_option}."), notes=notes)


def by_em(task: Task) -> Found:
    objective, space, start = task.objective, task.space, _laplace_start(task)
    assert isinstance(objective, LatentObjective)
    if task.accelerate:
        # EM's residual has no height to climb, so the likelihood brings it near from any start.
        near = task.climb(_moderate(space), start, tolerance=0.5)
    else:
        height = plus_log_prior(objective, space)
        value, gradient = height(start)
        near = Optimum(start, value, gradient, height.information(start, gradient, space.free), 0, None)
    residual = LatentObjective(replace(objective.engine, approximation=EM_RESIDUAL), objective.batches, space)
    optimum, trace = solve_em(objective, residual, space, near, task.accelerate, task.settings.max_steps)
    note = (
        "EM tends to understate the variance, so its interval is centred on the likelihood's maximum instead. "
        "EM also pulls the coefficients towards zero, and their intervals do not allow for that."
    )
    notes = () if optimum.failure or task.settings.use_priors else (note,)
    return Found(optimum, qualifier=", at EM's fixed point", notes=notes, details={"trace": trace})
