"""Finding the estimate, and staying clear of the false maximum that Laplace's approximation has for 0/1 data.

Where a field is large and nearly independent from site to site, each response's posterior is far from normal,
and the approximation overstates the likelihood without limit. Expectation propagation does not.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.latent.em import solve_em

_MODERATE_VARIANCE = 5.0

# Of the variance that neighbouring sites do not share. One or two trials a site cannot tell this much from more.
MOST_LOCAL_VARIANCE, FEW_TRIALS = 8.0, 3

BREAKDOWN = "Laplace's approximation has no true maximum here: it runs off to a huge variance at a short range."


class Breakdown(Exception):
    """The search found only the false maximum, and may take another method."""


def moderate_variance(space: Space) -> Space:
    variance, *others = space.spatial
    return space if variance.fixed else replace(space, spatial=(replace(variance, upper=_MODERATE_VARIANCE), *others))


def search(
    objective: DifferencedObjective,
    residual: Callable[[], DifferencedObjective],
    space: Space,
    start: np.ndarray,
    settings: Settings,
    tolerance: float,
    accelerate: bool,
    false_maximum: Callable[[Mapping[str, Any]], bool],
    insist: bool,
) -> tuple[Optimum, dict[str, Any]]:
    """The estimate, and the trace if EM found it. `residual` makes EM's counterpart of the objective."""
    moderate, plain = moderate_variance(space), settings.method == "em" and not accelerate
    index = space.index("variance")

    def large(theta: np.ndarray) -> bool:
        # The limit slows the climb well before it is reached.
        return bool(space.free[index] and theta[index] > np.log(0.7 * _MODERATE_VARIANCE))

    if plain:
        value, gradient = objective(start)
        near = Optimum(start, value, gradient, objective.information(start, gradient, space.free), 0, None)
    elif settings.method == "em":
        # EM's residual has no height to climb, so the likelihood brings it near from any start.
        near = settings.maximise(objective, moderate, start, tolerance=0.5)
    else:
        near = settings.maximise(objective, moderate, start, tolerance=tolerance, abandon=large)
        if not large(near.theta):
            return near, {}
        found = settings.maximise(objective, space, near.theta, information=near.information, tolerance=tolerance)
        found = replace(found, steps=near.steps + found.steps)
        if not false_maximum(space.values(found.theta)):
            return found, {}
        near = settings.maximise(objective, moderate, near.theta, information=near.information, tolerance=tolerance)
        if not Box(*moderate.bounds).touching(near.theta)[index]:
            return near, {}
        if not insist:
            raise Breakdown
        option = "block_method" if settings.method == "blocks" else "method"
        return replace(found, problem=f"{BREAKDOWN} Use {option}='ep'."), {}
    return solve_em(objective, residual(), space, near, not plain, settings.max_steps)
