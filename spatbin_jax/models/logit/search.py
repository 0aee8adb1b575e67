"""Finding the estimate, and staying clear of the false maximum that Laplace's approximation has for 0/1 data.

Where a field is large and nearly independent from site to site, each response's posterior is far from normal,
and the approximation overstates the likelihood without limit. EM's fixed point is not drawn there.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.models.base import Settings
from spatbin_jax.models.logit.em import solve_em

_MODERATE_VARIANCE = 5.0

# Of the variance that neighbouring sites do not share. One or two trials a site cannot tell this much from more.
_MOST_LOCAL_VARIANCE, _FEW_TRIALS = 8.0, 3

_BREAKDOWN = "Laplace's approximation has no true maximum here: it runs off to a huge variance at a short range."


def _moderate(space: Space) -> Space:
    variance, *others = space.spatial
    return space if variance.fixed else replace(space, spatial=(replace(variance, upper=_MODERATE_VARIANCE), *others))


def search(
    objective: DifferencedObjective,
    space: Space,
    start: np.ndarray,
    settings: Settings,
    accelerate: bool,
    local_variance: Callable[[Mapping[str, Any]], float],
) -> tuple[str, Optimum, list[str], dict[str, Any]]:
    """The method used, its estimate, notes, and EM's trace."""
    if settings.method == "em" and not accelerate:
        value, gradient = objective(start)
        first = Optimum(start, value, gradient, objective.information(start, gradient, space.free), 0, None)
        optimum, trace = solve_em(objective, space, first, False, settings.max_steps)
        return "em", optimum, [], trace
    # EM's residual has no height to climb, so the likelihood brings it near from any start.
    moderate, notes = _moderate(space), []
    near = settings.maximise(objective, moderate, start, tolerance=0.5 if settings.method == "em" else 1e-8)
    if settings.method != "em":
        index = space.index("variance")
        if not Box(*moderate.bounds).touching(near.theta)[index] or near.theta[index] < 0:
            return "laplace", near, [], {}
        found = settings.maximise(objective, space, near.theta, information=near.information)
        found = replace(found, steps=near.steps + found.steps)
        sparse = np.median(np.bincount(objective.data.which, objective.data.times)) < _FEW_TRIALS
        if not sparse or local_variance(space.values(found.theta)) < _MOST_LOCAL_VARIANCE:
            return "laplace", found, [], {}
        if settings.method == "laplace":
            return "laplace", replace(found, problem=f"{_BREAKDOWN} Use method='em', or SpatialProbit."), [], {}
        notes = [f"{_BREAKDOWN} So the method is EM, which tends to understate the variance. Compare SpatialProbit."]
    optimum, trace = solve_em(objective, space, near, True, settings.max_steps)
    return "em", optimum, notes, trace
